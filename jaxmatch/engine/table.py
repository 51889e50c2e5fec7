"""What `Hits`, `Alignments` and `Repeats` share: each is a table of rows, kept as columns."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from jaxmatch.data.query import Query
from jaxmatch.errors import InputError, errors_named_after
from jaxmatch.index.sources import Entry
from jaxmatch.notices import AnswerWarning, warn

RowType = TypeVar("RowType", bound=tuple[Any, ...])

_ROWS_SHOWN = 10
"""Rows that `repr` prints, so that a table of millions fits on a screen."""


class Table(Generic[RowType]):
    """A subclass is a dataclass whose first fields are the columns of its row type, in order."""

    _row_type: ClassVar[Any]
    _row_noun: ClassVar[str]

    positions: np.ndarray
    verified: bool
    complete: bool
    reason: str
    _record_numbers: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, row: int) -> RowType:
        columns = self._columns().values()
        return self._row_type._make(None if c is None else c.item(row) for c in columns)

    def __iter__(self) -> Iterator[RowType]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        """Show the count of rows, what the answer promises, the first rows, and any reason."""
        count = f"{len(self):,} {self._row_noun}{'' if len(self) == 1 else 's'}"
        checked = "verified" if self.verified else "unverified"
        whole = "complete" if self.complete else "INCOMPLETE"
        lines = [f"{type(self).__name__}({count}, {checked}, {whole})"]
        for row in range(min(len(self), _ROWS_SHOWN)):
            cells = (
                f"{name}={self._float_text(value) if isinstance(value, float) else repr(value)}"
                for name, value in zip(self._row_type._fields, self[row], strict=True)
                if value is not None and name not in ("file", "record_length")
            )
            lines.append(" ".join(cells))
        if len(self) > _ROWS_SHOWN:
            lines.append(f"... and {len(self) - _ROWS_SHOWN:,} more")
        return "\n  ".join([*lines, self.reason] if self.reason else lines)

    @staticmethod
    def _float_text(value: float) -> str:
        return f"{value:.8g}"

    def _columns(self) -> dict[str, np.ndarray | None]:
        """Return each field's column, which is None if the field does not apply to the data."""
        return dict(zip(self._row_type._fields, vars(self).values(), strict=False))


@dataclasses.dataclass(frozen=True)
class Answers:
    """The tables for all the queries of a call, with what it takes to report and draw them.

    Attributes:
        queries: In the caller's order.
        tables: The `Hits` or `Alignments` of each query.
        entries: The records of the index, which the tables' record numbers count.
        overlay: For a query, a record and a hit in it, the two as `(m,)` arrays to draw over each
            other; or None, if that data is not available.
        remedy: What a user of the command might try, if there is no row.
    """

    queries: list[Query]
    tables: list[Any]
    entries: list[Entry]
    overlay: Callable[..., tuple[np.ndarray, np.ndarray] | None] | None = None
    remedy: Sequence[str] = ()

    @functools.cached_property
    def has_namesakes(self) -> bool:
        """Whether records in different files have the same name."""
        places = {(e.name, e.file and e.file.path) for e in self.entries if not e.removed}
        return len({name for name, _ in places}) < len(places)

    def record(self, query: int, row: int) -> Entry:
        """Return the record that a row of a query's table lies in."""
        return self.entries[self.tables[query]._record_numbers[row]]


def with_failures_left_out(
    queries: Sequence[Query], outcomes: Sequence[Any], empty_table: Callable[[str], Any]
) -> list[Any]:
    """Return a table for each query, from its outcome: a table, or the InputError that it met.

    One that failed gets a warning and `empty_table(reason)`. If all did, the first error is raised.
    """
    if outcomes and all(isinstance(outcome, InputError) for outcome in outcomes):
        with errors_named_after(queries[0].name):
            raise outcomes[0]
    tables = []
    for query, outcome in zip(queries, outcomes, strict=True):
        if isinstance(outcome, InputError):
            warn(str(outcome), query.name, "left out ", AnswerWarning)
            outcome = empty_table(f"It was left out: {outcome}.")
        tables.append(outcome)
    return tables
