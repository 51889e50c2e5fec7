"""Rows of results as a table, TSV, JSON or BED. They are streamed, since there may be millions."""

import json
import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from jaxmatch.cli.terminal import printable
from jaxmatch.units import clock

Row = dict[str, Any]

_NAME_COLUMNS = ("query", "record", "file")
_TEXT_COLUMNS = (*_NAME_COLUMNS, "strand")
_FORMATS = {"score": ".4f", "speed": ".7f", "frequency_offset": ".6g"}


class Report(NamedTuple):
    """What to print.

    Attributes:
        columns: The keys of a row to show, in order.
        rows: Makes the rows, each time it is called. For BED they also hold `record_length`.
        answers: Each query's, with `verified`, `complete` and `reason`.
        has_namesakes: Whether records can be told apart only by their files.
    """

    columns: list[str]
    rows: Callable[[], Iterable[Row]]
    answers: list[Any]
    has_namesakes: bool


def lines(report: Report, style: str) -> Iterator[str]:
    """The output. Every style but JSON gives one line for each row."""
    if report.has_namesakes and "file" not in report.columns:
        report = report._replace(columns=[*report.columns, "file"])
    return {"table": _table, "tsv": _tsv, "json": _json, "bed": _bed}[style](report)


def as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula, and no parser for a quote or a comment."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@", '"', "#")) else name


def _table(report: Report) -> Iterator[str]:
    def cell(column: str, value: Any) -> str:
        is_time = column.endswith("seconds") and value is not None
        return printable(clock(value, 5) if is_time else _cell(column, value) or "?")

    def cells() -> Iterator[list[str]]:
        return ([cell(column, row[column]) for column in report.columns] for row in report.rows())

    def line(texts: list[str]) -> str:
        return "  ".join(
            text.ljust(width) if column in _TEXT_COLUMNS else text.rjust(width)
            for column, text, width in zip(report.columns, texts, widths, strict=True)
        ).rstrip()

    widths = [len(column) for column in report.columns]
    for texts in cells():
        widths = [max(width, len(text)) for width, text in zip(widths, texts, strict=True)]
    for number, texts in enumerate(cells()):
        if not number:
            yield line(report.columns)
        yield line(texts)


def _tsv(report: Report) -> Iterator[str]:
    yield "\t".join(report.columns)
    for row in report.rows():
        yield "\t".join(
            as_text(row[column]) if column in _NAME_COLUMNS else _cell(column, row[column])
            for column in report.columns
        )


def _json(report: Report) -> Iterator[str]:
    yield '{\n "hits": ['
    previous = ""
    for row in report.rows():
        if previous:
            yield f"{previous},"
        text = json.dumps({column: row[column] for column in report.columns}, indent=1)
        previous = textwrap.indent(text, "  ")
    summary = {
        "verified": all(answer.verified for answer in report.answers),
        "complete": all(answer.complete for answer in report.answers),
        "reason": " ".join(dict.fromkeys(filter(None, (a.reason for a in report.answers)))),
    }
    if previous:
        yield previous
    yield f" ],{json.dumps(summary, indent=1)[1:]}"


def _bed(report: Report) -> Iterator[str]:
    for row in report.rows():
        place = max(row["start"], 0), min(row["end"], row["record_length"])
        score = round(1000 * abs(row["score"]))
        cells = [as_text(row["record"]), *place, as_text(row["query"]), score, row["strand"] or "."]
        yield "\t".join(map(str, [*cells, as_text(row["file"])] if report.has_namesakes else cells))


def _cell(column: str, value: Any) -> str:
    if value is None:
        return ""
    return format(value, ".5f" if column.endswith("seconds") else _FORMATS.get(column, ""))
