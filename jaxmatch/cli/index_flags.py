"""The flags of the commands that make, change and describe a stored index."""

import argparse

from jaxmatch.cli.common_flags import (
    AddCommand,
    add_data_flags,
    add_reading_flags,
    add_sources_flag,
    add_threshold_flags,
)


def add_commands(add_command: AddCommand) -> None:
    """Add `index`, `update`, `remove`, `compact`, `merge`, `info` and `list` to the parser."""
    index = add_command("index", "indexing", "sketch files into a stored index")
    add_data_flags(index)
    _add_output_flags(index)
    index.add_argument(
        "--query-length",
        metavar="LENGTH",
        help="the shortest query: 100000, 100k or, for audio, 10s",
    )
    index.add_argument("--append", action="store_true", help="add new files to the index in DIR")
    _add_skip_flag(index)
    add_threshold_flags(index)
    index.add_argument(
        "--sample-gain", type=float, metavar="GAIN", help="override the size; lower is more robust"
    )

    update = add_command("update", "indexing", "follow new, changed and renamed files")
    update.add_argument("index", metavar="DIR")
    update.add_argument("paths", metavar="FILE_OR_FOLDER", nargs="+")
    update.add_argument(
        "--prune", action="store_true", help="drop the files that are missing there"
    )
    add_reading_flags(update)
    _add_skip_flag(update)

    remove = add_command("remove", "indexing", "take records out of a stored index")
    remove.add_argument("index", metavar="DIR")
    remove.add_argument(
        "names", metavar="NAME", nargs="+", help="a record's name, or a file's path"
    )

    compact = add_command("compact", "indexing", "make a stored index as small as one build")
    compact.add_argument("index", metavar="DIR")
    add_sources_flag(compact)

    merge = add_command("merge", "indexing", "join stored indexes that have the same settings")
    merge.add_argument("indexes", metavar="DIR", nargs="+")
    _add_output_flags(merge)

    info = add_command("info", "info", "describe a stored index")
    info.add_argument("index", metavar="DIR")
    info.add_argument("--check", action="store_true", help="verify every checksum")
    info.add_argument("--format", choices=("table", "json"), default="table")

    listing = add_command("list", "info", "list the records of a stored index")
    listing.add_argument("index", metavar="DIR")
    listing.add_argument("--format", choices=("table", "tsv", "json"), default="table")
    # The function that runs it has another name, so as not to shadow the built-in `list`.
    listing.set_defaults(command="list_records")


def _add_skip_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--skip-errors",
        action="store_true",
        help="leave out the files that cannot be read, name them, and exit with 3",
    )


def _add_output_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say where a new index is written."""
    parser.add_argument("-o", "--output", metavar="DIR", required=True, help="the index to write")
    parser.add_argument("--overwrite", action="store_true", help="replace an index that is there")
