"""The report of a command that searches: rows, then messages, a plot and the exit status."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxmatch.api.opening_queries import Answers
from jaxmatch.cli import formats
from jaxmatch.cli.terminal import Exit, say
from jaxmatch.cli.wording import with_flags
from jaxmatch.notices import Notice, summarised

_COLUMNS = {
    "group": "groups",
    "record": "records",
    "start": "positions",
    "end": "ends",
    "query_start": "query_starts",
    "query_end": "query_ends",
    "score": "scores",
    "mismatches": "mismatches",
    "edits": "edits",
    "strand": "strands",
    "speed": "speeds",
    "frequency_offset": "frequency_offsets",
    "start_seconds": "seconds",
    "offset_seconds": "offset_seconds",
    "file": "files",
    "end_seconds": "end_seconds",
    "time": "times",
}
"""Each column of the output, in order, and where a table holds it."""

_NO_REPEATS = "no repeats; a lower --min-length or a looser threshold would find more"


def show(answers: Answers, arguments: argparse.Namespace) -> Exit:
    """Print all that the user is to know of these answers."""
    tables, is_align = answers.tables, arguments.command == "align"
    is_repeats = arguments.command == "repeats"
    rows = formats.Rows(_columns(answers), lambda: _rows(answers), tables, answers.has_namesakes)
    for line in formats.lines(rows, arguments.format):
        print(line)
    reasons = (
        Notice(with_flags(table.reason), name, "note: " if table.complete else "incomplete: ")
        for name, table in zip(_names(answers), tables, strict=True)
        # `find` has no index whose settings the user could improve.
        if table.reason and not (table.complete and arguments.command == "find")
    )
    for notice in summarised(reasons):
        say(str(notice))
    is_found = any(map(len, tables))
    if not is_found:
        say(_NO_REPEATS if is_repeats else _no_rows(answers) if is_align else _no_hits(answers))
    elif not tables[0].verified:
        noun, caveat = (
            ("rows", "they end where pieces do")
            if is_align
            else ("hits", "their scores are estimates")
        )
        say(f"note: {noun} come from the sketch and are not all verified; {caveat}")
    if arguments.plot:
        from jaxmatch.cli import align_plot, plot, repeats_plot

        (repeats_plot if is_repeats else align_plot if is_align else plot).draw(
            Path(arguments.plot), answers
        )
    if not all(table.complete for table in tables):
        return Exit.INCOMPLETE
    return Exit.DONE if is_found else Exit.NOTHING_FOUND


def _names(answers: Answers) -> list[str]:
    """Of each table's query. `repeats` has one table, and no query."""
    return [query.name for query in answers.queries] or [""]


def _no_hits(answers: Answers) -> str:
    flag = "min-score" if answers.tables[0].mismatches is None else "mismatch-rate"
    return (
        f"no hits at --{flag} {answers.queries[0].threshold:g} for the whole query; "
        "`jaxmatch align` looks for altered or partial copies"
    )


def _no_rows(answers: Answers) -> str:
    return "; ".join(["no stretch of the query was found", *answers.remedy])


def _columns(answers: Answers) -> list[str]:
    def is_present(attribute: str) -> bool:
        return any(getattr(table, attribute, None) is not None for table in answers.tables)

    # Only sequences need their file shown. Other records are named after theirs.
    deciding = _COLUMNS | {"file": "strands"}
    present = [column for column in _COLUMNS if is_present(deciding[column])]
    return ["query", *present] if answers.queries else present


def _rows(answers: Answers) -> Iterator[formats.Row]:
    for number, (query, table) in enumerate(zip(_names(answers), answers.tables, strict=True)):
        columns = {name: getattr(table, attribute, None) for name, attribute in _COLUMNS.items()}
        held = {name: column for name, column in columns.items() if column is not None}
        blank = dict.fromkeys(columns) | {"query": query}
        blank["query_length"] = getattr(table, "query_length", None)
        for row in range(len(table)):
            cells = {name: _cell(name, column, row) for name, column in held.items()}
            yield blank | cells | {"record_length": answers.record(number, row).length}


def _cell(name: str, column: Any, row: int) -> Any:
    """A plain value, or None for one that is unknown."""
    if name == "time":
        return formats.time_text(column[row])
    value = column.item(row)
    if name == "file":
        return value or ""
    is_unverified = name in ("mismatches", "edits") and value == -1
    return None if is_unverified or (name.endswith("seconds") and math.isnan(value)) else value
