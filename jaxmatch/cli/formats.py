"""Rows of results as a table, TSV, JSON, BED or PAF. They are streamed: there may be millions."""

import itertools
import json
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxmatch.cli.terminal import printable
from jaxmatch.units import clock

Row = dict[str, Any]
"""One result, by column name. A value that is unknown is None."""

_NAME_COLUMNS = ("query", "record", "file")
_TEXT_COLUMNS = (*_NAME_COLUMNS, "strand")
"""The columns that a table aligns to the left."""

_UNKNOWN_QUALITY = 255
"""PAF's mapping quality, where none is given."""

_NUMBER_FORMATS = {"score": ".4f", "speed": ".7f", "frequency_offset": ".6g"}

_MIN_LIVE_WIDTHS = {"start": 11, "end": 11}
"""Characters for the columns that grow as a stream goes on: enough for three weeks of sound."""


class Rows(NamedTuple):
    """What to print.

    Attributes:
        columns: The keys of a row to show, in order.
        make: Returns the rows afresh at each call, since a table goes over them twice. Beyond
            `columns`, they hold whatever BED and PAF need.
        tables: Each query's result table, for JSON's `verified`, `complete` and `reason`.
        has_namesakes: Whether records can be told apart only by their files.
    """

    columns: list[str]
    make: Callable[[], Iterable[Row]]
    tables: Sequence[Any] = ()
    has_namesakes: bool = False


def lines(rows: Rows, style: str) -> Iterator[str]:
    """Return the lines of output in a `--format` style. All but JSON have one line for each row."""
    if rows.has_namesakes and "file" not in rows.columns:
        rows = rows._replace(columns=[*rows.columns, "file"])
    formatters = {"table": _table, "tsv": _tsv, "json": _json, "bed": _bed, "paf": _paf}
    return formatters[style](rows)


def live_lines(
    columns: list[str], rows: Iterator[Row], queries: list[str], style: str
) -> Iterator[str]:
    """Yield the output for each row as soon as it arrives, without waiting for the rest.

    JSON has one object a line. A table's widths are fixed in advance, from the first row and from
    the names of the `queries`.
    """
    if style == "json":
        yield from (json.dumps({column: row[column] for column in columns}) for row in rows)
    elif style != "table":
        yield from lines(Rows(columns, make=lambda: rows), style)
    elif first := next(rows, None):
        min_widths = _MIN_LIVE_WIDTHS | {"query": max(len(printable(name)) for name in queries)}
        cells = zip(columns, _table_cells(columns, first), strict=True)
        widths = [max(len(column), len(text), min_widths.get(column, 0)) for column, text in cells]
        yield from _table_lines(columns, itertools.chain([first], rows), widths)


def time_text(time: Any) -> str | None:
    """Return a `numpy.datetime64` as ISO 8601 text in UTC, or None if it is not known."""
    return None if time is None or str(time) == "NaT" else f"{time}Z"


def _escaped_name(name: str) -> str:
    """Escape a name so that no spreadsheet or parser takes it for a formula, quote or comment."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@", '"', "#")) else name


def _table(rows: Rows) -> Iterator[str]:
    """Return the lines of an aligned table, after a first pass to measure its columns."""
    widths = [len(column) for column in rows.columns]
    for row in rows.make():
        texts = _table_cells(rows.columns, row)
        widths = [max(width, len(text)) for width, text in zip(widths, texts, strict=True)]
    return _table_lines(rows.columns, rows.make(), widths)


def _table_cells(columns: list[str], row: Row) -> list[str]:
    """Return the text of a row's cells in a table. Times are h:mm:ss, and unknown values "?"."""
    texts = []
    for column in columns:
        value = row[column]
        if column.endswith("seconds") and value is not None:
            text = clock(value, 5)
        else:
            text = _cell(column, value) or "?"
        texts.append(printable(text))
    return texts


def _table_lines(columns: list[str], rows: Iterable[Row], widths: list[int]) -> Iterator[str]:
    """Yield a header and the rows, padded to these widths. With no rows, yield nothing."""

    def line(texts: list[str]) -> str:
        return "  ".join(
            text.ljust(width) if column in _TEXT_COLUMNS else text.rjust(width)
            for column, text, width in zip(columns, texts, widths, strict=True)
        ).rstrip()

    for number, row in enumerate(rows):
        if number == 0:
            yield line(columns)
        yield line(_table_cells(columns, row))


def _tsv(rows: Rows) -> Iterator[str]:
    yield "\t".join(rows.columns)
    for row in rows.make():
        yield "\t".join(
            _escaped_name(row[column]) if column in _NAME_COLUMNS else _cell(column, row[column])
            for column in rows.columns
        )


def _json(rows: Rows) -> Iterator[str]:
    """Yield one JSON object, with the rows under "hits" and then a summary, a row at a time."""
    yield '{\n "hits": ['
    previous = ""  # Each row is held back until it is known whether a comma must follow it.
    for row in rows.make():
        if previous:
            yield f"{previous},"
        text = json.dumps({column: row[column] for column in rows.columns}, indent=1)
        previous = textwrap.indent(text, "  ")
    reasons = dict.fromkeys(table.reason for table in rows.tables if table.reason)
    summary = {
        "verified": all(table.verified for table in rows.tables),
        "complete": all(table.complete for table in rows.tables),
        "reason": " ".join(reasons),
    }
    if previous:
        yield previous
    summary_fields = json.dumps(summary, indent=1).removeprefix("{")
    yield f" ],{summary_fields}"


def _bed(rows: Rows) -> Iterator[str]:
    """Yield six-column BED, with the file as a seventh column if records share a name.

    A feature is named after its query or its group of repeats, and scored from 0 to 1000.
    """
    for row in rows.make():
        start = max(row["start"], 0)
        end = min(row["end"], row["record_length"])
        name = _escaped_name(row["query"]) if row.get("group") is None else row["group"]
        score = round(1000 * abs(row["score"]))
        cells = [_escaped_name(row["record"]), start, end, name, score, row["strand"] or "."]
        if rows.has_namesakes:
            cells.append(_escaped_name(row["file"]))
        yield "\t".join(map(str, cells))


def _paf(rows: Rows) -> Iterator[str]:
    """Yield PAF, minimap2's pairwise format.

    PAF needs each alignment's length and its number of matches. The length follows from
    `score = 1 - edits / length` where there are edits, and is otherwise the span in the record.
    """
    for row in rows.make():
        edits = row["edits"]
        score = abs(row["score"])
        alignment_length = round(edits / (1 - score)) if edits else row["end"] - row["start"]
        matches = round(score * alignment_length)
        cells = [
            _escaped_name(row["query"]),
            row["query_length"],
            row["query_start"],
            row["query_end"],
            row["strand"] or "+",
            _escaped_name(row["record"]),
            row["record_length"],
            row["start"],
            row["end"],
            matches,
            alignment_length,
            _UNKNOWN_QUALITY,
        ]
        if edits is not None:
            cells.append(f"NM:i:{edits}")
        if rows.has_namesakes:
            cells.append(f"fn:Z:{_escaped_name(row['file'])}")
        yield "\t".join(map(str, cells))


def _cell(column: str, value: Any) -> str:
    """Format a value with its column's precision. An unknown value gives empty text."""
    if value is None:
        return ""
    if column.endswith("seconds"):
        return format(value, ".5f")
    return format(value, _NUMBER_FORMATS.get(column, ""))
