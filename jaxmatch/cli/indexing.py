"""The commands that write an index: `index`, `update`, `remove`, `compact` and `merge`."""

import argparse
from pathlib import Path

from jaxmatch import progress
from jaxmatch.api import in_place
from jaxmatch.api.index import Index
from jaxmatch.cli import cache
from jaxmatch.cli.flags import keywords
from jaxmatch.cli.terminal import Exit, progress_bar, say, size

_SETTINGS = ("kind", "mismatch_rate", "min_score", "sample_gain")
_READING = ("dtype", "column", "decompress")
_FATES = ("added", "replaced", "moved", "pruned", "unchanged", "skipped")


def index(arguments: argparse.Namespace) -> Exit:
    """Sketch files into a new index, or add them to a stored one."""
    folder, paths = Path(arguments.output), [Path(path) for path in arguments.paths]
    settings, reading = keywords(arguments, *_SETTINGS), keywords(arguments, *_READING)
    options = keywords(arguments, "append", "overwrite", "skip_errors")
    cache.enable()
    with progress.listening(progress_bar):
        done = in_place.build(folder, paths, arguments.query_length, settings, reading, **options)
    return _tell(folder, done, tallies=arguments.append)


def update(arguments: argparse.Namespace) -> Exit:
    """Bring a stored index up to date with files and folders."""
    folder, options = Path(arguments.index), keywords(arguments, *_READING, "prune", "skip_errors")
    cache.enable()
    with progress.listening(progress_bar):
        done = in_place.change(folder, lambda index: index.update(arguments.paths, **options))
    return _tell(folder, done, tallies=True)


def remove(arguments: argparse.Namespace) -> Exit:
    """Take records out of a stored index."""
    folder, names = Path(arguments.index), arguments.names
    done = in_place.change(folder, lambda index: index.remove(names), task=f"remove {names}")
    say("removed; `jaxmatch compact` frees any room that those records still take")
    return _tell(folder, done)


def compact(arguments: argparse.Namespace) -> Exit:
    """Make a stored index as small as one build."""
    folder = Path(arguments.index)
    cache.enable()
    with progress.listening(progress_bar):
        done = in_place.change(folder, Index.compact, with_rows=True, sources=arguments.sources)
    return _tell(folder, done)


def merge(arguments: argparse.Namespace) -> Exit:
    """Join stored indexes into a new one."""
    folder, parts = Path(arguments.output), [Path(path) for path in arguments.indexes]
    done = in_place.replace(
        folder, lambda: Index.merge(map(Index.load, parts)), f"merge {parts}", arguments.overwrite
    )
    return _tell(folder, done)


def _tell(folder: Path, done: in_place.ChangeSummary, tallies: bool = False) -> Exit:
    nbytes, sample_gain, tally = done
    if tally["resumed"]:
        say(f"went on from an earlier run, which had saved {tally['resumed']:,} of the files")
    if (tallies or tally["skipped"]) and tally.total():
        say("files: " + ", ".join(f"{tally[fate]:,} {fate}" for fate in _FATES if tally[fate]))
    decimals = 0 if sample_gain >= 1 else 2  # The sketch of short data can be larger than it is.
    say(f"{folder} holds a sketch of {size(nbytes)}, at sample gain {sample_gain:,.{decimals}f}")
    return Exit.INCOMPLETE if tally["skipped"] else Exit.DONE
