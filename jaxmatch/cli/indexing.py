"""The commands that write an index: `index`, `update`, `remove`, `compact` and `merge`."""

import argparse
from pathlib import Path
from typing import Any

from jaxmatch import progress
from jaxmatch.api import upkeep
from jaxmatch.cli import cache
from jaxmatch.cli.terminal import Exit, progress_bar, say, size

_SETTINGS = ("kind", "mismatch_rate", "min_score", "sample_gain")
_READING = ("dtype", "column", "decompress", "skip_errors")
_FATES = ("added", "replaced", "moved", "pruned", "unchanged", "skipped")


def index(arguments: argparse.Namespace) -> Exit:
    """Sketch files into a new index, or add them to a stored one."""
    folder, paths = Path(arguments.output), [Path(path) for path in arguments.paths]
    options = _chosen(arguments, *_READING, "append", "overwrite")
    cache.enable()
    with progress.listening(progress_bar):
        settings = _chosen(arguments, *_SETTINGS)
        report = upkeep.build(folder, paths, arguments.query_length, settings, **options)
    return _tell(folder, report, tallies=arguments.append)


def update(arguments: argparse.Namespace) -> Exit:
    """Bring a stored index up to date with files and folders."""
    folder, paths = Path(arguments.index), [Path(path) for path in arguments.paths]
    cache.enable()
    with progress.listening(progress_bar):
        report = upkeep.update(folder, paths, **_chosen(arguments, *_READING, "prune"))
    return _tell(folder, report, tallies=True)


def remove(arguments: argparse.Namespace) -> Exit:
    """Take records out of a stored index."""
    folder = Path(arguments.index)
    report = upkeep.remove(folder, arguments.names)
    say("removed; `jaxmatch compact` frees any room that those records still take")
    return _tell(folder, report)


def compact(arguments: argparse.Namespace) -> Exit:
    """Make a stored index as small as one build."""
    folder = Path(arguments.index)
    cache.enable()
    with progress.listening(progress_bar):
        return _tell(folder, upkeep.compact(folder, arguments.sources))


def merge(arguments: argparse.Namespace) -> Exit:
    """Join stored indexes into a new one."""
    folder, parts = Path(arguments.output), [Path(path) for path in arguments.indexes]
    return _tell(folder, upkeep.merge(parts, folder, arguments.overwrite))


def _chosen(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def _tell(folder: Path, report: upkeep.Report, tallies: bool = False) -> Exit:
    nbytes, sample_gain, tally = report
    if tally["resumed"]:
        say(f"went on from an earlier run, which had saved {tally['resumed']:,} of the files")
    if (tallies or tally["skipped"]) and tally.total():
        say("files: " + ", ".join(f"{tally[fate]:,} {fate}" for fate in _FATES if tally[fate]))
    say(f"{folder} holds a sketch of {size(nbytes)}, at sample gain {sample_gain:,.0f}")
    return Exit.INCOMPLETE if tally["skipped"] else Exit.DONE
