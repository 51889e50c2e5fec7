"""Turn extended chains into the rows of `align`'s result, and those into a table.

An extended chain is a list of runs, the gapless parts of one alignment. It counts stream samples,
on one strand of the query. A row counts the query's and the record's own samples, which differ from
those where the data was resampled, framed or interleaved, and refers to the query as it was given.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.index.sources import Entry
from jaxmatch.kinds.aligner import Aligner
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics.alignment import Run
from jaxmatch.tasks.align.alignments import Alignment, Alignments
from jaxmatch.tasks.align.extended_chains import ExtendedChain, line_of

_MIN_DRIFT_SAMPLES = 0.1
"""Samples of drift over a whole alignment, below which its speed is given as exactly 1. So little
is the fit's error, and an unaltered copy should not show it."""

_DTYPES = ("O", "i8", "i8", "i8", "i8", "f8", "i8", "U1", "f8", "f8", "f8", "f8", "i8", "O")
"""The column dtype of each field of `Alignment`, in order."""


class RankedAlignment(NamedTuple):
    """An alignment, with its record's number in the index and its log-likelihood ratio."""

    alignment: Alignment
    record: int
    evidence: float


def to_alignment(
    chain: ExtendedChain,
    strand: str,
    entry: Entry,
    bounds: tuple[int, int],
    encoder: Encoder,
    aligner: Aligner,
) -> Alignment | None:
    """Return the row for the part of a chain that lies within `bounds`, or None if no part does.

    `bounds` is a half-open range of the own samples of the record, `entry`. It may overhang it.
    """
    record_scale = encoder.samples_per_step(entry.sample_rate)
    low = max(round(bounds[0] / record_scale), 0)
    high = min(
        round(bounds[1] / record_scale), encoder.stream_length(entry.length, entry.sample_rate)
    )
    runs = _clipped(chain.runs, aligner.length, low, high)
    if not runs:
        return None
    if chain.comparison is None:  # It is unverified, so the sketch's estimate is all there is.
        score = min(max(_mean_by_length(runs, "score"), -1.0), 1.0)
        edits = -1
    else:
        runs, score, edits = chain.comparison.finish(runs, (low, high))
    line_start, speed = _start_and_speed(runs, aligner.traits.is_linear)

    first, stop = runs[0].query_start, runs[-1].query_end
    query_scale = encoder.samples_per_step(aligner.sample_rate)
    # A stream's length is rounded, so its end stands for the query's own.
    own_stop = aligner.own_length if stop == aligner.length else round(stop * query_scale)
    query_span = round(first * query_scale), own_stop
    if strand == "-":
        query_span = aligner.own_length - query_span[1], aligner.own_length - query_span[0]
    position = max(round(runs[0].start * record_scale), bounds[0], 0)
    end = min(round(runs[-1].at(own_stop / query_scale) * record_scale), bounds[1], entry.length)
    rate = entry.sample_rate or math.nan
    return Alignment(
        entry.name,
        position,
        end,
        *query_span,
        score=score,
        edits=edits,
        strand=strand,
        speed=speed,
        frequency_offset=_mean_by_length(runs, "frequency_offset"),
        seconds=position / rate,
        offset_seconds=(line_start - speed * first) * record_scale / rate,
        record_length=entry.length,
        file=str(entry.file.path) if entry.file else None,
    )


def tabulate(
    rows: list[RankedAlignment], top_k: int | None, encoder: Encoder, is_timed: bool, **summary: Any
) -> Alignments:
    """Return a table of the `top_k` rows with the most evidence, sorted by record and position.

    A column that does not apply to the data is None. `is_timed` says whether any record has a
    sample rate, and `summary` has the fields of `Alignments` that are not columns.
    """
    rows = sorted(rows, key=lambda row: -row.evidence)[:top_k]
    # Fields 1 to 4 are the range in the record, and then the range in the query.
    rows.sort(key=lambda row: (row.record, row.alignment[1:5]))
    applies = {
        "edits": "edits" in encoder.kind.columns,
        "strand": "strand" in encoder.kind.columns,
        "frequency_offset": encoder.is_complex,
        "seconds": is_timed,
        "offset_seconds": is_timed,
    }
    columns: list[Any] = [
        np.array([row.alignment[field] for row in rows], dtype) if applies.get(name, True) else None
        for field, (name, dtype) in enumerate(zip(Alignment._fields, _DTYPES, strict=True))
    ]
    numbers = np.array([row.record for row in rows], np.int64)
    return Alignments(*columns, **summary, _record_numbers=numbers)  # type: ignore[misc]


def _clipped(runs: list[Run], query_length: int, low: int, high: int) -> list[Run]:
    """Return the parts of the runs that lie in the query, and in `[low, high)` of the record."""
    # `Run.within` takes the record to begin at 0, so the runs are shifted there and back.
    shifted = (run._replace(start=run.start - low) for run in runs)
    inside = (run.within(query_length, high - low) for run in shifted)
    return [run._replace(start=run.start + low) for run in inside if run.length > 0]


def _start_and_speed(runs: list[Run], is_linear: bool) -> tuple[float, float]:
    """Return where a line through the runs begins in the record, and its slope.

    If `is_linear` the line is fitted to them. Otherwise it joins their two outer ends.
    """
    query_length = runs[-1].query_end - runs[0].query_start
    if is_linear:
        line, _ = line_of(runs)
        start, speed = line.start, line.speed
    else:
        start = runs[0].start
        speed = (runs[-1].end - start) / query_length
    if abs(speed - 1) * query_length < _MIN_DRIFT_SAMPLES:
        speed = 1.0
    return start, speed


def _mean_by_length(runs: list[Run], field: str) -> float:
    """Return the mean of one field of the runs, weighted by their lengths."""
    values = [getattr(run, field) for run in runs]
    return float(np.average(values, weights=[run.length for run in runs]))
