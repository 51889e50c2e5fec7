"""What a search returns."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmatch.engine.table import Table


class Hit(NamedTuple):
    """One row of `Hits`. A field that does not apply to the kind of data is None."""

    record: str
    position: int
    end: int
    score: float
    mismatches: int | None
    strand: str | None
    seconds: float | None
    file: str | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hits(Table[Hit]):
    """The matches of one query, as columns of shape `(hits,)` sorted by record and position.

    It has a length, and iterating or indexing it gives rows with the fields `record`, `position`,
    `end`, `score`, `mismatches`, `strand`, `seconds` and `file`.

    Attributes:
        records: The records' names, as `str` objects.
        positions: int64, from 0 within the record. Negative if an audio clip overhangs the start.
        ends: int64, one past each match's last position.
        scores: float64. Verified: the share of symbols that agree, the Pearson correlation (its
            magnitude, for audio and complex data), or the mean cosine of rows. Unverified: the
            sketch's estimate of that cosine, or of the correlation between the whitened streams.
        mismatches: int64 for symbols and DNA, -1 where unverified; otherwise None.
        strands: "+" or "-" for DNA, whose positions are on the forward strand; otherwise None.
        seconds: float64, the positions in seconds, for audio and for signals that have a sample
            rate; otherwise None. NaN in a record that has none.
        end_seconds: The same for `ends`.
        times: datetime64[ns] in UTC, where records state when they start; otherwise None.
        files: The absolute path of each record's file, as a `str`, or None for an array.
        verified: Whether every hit was compared with the data itself.
        complete: Whether every block was answered, by the sketch, a fold or a dense scan.
        reason: Why blocks were scanned densely or left unanswered, and the remedy; else empty.
        dense_fraction: The share of the blocks that were scanned densely.

    Example:
        >>> import jaxmatch as jm
        >>> hits = jm.find("to be or not to be", "to be")
        >>> hits.positions.tolist(), hits.complete, hits[1].end
        ([0, 13], True, 18)
    """

    records: np.ndarray
    positions: np.ndarray
    ends: np.ndarray
    scores: np.ndarray
    mismatches: np.ndarray | None
    strands: np.ndarray | None
    seconds: np.ndarray | None
    files: np.ndarray
    verified: bool
    complete: bool
    reason: str
    dense_fraction: float
    _record_numbers: np.ndarray
    end_seconds: np.ndarray | None = None
    times: np.ndarray | None = None

    _row_type = Hit
    _row_noun = "hit"

    @staticmethod
    def _float_text(value: float) -> str:
        """Return a float as a printed row shows it: rounded to four decimals."""
        return repr(round(value, 4))
