"""Extended chains, in stream samples, become rows in the query's and record's own samples."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.index.sources import Entry
from jaxmatch.kinds.aligner import Aligner
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics.alignment import Run
from jaxmatch.tasks.align.alignments import Alignment, Alignments
from jaxmatch.tasks.align.extended_chains import ExtendedChain, line_of

_RIGID_DRIFT = 0.1
"""Samples of drift over a whole alignment, below which its speed is given as exactly 1. So little
is the fit's error, and an unaltered copy should not show it."""

_DTYPES = ("O", "i8", "i8", "i8", "i8", "f8", "i8", "U1", "f8", "f8", "f8", "f8", "i8", "O")
"""The column dtype of each field of `Alignment`, in order."""


class RankedAlignment(NamedTuple):
    """An alignment, with its record's number in the index and the evidence for it."""

    alignment: Alignment
    record: int
    evidence: float


def measure(
    chain: ExtendedChain,
    strand: str,
    entry: Entry,
    bounds: tuple[int, int],
    encoder: Encoder,
    aligner: Aligner,
) -> Alignment | None:
    """The part of a chain that lies within a range of its record's own samples, if any does."""
    scale = encoder.samples_per_step(entry.sample_rate)
    length = encoder.stream_length(entry.length, entry.sample_rate)
    low, high = max(round(bounds[0] / scale), 0), min(round(bounds[1] / scale), length)
    moved = (run._replace(start=run.start - low) for run in chain.runs)
    inside = (run.within(aligner.length, high - low) for run in moved)
    runs = [run._replace(start=run.start + low) for run in inside if run.length > 0]
    if not runs:
        return None
    if chain.comparison is None:
        score, edits = min(max(_mean(runs, "score"), -1.0), 1.0), -1
    else:
        runs, score, edits = chain.comparison.finish(runs, (low, high))

    first, stop = runs[0].query_start, runs[-1].query_end
    line = line_of(runs)[0] if aligner.traits.is_linear else runs[0]
    speed = line.speed if aligner.traits.is_linear else (runs[-1].end - line.start) / (stop - first)
    if abs(speed - 1) * (stop - first) < _RIGID_DRIFT:
        speed = 1.0
    query_scale = encoder.samples_per_step(aligner.sample_rate)
    # A stream's length is rounded, so its end stands for the query's own.
    own_stop = aligner.own_length if stop == aligner.length else round(stop * query_scale)
    span = round(first * query_scale), own_stop
    if strand == "-":
        span = aligner.own_length - span[1], aligner.own_length - span[0]
    position = max(round(runs[0].start * scale), bounds[0], 0)
    end = min(round(runs[-1].at(own_stop / query_scale) * scale), bounds[1], entry.length)
    rate = entry.sample_rate or math.nan
    return Alignment(
        entry.name,
        position,
        end,
        *span,
        score=score,
        edits=edits,
        strand=strand,
        speed=speed,
        frequency_offset=_mean(runs, "frequency_offset"),
        seconds=position / rate,
        offset_seconds=(line.start - speed * first) * scale / rate,
        record_length=entry.length,
        file=str(entry.file.path) if entry.file else None,
    )


def tabulate(
    rows: list[RankedAlignment], top_k: int | None, encoder: Encoder, is_timed: bool, **summary: Any
) -> Alignments:
    """The `top_k` rows with the most evidence, in order. `summary` is the rest of `Alignments`."""
    rows = sorted(rows, key=lambda row: -row.evidence)[:top_k]
    rows.sort(key=lambda row: (row.record, row.alignment[1:5]))
    applies = {
        "edits": "edits" in encoder.kind.columns,
        "strand": "strand" in encoder.kind.columns,
        "frequency_offset": encoder.is_complex,
        "seconds": is_timed,
        "offset_seconds": is_timed,
    }
    columns: list[Any] = [
        np.array([row.alignment[place] for row in rows], dtype) if applies.get(name, True) else None
        for place, (name, dtype) in enumerate(zip(Alignment._fields, _DTYPES, strict=True))
    ]
    numbers = np.array([row.record for row in rows], np.int64)
    return Alignments(*columns, **summary, _record_numbers=numbers)  # type: ignore[misc]


def _mean(runs: list[Run], field: str) -> float:
    values = [getattr(run, field) for run in runs]
    return float(np.average(values, weights=[run.length for run in runs]))
