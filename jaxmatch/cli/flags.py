"""The command line's grammar. Imports nothing heavy, so that `--help` is instant."""

import argparse
from pathlib import Path

from absl.flags import argparse_flags

import jaxmatch

_EXIT_STATUS = "exit status: 0 found or done, 1 nothing found, 2 error, 3 answer incomplete"


def make_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = argparse_flags.ArgumentParser(
        prog="jaxmatch",
        description="Find a long query, exact or noisy, in files of bytes, DNA, signals or audio.",
        epilog=_EXIT_STATUS,
    )
    parser.add_argument("--version", action="version", version=f"jaxmatch {jaxmatch.__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=argparse.ArgumentParser
    )

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # Abbreviations would become promises that any new flag could break.
        return commands.add_parser(
            name, help=summary, description=summary, epilog=_EXIT_STATUS, allow_abbrev=False
        )

    command("demo", "plant noisy copies in generated data, and find them beside a dense search")

    find = command("find", "search files once, with no stored index")
    find.add_argument("query", metavar="QUERY", help="a file; each record in it is a query")
    _add_data_flags(find)
    _add_threshold_flags(find)
    _add_search_flags(find)

    index = command("index", "sketch files into a stored index")
    _add_data_flags(index)
    _add_output_flags(index)
    index.add_argument(
        "--query-length",
        metavar="LENGTH",
        help="the shortest query: 100000, 100k or, for audio, 10s",
    )
    index.add_argument("--append", action="store_true", help="add new files to the index in DIR")
    _add_threshold_flags(index)
    index.add_argument(
        "--sample-gain", type=float, metavar="GAIN", help="override the size; lower is more robust"
    )

    search = command("search", "search a stored index")
    search.add_argument("index", metavar="DIR")
    search.add_argument("queries", metavar="QUERY", nargs="+", help="files; each record is a query")
    search.add_argument(
        "--sources", type=Path, metavar="FOLDER", help="where the indexed files are, if they moved"
    )
    _add_dtype_flag(search)
    _add_threshold_flags(search)
    _add_search_flags(search)

    merge = command("merge", "join stored indexes that have the same settings")
    merge.add_argument("indexes", metavar="DIR", nargs="+")
    _add_output_flags(merge)

    info = command("info", "describe a stored index")
    info.add_argument("index", metavar="DIR")
    info.add_argument("--check", action="store_true", help="verify every checksum")
    info.add_argument("--format", choices=("table", "json"), default="table")
    return parser


def _add_data_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", metavar="FILE_OR_FOLDER", nargs="+")
    parser.add_argument(
        "--kind",
        choices=("symbols", "dna", "signal", "audio"),
        help="default: guessed from the files; symbols matches any file as bytes",
    )
    _add_dtype_flag(parser)


def _add_dtype_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dtype", help="the sample type of raw files: int16, float32, cu8, ...")


def _add_threshold_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mismatch-rate",
        type=float,
        metavar="RATE",
        help="symbols and DNA: the share of a match that may differ (default: the index's, or 0)",
    )
    parser.add_argument(
        "--min-score",
        type=float,
        metavar="SCORE",
        help="signals and audio: the lowest correlation (default: the index's, or 0.7 and 0.6)",
    )


def _add_search_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--top-k", type=int, metavar="K", help="keep each query's K best hits")
    parser.add_argument(
        "--exclusion", type=int, metavar="SAMPLES", help="drop hits this near to a better one"
    )
    parser.add_argument(
        "--no-verify", dest="verify", action="store_false", help="answer from the sketch alone"
    )
    parser.add_argument("--format", choices=("table", "tsv", "json", "bed"), default="table")
    parser.add_argument("--plot", metavar="OUT.png", help="draw the hits and the best match")


def _add_output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="DIR", required=True, help="the index to write")
    parser.add_argument("--overwrite", action="store_true", help="replace an index that is there")
