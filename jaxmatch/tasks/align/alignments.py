"""The table that `align` returns, and its rows."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmatch.engine.table import Table


class Alignment(NamedTuple):
    """One row of `Alignments`. A field that does not apply to the data is None."""

    record: str
    position: int
    end: int
    query_start: int
    query_end: int
    score: float
    edits: int | None
    strand: str | None
    speed: float
    frequency_offset: float | None
    seconds: float | None
    offset_seconds: float | None
    record_length: int
    file: str | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Alignments(Table[Alignment]):
    """The stretches that a query shares with the data, as columns of shape `(rows,)`.

    They are sorted by record and position. It has a length, and iterating or indexing it gives
    rows whose fields are the columns' names in the singular.

    Attributes:
        records: The records' names, as `str` objects.
        positions: int64: where each stretch begins in its record.
        ends: int64: one past where it ends there.
        query_starts: int64: where it begins in the query as given, in the query's own samples.
        query_ends: int64: one past where it ends there.
        scores: float64. Symbols and DNA: the share of the alignment's columns that agree. Vectors
            and spectrograms: the mean cosine. Signals and audio: the correlation of the whitened
            streams. In an unverified row, it is the sketch's estimate.
        edits: int64 for symbols and DNA: the edit distance of the two stretches, or -1 where
            unverified. Otherwise None.
        strands: "+" or "-" for DNA, whose positions are on the forward strand; otherwise None.
        speeds: float64: the stretch's duration in the record over its duration in the query.
        frequency_offsets: float64 for complex signals: how far the copy lies above the query, in
            cycles a sample. Otherwise None.
        seconds: float64: the positions in seconds, or NaN for a record with no sample rate. None
            if no record has one.
        offset_seconds: float64: the time in the record at which the query's first sample would
            lie, which may be negative. It is NaN or None wherever `seconds` is.
        record_lengths: int64, in the records' own samples.
        files: The absolute path of each record's file, as a `str`, or None for an array.
        query_length: In the query's own samples.
        verified: Whether every row was compared with the data itself.
        complete: Whether every block was probed, through the sketch or by a dense scan.
        reason: Why blocks were scanned densely or left unanswered, and the remedy; else empty.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> data = np.random.default_rng(0).bytes(100_000)
        >>> found = jm.align(data, data[5000:6000] + data[6003:7000])
        >>> len(found), found[0].position, found[0].end, found.edits.tolist()
        (1, 5000, 7000, [3])
    """

    records: np.ndarray
    positions: np.ndarray
    ends: np.ndarray
    query_starts: np.ndarray
    query_ends: np.ndarray
    scores: np.ndarray
    edits: np.ndarray | None
    strands: np.ndarray | None
    speeds: np.ndarray
    frequency_offsets: np.ndarray | None
    seconds: np.ndarray | None
    offset_seconds: np.ndarray | None
    record_lengths: np.ndarray
    files: np.ndarray
    query_length: int
    verified: bool
    complete: bool
    reason: str
    _record_numbers: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0, np.int64))

    _row_type = Alignment
    _row_noun = "row"
