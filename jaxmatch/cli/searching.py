"""The commands that answer queries: `find`, `search` and `align`."""

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxmatch as jm
from jaxmatch import progress
from jaxmatch.api.describing import holds_an_index
from jaxmatch.api.opening_queries import Answers, EachRecord
from jaxmatch.cli import cache, report
from jaxmatch.cli.flags import keywords
from jaxmatch.cli.terminal import Exit, progress_bar
from jaxmatch.extras import require
from jaxmatch.notices import AnswerWarning

_COMMON = (
    "dtype",
    "column",
    "decompress",
    "verify",
    "top_k",
    "either_sign",
    "scan",
    "records",
    "within",
)
_OF_A_SEARCH = (*_COMMON, "mismatch_rate", "min_score", "exclusion")
_OF_ALIGN = (*_COMMON, "kind", "max_speed_change", "max_frequency_offset", "min_length")


def find(arguments: argparse.Namespace) -> Exit:
    """Search files that have no stored index."""
    _prepare(arguments)
    verb = functools.partial(jm.find, [*map(Path, arguments.paths)], kind=arguments.kind)
    return report.show(_ask(verb, [arguments.query], keywords(arguments, *_OF_A_SEARCH)), arguments)


def search(arguments: argparse.Namespace) -> Exit:
    """Search a stored index."""
    _prepare(arguments)
    verb = jm.Index.load(arguments.index, arguments.sources).search
    return report.show(_ask(verb, arguments.queries, keywords(arguments, *_OF_A_SEARCH)), arguments)


def align(arguments: argparse.Namespace) -> Exit:
    """Align with any mix of files, folders and stored indexes."""
    _prepare(arguments)
    data = [
        jm.Index.load(path, arguments.sources) if holds_an_index(path) else path
        for path in map(Path, arguments.paths)
    ]
    verb = functools.partial(jm.align, data)
    return report.show(_ask(verb, [arguments.query], keywords(arguments, *_OF_ALIGN)), arguments)


def _prepare(arguments: argparse.Namespace) -> None:
    if arguments.plot:  # Fail before the work, not after it, if the plot cannot be made.
        require("matplotlib", "plot")
        from jaxmatch.cli import plot

        plot.check_name(Path(arguments.plot))
    warnings.simplefilter("ignore", AnswerWarning)  # The report gives each answer's reason.
    cache.enable()


def _ask(verb: Callable[..., Any], query_paths: list[str], options: dict[str, Any]) -> Answers:
    with progress.listening(progress_bar):
        return verb(EachRecord([*map(Path, query_paths)]), **options)
