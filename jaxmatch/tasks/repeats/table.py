"""The table that `repeats` returns, and its rows."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.engine.hits import Hits


class Occurrence(NamedTuple):
    """One row of `Repeats`: the fields of a `Hit`, and its group."""

    record: str
    position: int
    end: int
    score: float
    mismatches: None
    strand: str | None
    seconds: float | None
    file: str | None
    group: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Repeats(Hits):
    """Every occurrence of what repeats: `Hits`, sorted by group, and then by record and position.

    Its rows have the field `group` as well.

    Attributes:
        groups: int64: each occurrence's group. Group 0 is the one that covers the most samples.
        scores: The score that `find` gives a part of the occurrence against an earlier one. A
            group's first row has the best score in the group.
        strands: For DNA, "+" for an occurrence on the strand of its group's first row, else "-".
        mismatches: Always None, since occurrences may differ in length.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> verse, chorus, other = (rng.bytes(n) for n in (5000, 2000, 3000))
        >>> found = jm.repeats(chorus + verse + chorus + other, 1000)
        >>> [(row.group, round(row.position, -2), round(row.end, -2)) for row in found]
        [(0, 0, 2000), (0, 7000, 9000)]
    """

    groups: np.ndarray

    _row_type = Occurrence  # type: ignore[assignment]
    _row_noun = "occurrence"

    def __getitem__(self, row: int) -> Any:
        return super().__getitem__(row)

    def _columns(self) -> dict[str, np.ndarray | None]:
        return super()._columns() | {"group": self.groups}
