"""The `jaxmatch` command: parse, dispatch, and turn every outcome into an exit status."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import traceback
import warnings
from typing import Any

from absl import app, flags, logging

from jaxmatch.cli.flags import make_parser
from jaxmatch.cli.terminal import Exit, say
from jaxmatch.cli.wording import with_flags
from jaxmatch.errors import UserError


def run() -> None:
    """Run the command in `sys.argv`, and exit with its status. This is the entry point."""
    # Importing and tracing JAX makes many objects and little garbage, so looking for it, during
    # the run and at exit, is a large part of a short command's time.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    app.run(main, flags_parser=parse)


def parse(argv: list[str]) -> argparse.Namespace:
    """Read the command line, or exit with status 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = make_parser()
    try:
        return parser.parse_args(argv[1:])
    except (flags.Error, OSError, UnicodeError) as error:  # absl reads --flagfile.
        parser.error(str(error))


def main(arguments: argparse.Namespace) -> int:
    """Run one parsed command, and return its exit status."""
    logging.set_verbosity(logging.WARNING)  # absl would show JAX's search for accelerators.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            module = importlib.import_module(f"jaxmatch.cli.{arguments.module}")
            status = getattr(module, arguments.command)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has all that it wants, as with `| head`. Python flushes standard output at
        # exit, which would fail again unless it is redirected.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(Exit.DONE)
    except KeyboardInterrupt:
        say("interrupted")
        return int(Exit.ERROR)
    except (UserError, OSError, MemoryError) as error:
        say(f"error: {with_flags(str(error)) or type(error).__name__}")
        return int(Exit.ERROR)
    except Exception:
        # Python's own status for a crash is 1, which scripts would read as "nothing found".
        traceback.print_exc()
        say("internal error: this is a fault in jaxmatch. Please report it, with the lines above")
        return int(Exit.ERROR)
    return int(status)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning as one line, without Python's file name and line number."""
    say(f"warning: {with_flags(str(message))}")
