"""The command line's parser. It imports nothing heavy, so that `--help` is instant."""

import argparse
import itertools
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from absl.flags import argparse_flags

import jaxmatch
from jaxmatch.cli import align_flags, index_flags, repeats_flags, watch_flags
from jaxmatch.cli.common_flags import (
    HIT_FORMATS,
    add_data_flags,
    add_reading_flags,
    add_result_flags,
    add_sources_flag,
    add_threshold_flags,
)
from jaxmatch.cli.terminal import printable
from jaxmatch.spelling import suggestion

_EXIT_STATUS = "exit status: 0 found or done, 1 nothing found, 2 error, 3 answer incomplete"


class _SuggestingParser(argparse.ArgumentParser):
    """A parser whose errors name the nearest flag, command or choice to a misspelt one."""

    _words: Sequence[str] = ()
    """The command line, kept for `error`, which argparse gives only a message."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self._words = sys.argv[1:] if args is None else list(args)
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        """Exit with the message, and with the flag that an unknown one may have been meant as."""
        known = self._known_flags()
        words = itertools.takewhile(lambda word: word != "--", self._words)
        given = [word.partition("=")[0] for word in words if re.match("--?[a-zA-Z]{2}", word)]
        suggestions = (suggestion(flag, known) for flag in given if flag not in known)
        advice = next(filter(None, suggestions), "")
        super().error(printable(message + advice))

    def _known_flags(self) -> list[str]:
        """List the flags of the command that was named, or else this parser's own."""
        for action in self._actions:
            if isinstance(action.choices, dict):  # Only the commands are a dict, of parsers.
                for word in self._words:
                    if word in action.choices:
                        return action.choices[word]._known_flags()
        return [flag for action in self._actions for flag in action.option_strings]

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        """Extend argparse's check of `choices`, to suggest the nearest one."""
        try:
            super()._check_value(action, value)
        except argparse.ArgumentError as error:
            error.message += suggestion(value, action.choices or ())
            raise


class _MainParser(_SuggestingParser, argparse_flags.ArgumentParser):
    """The parser that takes absl's own flags, and then a command."""


def make_parser() -> argparse.ArgumentParser:
    """Return the parser for the whole command line, with a subparser for each command."""
    parser = _MainParser(
        prog="jaxmatch",
        description="Find a long query, exact or noisy, in files of bytes, DNA, signals, "
        "sound or vectors.",
        epilog=_EXIT_STATUS,
    )
    parser.add_argument("--version", action="version", version=f"jaxmatch {jaxmatch.__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=_SuggestingParser
    )

    def add_command(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        """Add a command that runs `module.name`. The import is put off, as most need JAX."""
        # Abbreviations would become promises that any new flag could break.
        subparser = commands.add_parser(
            name, help=summary, description=summary, epilog=_EXIT_STATUS, allow_abbrev=False
        )
        subparser.set_defaults(module=module)
        return subparser

    add_command(
        "demo", "demo", "plant noisy copies in generated data, and find them beside a dense search"
    )

    find = add_command("find", "searching", "search files once, with no stored index")
    find.add_argument(
        "query", metavar="QUERY", help="a file; each record in it is a query; - for standard input"
    )
    add_data_flags(find)
    add_threshold_flags(find)
    _add_search_flags(find)

    search = add_command("search", "searching", "search a stored index")
    search.add_argument("index", metavar="DIR")
    search.add_argument("queries", metavar="QUERY", nargs="+", help="files; each record is a query")
    add_sources_flag(search)
    add_reading_flags(search)
    add_threshold_flags(search)
    _add_search_flags(search)

    align_flags.add_commands(add_command)
    repeats_flags.add_commands(add_command)
    watch_flags.add_commands(add_command)
    index_flags.add_commands(add_command)
    return parser


def keywords(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return the values of these flags, as keyword arguments of the same names for the library."""
    return {name: getattr(arguments, name) for name in names}


def _add_search_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags about results that `find` and `search` share."""
    parser.add_argument(
        "--exclusion", metavar="DISTANCE", help="drop hits this near to a better one: 4000 or 5s"
    )
    add_result_flags(parser, HIT_FORMATS)
