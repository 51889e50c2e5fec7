"""Hits as a table, TSV, JSON or BED."""

import json
from collections.abc import Iterator
from typing import Any

from jaxmatch.cli.terminal import printable
from jaxmatch.search.hits import Hits

Results = list[tuple[str, Hits]]
"""Each query's name and its hits."""

_TEXT_COLUMNS = ("query", "record", "strand", "file")
_DECIMALS = {"score": 4, "start_seconds": 5}


def lines(results: Results, style: str) -> Iterator[str]:
    """The output's lines. Every style but JSON gives one line for each hit."""
    columns, rows = _columns(results[0][1]), _rows(results)
    if style == "json":
        reasons = dict.fromkeys(hits.reason for _, hits in results if hits.reason)
        answer = {
            "hits": [{column: row[column] for column in columns} for row in rows],
            "verified": all(hits.verified for _, hits in results),
            "complete": all(hits.complete for _, hits in results),
            "reason": " ".join(reasons),
        }
        yield json.dumps(answer, indent=1)
    elif style == "bed":
        for row in rows:
            names = _as_text(row["record"]), _as_text(row["query"])
            place, score = f"{max(row['start'], 0)}\t{row['end']}", round(1000 * row["score"])
            yield f"{names[0]}\t{place}\t{names[1]}\t{score}\t{row['strand'] or '.'}"
    elif style == "tsv":
        yield "\t".join(columns)
        for row in rows:
            row |= {column: _as_text(row[column]) for column in ("query", "record", "file")}
            yield "\t".join(_cell(column, row[column]) for column in columns)
    elif cells := [[_cell(column, row[column]) or "?" for column in columns] for row in rows]:
        widths = [max(map(len, column)) for column in zip(columns, *cells, strict=True)]
        for line in (columns, *cells):
            yield "  ".join(
                cell.ljust(width) if column in _TEXT_COLUMNS else cell.rjust(width)
                for column, cell, width in zip(columns, line, widths, strict=True)
            ).rstrip()


def _columns(hits: Hits) -> list[str]:
    optional = {
        "mismatches": hits.mismatches,
        "strand": hits.strands,
        "start_seconds": hits.seconds,
        "file": hits.strands,  # Other records are named after their files already.
    }
    present = [name for name, column in optional.items() if column is not None]
    return ["query", "record", "start", "end", "score", *present]


def _rows(results: Results) -> Iterator[dict[str, Any]]:
    for name, hits in results:
        for hit in hits:
            yield {
                "query": name,
                "record": hit.record,
                "start": hit.position,
                "end": hit.end,
                "score": hit.score,
                "mismatches": None if hit.mismatches == -1 else hit.mismatches,
                "strand": hit.strand,
                "start_seconds": hit.seconds,
                "file": hit.file or "",
            }


def _cell(column: str, value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.{_DECIMALS[column]}f}" if column in _DECIMALS else printable(str(value))


def _as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula, and no parser for a quote or a comment."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@", '"', "#")) else name
