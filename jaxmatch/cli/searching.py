"""The commands that search stored data: `find`, `search`, `align` and `repeats`."""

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
from jaxmatch.cli.terminal import Exit, progress_bar, say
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

_LONG_SECONDS = 20
"""A job that may take this long is announced, so that nobody takes it for a hang."""

_UNITS = ((86_400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
"""Each one's seconds."""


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
    verb = functools.partial(jm.align, _files_and_indexes(arguments))
    return report.show(_ask(verb, [arguments.query], keywords(arguments, *_OF_ALIGN)), arguments)


def repeats(arguments: argparse.Namespace) -> Exit:
    """Find what repeats in any mix of files, folders and stored indexes."""
    from jaxmatch.api.repeats import Hints, Reading, repeats_with_records

    _prepare(arguments)
    hints = Hints(arguments.kind, arguments.mismatch_rate, arguments.min_score)
    reading = Reading.asked(arguments.dtype, arguments.column, arguments.decompress)
    options = arguments.min_length, arguments.min_count, arguments.across
    with progress.listening(progress_bar, _say_how_long):
        answers = repeats_with_records(_files_and_indexes(arguments), *options, hints, reading)
    return report.show(answers, arguments)


def _say_how_long(seconds: float) -> None:
    if seconds >= _LONG_SECONDS:
        size, unit = next(pair for pair in _UNITS if seconds >= 2 * pair[0])
        rounded = float(f"{seconds / size:.1g}")
        say(f"this will take roughly {rounded:,.0f} {unit}; a longer --min-length is quicker")


def _files_and_indexes(arguments: argparse.Namespace) -> list[Any]:
    return [
        jm.Index.load(path, arguments.sources) if holds_an_index(path) else path
        for path in map(Path, arguments.paths)
    ]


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
