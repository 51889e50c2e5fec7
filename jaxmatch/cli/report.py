"""The report of a command that searches: rows, then messages, a plot and the exit status."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxmatch.api.keywords import Answers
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
"""Each column of the output, in order, and the attribute of a result table that holds it."""

_NO_REPEATS = "no repeats; a lower --min-length or a looser threshold would find more"


def show(answers: Answers, arguments: argparse.Namespace) -> Exit:
    """Print the rows and any notes about them, draw the plot if asked, and return the status."""
    tables = answers.tables
    command = arguments.command
    rows = formats.Rows(_columns(answers), lambda: _rows(answers), tables, answers.has_namesakes)
    for line in formats.lines(rows, arguments.format):
        print(line)
    for notice in summarised(_reasons(answers, command)):
        say(str(notice))
    is_found = any(map(len, tables))
    if not is_found:
        say(_nothing_found_message(answers, command))
    elif not tables[0].verified:
        say(_unverified_message(command))
    if arguments.plot:
        _draw(Path(arguments.plot), answers, command)
    if not all(table.complete for table in tables):
        return Exit.INCOMPLETE
    return Exit.DONE if is_found else Exit.NOTHING_FOUND


def _reasons(answers: Answers, command: str) -> Iterator[Notice]:
    """Yield a notice for each query whose table gives a reason, such as why it is incomplete."""
    for name, table in zip(_query_names(answers), answers.tables, strict=True):
        # `find` has no index whose settings the user could improve.
        if table.reason and not (table.complete and command == "find"):
            lead = "note: " if table.complete else "incomplete: "
            yield Notice(with_flags(table.reason), subject=name, lead=lead)


def _nothing_found_message(answers: Answers, command: str) -> str:
    """Return the message for an empty answer, with what the user might try next."""
    if command == "repeats":
        return _NO_REPEATS
    if command == "align":
        return "; ".join(["no stretch of the query was found", *answers.remedy])
    flag = "min-score" if answers.tables[0].mismatches is None else "mismatch-rate"
    return (
        f"no hits at --{flag} {answers.queries[0].threshold:g} for the whole query; "
        "`jaxmatch align` looks for altered or partial copies"
    )


def _unverified_message(command: str) -> str:
    """Return the caveat for results that were not checked against the data."""
    template = "note: {} come from the sketch and are not all verified; {}"
    if command == "align":
        return template.format("rows", "they end where pieces do")
    return template.format("hits", "their scores are estimates")


def _draw(path: Path, answers: Answers, command: str) -> None:
    """Write the command's own kind of plot."""
    from jaxmatch.cli import align_plot, plot, repeats_plot  # They need matplotlib, an extra.

    if command == "repeats":
        repeats_plot.draw(path, answers)
    elif command == "align":
        align_plot.draw(path, answers)
    else:
        plot.draw(path, answers)


def _query_names(answers: Answers) -> list[str]:
    """Return the name of each table's query. `repeats` has one table and no query, so gets ""."""
    return [query.name for query in answers.queries] or [""]


def _columns(answers: Answers) -> list[str]:
    """Return the columns to print: those for which any table has values."""

    def is_present(attribute: str) -> bool:
        return any(getattr(table, attribute, None) is not None for table in answers.tables)

    # Only DNA, which has strands, needs its file shown. Other records are named after theirs.
    deciding_attribute = _COLUMNS | {"file": "strands"}
    present = [column for column in _COLUMNS if is_present(deciding_attribute[column])]
    return ["query", *present] if answers.queries else present


def _rows(answers: Answers) -> Iterator[formats.Row]:
    """Yield every row of every table, with all columns and the lengths that BED and PAF need."""
    named_tables = zip(_query_names(answers), answers.tables, strict=True)
    for number, (query, table) in enumerate(named_tables):
        columns = {name: getattr(table, attribute, None) for name, attribute in _COLUMNS.items()}
        present = {name: column for name, column in columns.items() if column is not None}
        defaults = dict.fromkeys(columns) | {"query": query}
        defaults["query_length"] = getattr(table, "query_length", None)
        for row in range(len(table)):
            cells = {name: _cell(name, column, row) for name, column in present.items()}
            yield defaults | cells | {"record_length": answers.record(number, row).length}


def _cell(name: str, column: Any, row: int) -> Any:
    """Return one value of a NumPy column as a plain Python value, or None if it is unknown."""
    if name == "time":
        return formats.time_text(column[row])
    value = column.item(row)
    if name == "file":
        return value or ""
    if name in ("mismatches", "edits") and value == -1:  # The row was not verified.
        return None
    if name.endswith("seconds") and math.isnan(value):
        return None
    return value
