"""Rows of results as a table, TSV, JSON, BED or PAF. They are streamed: there may be millions."""

import itertools
import json
import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from jaxmatch.cli.terminal import printable
from jaxmatch.units import clock

Row = dict[str, Any]

_NAME_COLUMNS = ("query", "record", "file")
_TEXT_COLUMNS = (*_NAME_COLUMNS, "strand")
_UNKNOWN_QUALITY = 255
"""PAF's mapping quality, where none is given."""

_FORMATS = {"score": ".4f", "speed": ".7f", "frequency_offset": ".6g"}

_LIVE_WIDTHS = {"start": 11, "end": 11}
"""Of columns whose values grow as a stream goes on: three weeks of sound."""


class Rows(NamedTuple):
    """What to print.

    Attributes:
        columns: The keys of a row to show, in order.
        make: Makes the rows, each time it is called. They also hold what BED and PAF need.
        tables: Each query's, with `verified`, `complete` and `reason`.
        has_namesakes: Whether records can be told apart only by their files.
    """

    columns: list[str]
    make: Callable[[], Iterable[Row]]
    tables: list[Any]
    has_namesakes: bool


def lines(rows: Rows, style: str) -> Iterator[str]:
    """The output. Every style but JSON gives one line for each row."""
    if rows.has_namesakes and "file" not in rows.columns:
        rows = rows._replace(columns=[*rows.columns, "file"])
    return {"table": _table, "tsv": _tsv, "json": _json, "bed": _bed, "paf": _paf}[style](rows)


def live_lines(
    columns: list[str], rows: Iterator[Row], queries: list[str], style: str
) -> Iterator[str]:
    """`lines` for rows that come one by one, of queries with these names. JSON has a line each."""
    if style == "json":
        yield from (json.dumps({column: row[column] for column in columns}) for row in rows)
    elif style != "table":
        yield from lines(Rows(columns, lambda: rows, [], False), style)
    elif first := next(rows, None):
        least = _LIVE_WIDTHS | {"query": max(len(printable(name)) for name in queries)}
        cells = zip(columns, _table_cells(columns, first), strict=True)
        widths = [max(len(column), len(text), least.get(column, 0)) for column, text in cells]
        yield from _table_lines(columns, itertools.chain([first], rows), widths)


def time_text(time: Any) -> str | None:
    """Return a `numpy.datetime64` as ISO 8601 text in UTC, or None if it is not known."""
    return None if time is None or str(time) == "NaT" else f"{time}Z"


def as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula, and no parser for a quote or a comment."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@", '"', "#")) else name


def _table(rows: Rows) -> Iterator[str]:
    widths = [len(column) for column in rows.columns]
    for row in rows.make():
        texts = _table_cells(rows.columns, row)
        widths = [max(width, len(text)) for width, text in zip(widths, texts, strict=True)]
    return _table_lines(rows.columns, rows.make(), widths)


def _table_cells(columns: list[str], row: Row) -> list[str]:
    def cell(column: str, value: Any) -> str:
        is_time = column.endswith("seconds") and value is not None
        return printable(clock(value, 5) if is_time else _cell(column, value) or "?")

    return [cell(column, row[column]) for column in columns]


def _table_lines(columns: list[str], rows: Iterable[Row], widths: list[int]) -> Iterator[str]:
    def line(texts: list[str]) -> str:
        return "  ".join(
            text.ljust(width) if column in _TEXT_COLUMNS else text.rjust(width)
            for column, text, width in zip(columns, texts, widths, strict=True)
        ).rstrip()

    for number, row in enumerate(rows):
        if not number:
            yield line(columns)
        yield line(_table_cells(columns, row))


def _tsv(rows: Rows) -> Iterator[str]:
    yield "\t".join(rows.columns)
    for row in rows.make():
        yield "\t".join(
            as_text(row[column]) if column in _NAME_COLUMNS else _cell(column, row[column])
            for column in rows.columns
        )


def _json(rows: Rows) -> Iterator[str]:
    yield '{\n "hits": ['
    previous = ""
    for row in rows.make():
        if previous:
            yield f"{previous},"
        text = json.dumps({column: row[column] for column in rows.columns}, indent=1)
        previous = textwrap.indent(text, "  ")
    summary = {
        "verified": all(table.verified for table in rows.tables),
        "complete": all(table.complete for table in rows.tables),
        "reason": " ".join(dict.fromkeys(filter(None, (t.reason for t in rows.tables)))),
    }
    if previous:
        yield previous
    yield f" ],{json.dumps(summary, indent=1)[1:]}"


def _bed(rows: Rows) -> Iterator[str]:
    for row in rows.make():
        place = max(row["start"], 0), min(row["end"], row["record_length"])
        score = round(1000 * abs(row["score"]))
        name = as_text(row["query"]) if row.get("group") is None else row["group"]
        cells = [as_text(row["record"]), *place, name, score, row["strand"] or "."]
        yield "\t".join(map(str, [*cells, as_text(row["file"])] if rows.has_namesakes else cells))


def _paf(rows: Rows) -> Iterator[str]:
    """minimap2's pairwise format. Without edits, the matches are the score's share of the row."""
    for row in rows.make():
        edits, score = row["edits"], abs(row["score"])
        columns = round(edits / (1 - score)) if edits else row["end"] - row["start"]
        cells = [
            as_text(row["query"]),
            *(row[name] for name in ("query_length", "query_start", "query_end")),
            row["strand"] or "+",
            as_text(row["record"]),
            *(row[name] for name in ("record_length", "start", "end")),
            *(round(score * columns), columns, _UNKNOWN_QUALITY),
        ]
        cells += [] if edits is None else [f"NM:i:{edits}"]
        cells += [f"fn:Z:{as_text(row['file'])}"] if rows.has_namesakes else []
        yield "\t".join(map(str, cells))


def _cell(column: str, value: Any) -> str:
    if value is None:
        return ""
    return format(value, ".5f" if column.endswith("seconds") else _FORMATS.get(column, ""))
