"""The commands that write an index: `index`, `update`, `remove`, `compact` and `merge`."""

import argparse
from pathlib import Path

from jaxmatch import progress
from jaxmatch.api import in_place
from jaxmatch.api.index import Index
from jaxmatch.cli import cache
from jaxmatch.cli.flags import keywords
from jaxmatch.cli.terminal import Exit, format_bytes, progress_bar, say

_SETTING_FLAGS = ("kind", "mismatch_rate", "min_score", "sample_gain")
_READING_FLAGS = ("dtype", "column", "decompress")
_FILE_OUTCOMES = ("added", "replaced", "moved", "pruned", "unchanged", "skipped")


def index(arguments: argparse.Namespace) -> Exit:
    """Sketch files into a new index, or add them to a stored one."""
    folder = Path(arguments.output)
    paths = [Path(path) for path in arguments.paths]
    settings = keywords(arguments, *_SETTING_FLAGS)
    reading = keywords(arguments, *_READING_FLAGS)
    options = keywords(arguments, "append", "overwrite", "skip_errors")
    cache.enable()
    with progress.listening(progress_bar):
        summary = in_place.build(
            folder, paths, arguments.query_length, settings, reading, **options
        )
    return _report_change(folder, summary, show_counts=arguments.append)


def update(arguments: argparse.Namespace) -> Exit:
    """Bring a stored index up to date with files and folders."""
    folder = Path(arguments.index)
    options = keywords(arguments, *_READING_FLAGS, "prune", "skip_errors")
    cache.enable()
    with progress.listening(progress_bar):
        summary = in_place.change(folder, lambda index: index.update(arguments.paths, **options))
    return _report_change(folder, summary, show_counts=True)


def remove(arguments: argparse.Namespace) -> Exit:
    """Take records out of a stored index."""
    folder = Path(arguments.index)
    names = arguments.names
    summary = in_place.change(folder, lambda index: index.remove(names), task=f"remove {names}")
    say("removed; `jaxmatch compact` frees any room that those records still take")
    return _report_change(folder, summary)


def compact(arguments: argparse.Namespace) -> Exit:
    """Make a stored index as small as one build."""
    folder = Path(arguments.index)
    cache.enable()
    with progress.listening(progress_bar):
        summary = in_place.change(folder, Index.compact, with_rows=True, sources=arguments.sources)
    return _report_change(folder, summary)


def merge(arguments: argparse.Namespace) -> Exit:
    """Join stored indexes into a new one."""
    folder = Path(arguments.output)
    parts = [Path(path) for path in arguments.indexes]
    summary = in_place.replace(
        folder, lambda: Index.merge(map(Index.load, parts)), f"merge {parts}", arguments.overwrite
    )
    return _report_change(folder, summary)


def _report_change(
    folder: Path, summary: in_place.ChangeSummary, show_counts: bool = False
) -> Exit:
    """Print what a change did and how large the index now is, and return the exit status.

    The counts of files are printed if `show_counts` is set, or if any file was skipped.
    """
    tally = summary.tally
    if tally["resumed"]:
        say(f"went on from an earlier run, which had saved {tally['resumed']:,} of the files")
    if (show_counts or tally["skipped"]) and tally.total():
        counts = [f"{tally[outcome]:,} {outcome}" for outcome in _FILE_OUTCOMES if tally[outcome]]
        say("files: " + ", ".join(counts))
    gain = summary.sample_gain
    decimals = 0 if gain >= 1 else 2  # The sketch of short data can be larger than the data.
    size = format_bytes(summary.nbytes)
    say(f"{folder} holds a sketch of {size}, at sample gain {gain:,.{decimals}f}")
    return Exit.INCOMPLETE if tally["skipped"] else Exit.DONE
