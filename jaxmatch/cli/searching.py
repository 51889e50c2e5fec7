"""The commands that search stored data: `find`, `search`, `align` and `repeats`."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import jaxmatch as jm
from jaxmatch import progress
from jaxmatch.api.align import align_all
from jaxmatch.api.describing import holds_an_index
from jaxmatch.api.find import find_all
from jaxmatch.api.index_contents import search_all
from jaxmatch.api.keywords import Keywords
from jaxmatch.api.opening_queries import EachRecord
from jaxmatch.api.repeats import all_repeats
from jaxmatch.cli import cache, report
from jaxmatch.cli.terminal import Exit, progress_bar, say
from jaxmatch.extras import require
from jaxmatch.notices import AnswerWarning

_MIN_ANNOUNCED_SECONDS = 20
"""A job that may take this long is announced, so that nobody takes it for a hang."""

_TIME_UNITS = ((86_400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
"""The seconds in each unit of time, and its name, from the longest unit down."""


def find(arguments: argparse.Namespace) -> Exit:
    """Search files that have no stored index."""
    keywords = _prepare(arguments)
    queries = EachRecord([Path(arguments.query)])
    with progress.listening(progress_bar):
        answers = find_all([*map(Path, arguments.paths)], queries, keywords)
    return report.show(answers, arguments)


def search(arguments: argparse.Namespace) -> Exit:
    """Search a stored index."""
    keywords = _prepare(arguments)
    index = jm.Index.load(arguments.index, arguments.sources)
    with progress.listening(progress_bar):
        answers = search_all(index, EachRecord([*map(Path, arguments.queries)]), keywords)
    return report.show(answers, arguments)


def align(arguments: argparse.Namespace) -> Exit:
    """Align with any mix of files, folders and stored indexes."""
    keywords = _prepare(arguments)
    data = _files_and_indexes(arguments)
    queries = EachRecord([Path(arguments.query)])
    ranges = arguments.max_speed_change, arguments.max_frequency_offset
    with progress.listening(progress_bar):
        answers = align_all(data, queries, keywords, *ranges)
    return report.show(answers, arguments)


def repeats(arguments: argparse.Namespace) -> Exit:
    """Find what repeats in any mix of files, folders and stored indexes."""
    keywords = _prepare(arguments)
    limits = arguments.min_length, arguments.min_count, arguments.across
    with progress.listening(progress_bar, _say_how_long):
        answers = all_repeats(_files_and_indexes(arguments), *limits, keywords)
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


def _prepare(arguments: argparse.Namespace) -> Keywords:
    """Set up warnings and the compilation cache for a search, and return its checked flags."""
    if arguments.plot:  # Fail before the work, not after it, if the plot cannot be made.
        require("matplotlib", "plot")
        from jaxmatch.cli import plot

        plot.check_path(Path(arguments.plot))
    warnings.simplefilter("ignore", AnswerWarning)  # The report gives each answer's reason.
    cache.enable()
    return Keywords.from_flags(vars(arguments))
