"""Flags that several commands share."""

import argparse
from collections.abc import Callable
from pathlib import Path

AddCommand = Callable[[str, str, str], argparse.ArgumentParser]
"""A function of `(name, module, summary)` that adds a command, and returns the command's parser.

The command is run by the function called `name` in `jaxmatch.cli.<module>`.
"""

HIT_FORMATS = ("table", "tsv", "json", "bed")


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    """Add the paths of the data, and the flags that say what it is and how to read it."""
    parser.add_argument("paths", metavar="FILE_OR_FOLDER", nargs="+", help="- for standard input")
    add_kind_flags(parser)


def add_kind_flags(parser: argparse.ArgumentParser) -> None:
    """Add `--kind`, which says what the data is, and the flags that say how to read it."""
    parser.add_argument(
        "--kind",
        choices=("symbols", "dna", "signal", "audio", "vectors", "spectrogram"),
        help="default: guessed from the files, but never as vectors or spectrogram; symbols "
        "matches any file as bytes",
    )
    add_reading_flags(parser)


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read a file."""
    parser.add_argument(
        "--dtype", help="the sample type of raw files: int16, float32, cu8, ci16_le, ..."
    )
    parser.add_argument(
        "--column",
        action="append",
        metavar="NAME",
        help="the column, dataset or variable to read: a name, or a number from 1; repeat it for "
        "several channels",
    )
    parser.add_argument("--decompress", action="store_true", help="unpack compressed text or bytes")


def add_sources_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sources", type=Path, metavar="FOLDER", help="where the indexed files are, if they moved"
    )


def add_threshold_flags(parser: argparse.ArgumentParser) -> None:
    """Add the two ways to say how close a match must be."""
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
        help="other kinds: the lowest correlation or mean cosine (default: the index's, or 0.7; "
        "0.6 for audio)",
    )


def add_sign_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--either-sign", action="store_true", help="signals: inverted copies too, scored below 0"
    )


def add_result_flags(parser: argparse.ArgumentParser, formats: tuple[str, ...]) -> None:
    """Add the flags that say where to search, which hits to keep, and how to show them."""
    add_sign_flag(parser)
    parser.add_argument("--scan", action="store_true", help="ignore the sketch: read all the data")
    parser.add_argument(
        "--records",
        action="append",
        metavar="NAME",
        help="search only this record; may be repeated",
    )
    parser.add_argument(
        "--within",
        type=_parse_range,
        metavar="START-STOP",
        help="search only this part of each record: 0-5M or 1:00:00-1:05:00, ends optional",
    )
    parser.add_argument("--top-k", type=int, metavar="K", help="keep each query's K best hits")
    parser.add_argument(
        "--no-verify", dest="verify", action="store_false", help="answer from the sketch alone"
    )
    parser.add_argument("--format", choices=formats, default="table")
    parser.add_argument("--plot", metavar="OUT.png", help="draw the hits")


def _parse_range(text: str) -> tuple[str | None, str | None]:
    """Split START-STOP. An end that is left out is None, and the library parses the others."""
    if text.count("-") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not START-STOP, such as 1:00:00-1:05:00")
    start, stop = text.split("-")
    return start or None, stop or None
