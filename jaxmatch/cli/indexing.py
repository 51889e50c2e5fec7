"""The `index` and `merge` commands."""

import argparse
from pathlib import Path

from jaxmatch import progress
from jaxmatch.api.index import Index
from jaxmatch.cli import cache
from jaxmatch.cli.terminal import Exit, progress_bar, say, size
from jaxmatch.readers.listing import INDEX_MANIFEST
from jaxmatch.segments.settings import Settings, parse_query_length
from jaxmatch.storage import manifest, saving

_SETTINGS = ("kind", "mismatch_rate", "min_score", "sample_gain")


def index(arguments: argparse.Namespace) -> Exit:
    """Sketch files into a new index, or add them to a stored one."""
    folder, paths = Path(arguments.output), [Path(path) for path in arguments.paths]
    if arguments.append and arguments.overwrite:
        raise ValueError("give --append or --overwrite, not both")
    cache.enable()
    reading = {name: getattr(arguments, name) for name in ("dtype", "column", "decompress")}
    with progress.listening(progress_bar):
        if arguments.append and (folder / INDEX_MANIFEST).exists():
            built = Index.load(folder)
            _check_settings(Settings(**manifest.read(folder)["settings"]), arguments)
            built.add(paths, **reading)
        else:
            _check_free(folder, arguments)
            if arguments.query_length is None:
                raise ValueError(
                    "a new index needs --query-length, such as 100k or, for audio, 10s"
                )
            settings = {name: getattr(arguments, name) for name in _SETTINGS}
            built = Index.build(paths, arguments.query_length, **reading, **settings)
    return _save(built, folder, arguments)


def merge(arguments: argparse.Namespace) -> Exit:
    """Join stored indexes into a new one."""
    folder = Path(arguments.output)
    _check_free(folder, arguments)
    return _save(Index.merge(map(Index.load, arguments.indexes)), folder, arguments)


def _check_free(folder: Path, arguments: argparse.Namespace) -> None:
    if not arguments.overwrite:
        remedies = "--append or --overwrite" if arguments.command == "index" else "--overwrite"
        saving.refuse_to_overwrite(folder, remedies)


def _check_settings(stored: Settings, arguments: argparse.Namespace) -> None:
    """An index keeps its settings, so flags given with --append must agree with them."""
    given = {name: getattr(arguments, name) for name in _SETTINGS}
    # For audio a bare number counts a record's own samples, so only a duration can be compared.
    if arguments.query_length and (stored.kind != "audio" or arguments.query_length[-1] in "sn"):
        given["query_length"] = parse_query_length(stored.kind, arguments.query_length, None)
    for name, value in given.items():
        if value is not None and value != stored.named().get(name):
            raise ValueError(
                f"cannot append with {name} {value!r}: the index has {stored.named().get(name)!r}"
            )


def _save(built: Index, folder: Path, arguments: argparse.Namespace) -> Exit:
    built.save(folder, overwrite=arguments.overwrite)
    say(f"{folder} holds a sketch of {size(built.nbytes)}, at sample gain {built.sample_gain:,.0f}")
    return Exit.DONE
