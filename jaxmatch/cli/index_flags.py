"""The grammar of the commands that make, change and describe a stored index."""

import argparse
from collections.abc import Callable

from jaxmatch.cli.common_flags import add_data_flags, add_threshold_flags


def add_commands(command: Callable[[str, str, str], argparse.ArgumentParser]) -> None:
    """Add them with `command(name, module, summary)`."""
    index = command("index", "indexing", "sketch files into a stored index")
    add_data_flags(index)
    _add_output_flags(index)
    index.add_argument(
        "--query-length",
        metavar="LENGTH",
        help="the shortest query: 100000, 100k or, for audio, 10s",
    )
    index.add_argument("--append", action="store_true", help="add new files to the index in DIR")
    add_threshold_flags(index)
    index.add_argument(
        "--sample-gain", type=float, metavar="GAIN", help="override the size; lower is more robust"
    )

    merge = command("merge", "indexing", "join stored indexes that have the same settings")
    merge.add_argument("indexes", metavar="DIR", nargs="+")
    _add_output_flags(merge)

    info = command("info", "info", "describe a stored index")
    info.add_argument("index", metavar="DIR")
    info.add_argument("--check", action="store_true", help="verify every checksum")
    info.add_argument("--format", choices=("table", "json"), default="table")


def _add_output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="DIR", required=True, help="the index to write")
    parser.add_argument("--overwrite", action="store_true", help="replace an index that is there")
