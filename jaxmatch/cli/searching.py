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

_COMMON_FLAGS = (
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
_SEARCH_FLAGS = (*_COMMON_FLAGS, "mismatch_rate", "min_score", "exclusion")
_ALIGN_FLAGS = (*_COMMON_FLAGS, "kind", "max_speed_change", "max_frequency_offset", "min_length")

_MIN_ANNOUNCED_SECONDS = 20
"""A job that may take this long is announced, so that nobody takes it for a hang."""

_TIME_UNITS = ((86_400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
"""The seconds in each unit of time, and its name, from the longest unit down."""


def find(arguments: argparse.Namespace) -> Exit:
    """Search files that have no stored index."""
    _prepare(arguments)
    find_in_files = functools.partial(jm.find, [*map(Path, arguments.paths)], kind=arguments.kind)
    answers = _run_queries(find_in_files, [arguments.query], keywords(arguments, *_SEARCH_FLAGS))
    return report.show(answers, arguments)


def search(arguments: argparse.Namespace) -> Exit:
    """Search a stored index."""
    _prepare(arguments)
    index = jm.Index.load(arguments.index, arguments.sources)
    answers = _run_queries(index.search, arguments.queries, keywords(arguments, *_SEARCH_FLAGS))
    return report.show(answers, arguments)


def align(arguments: argparse.Namespace) -> Exit:
    """Align with any mix of files, folders and stored indexes."""
    _prepare(arguments)
    align_with_data = functools.partial(jm.align, _files_and_indexes(arguments))
    answers = _run_queries(align_with_data, [arguments.query], keywords(arguments, *_ALIGN_FLAGS))
    return report.show(answers, arguments)


def repeats(arguments: argparse.Namespace) -> Exit:
    """Find what repeats in any mix of files, folders and stored indexes."""
    from jaxmatch.api.repeats import Hints, Reading, repeats_with_records

    _prepare(arguments)
    hints = Hints(arguments.kind, arguments.mismatch_rate, arguments.min_score)
    reading = Reading.asked(arguments.dtype, arguments.column, arguments.decompress)
    with progress.listening(progress_bar, _say_how_long):
        answers = repeats_with_records(
            _files_and_indexes(arguments),
            arguments.min_length,
            arguments.min_count,
            arguments.across,
            hints,
            reading,
        )
    return report.show(answers, arguments)


def _say_how_long(seconds: float) -> None:
    """Announce a long job, with its expected duration to one significant digit."""
    if seconds >= _MIN_ANNOUNCED_SECONDS:
        unit_seconds, unit = next((span, name) for span, name in _TIME_UNITS if seconds >= 2 * span)
        rounded = float(f"{seconds / unit_seconds:.1g}")
        say(f"this will take roughly {rounded:,.0f} {unit}; a longer --min-length is quicker")


def _files_and_indexes(arguments: argparse.Namespace) -> list[Any]:
    """Return the command's paths, with each that is a stored index replaced by the loaded index."""
    return [
        jm.Index.load(path, arguments.sources) if holds_an_index(path) else path
        for path in map(Path, arguments.paths)
    ]


def _prepare(arguments: argparse.Namespace) -> None:
    """Check `--plot`, and set up warnings and the compilation cache for a search."""
    if arguments.plot:  # Fail before the work, not after it, if the plot cannot be made.
        require("matplotlib", "plot")
        from jaxmatch.cli import plot

        plot.check_path(Path(arguments.plot))
    warnings.simplefilter("ignore", AnswerWarning)  # The report gives each answer's reason.
    cache.enable()


def _run_queries(
    search_call: Callable[..., Any], query_paths: list[str], options: dict[str, Any]
) -> Answers:
    """Run `search_call` with every record in these files as a query, under a progress bar."""
    with progress.listening(progress_bar):
        return search_call(EachRecord([*map(Path, query_paths)]), **options)
