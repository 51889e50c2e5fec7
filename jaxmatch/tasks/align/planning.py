"""For records that have no index: how long the pieces are, and whether a sketch would pay."""

import math

from jaxmatch.backend.devices import Devices
from jaxmatch.data.query import Query
from jaxmatch.engine.options import Options
from jaxmatch.index.build import sketch_segment
from jaxmatch.index.planning import plan_segment, runs_of_one_sort
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import MAX_QUERY_LENGTH, Settings, make_settings
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind

_WORK_A_SQUARED_PIECE = 2**22
"""The cap on query length times data length over the square of a piece's, to which the time to
probe is proportional. Pieces grow to keep to it, and so short copies are missed sooner."""

_SCANNED_UP_TO = 2**26
"""Scanning this many samples times probes takes less time than compiling the bank."""

_LEAST_USEFUL_GAIN = 2
"""Samples for each complex coefficient, below which a sketch holds more numbers than real data."""


def piece_length(kind: Kind, query: Query, entries: list[Entry], options: Options) -> int:
    """The `query_length` to plan for. It is rounded, so that similar queries share a sketch."""
    aligner, encoder, length = kind.aligner, kind.encoder(), _stream_length(kind, query)
    data = sum(encoder.stream_length(entry.length, entry.sample_rate) for entry in entries)
    wanted = min(aligner.usual_piece, max(length // aligner.fewest_pieces, 2 * aligner.shortest))
    wanted = min(max(wanted, math.isqrt(length * data // _WORK_A_SQUARED_PIECE)), length)
    if options.min_length:
        rate = query.sample_rate or entries[0].sample_rate
        least = encoder.stream_length(options.min_length.samples(rate), rate)
        if least // 2 <= wanted:
            return max(least // 2, aligner.shortest)
    if wanted == aligner.usual_piece:
        return wanted
    return min(max(1 << max(wanted.bit_length() - 1, 0), aligner.shortest), MAX_QUERY_LENGTH)


def segments_for(
    kind: Kind,
    queries: list[Query],
    entries: list[Entry],
    length: int,
    devices: Devices,
    options: Options,
    ranges: tuple[float | None, float],
) -> tuple[Settings, list[Segment]]:
    """The records as segments for pieces of this length, sketched unless a scan is quicker."""
    aligner = kind.aligner
    settings = make_settings(kind.name, length, aligner.usual_threshold, {})
    segments = [
        plan_segment(run, settings, devices) for run in runs_of_one_sort(entries, kind.encoder)
    ]
    segment = max(segments, key=lambda segment: segment.encoder.dtype.kind == "c")
    speed, frequency = aligner.checked_ranges(segment.encoder, *ranges)
    piece = segment.plan.query_length
    variants = (
        len(aligner.strands)
        * (1 + speed * piece / segment.encoder.channels / 8)
        * (1 + 4 * frequency * piece)
    )
    pieces = sum(max(_stream_length(kind, query) / length, 1) for query in queries)
    is_small = sum(len(each.stream) for each in segments) * pieces * variants <= _SCANNED_UP_TO
    is_scanned = options.scan or is_small or segment.plan.sample_gain < _LEAST_USEFUL_GAIN
    if is_scanned and options.verify:
        return settings, segments
    return settings, [sketch_segment(each, devices) for each in segments]


def _stream_length(kind: Kind, query: Query) -> int:
    """A query's length in the units of `query_length`."""
    return kind.encoder().stream_length(len(query.data), query.sample_rate)
