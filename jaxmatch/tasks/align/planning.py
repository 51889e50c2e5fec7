"""For records that have no index: how long the pieces are, and whether a sketch would pay."""

import math

from jaxmatch.backend.devices import Devices
from jaxmatch.data.query import Query
from jaxmatch.engine import costs
from jaxmatch.engine.options import Options
from jaxmatch.engine.temporary import TemporaryIndex
from jaxmatch.index.settings import MAX_QUERY_LENGTH, make_settings
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind

_WORK_A_SQUARED_PIECE = 2**22
"""The cap on query length times data length over the square of a piece's, to which the time to
probe is proportional. Pieces grow to keep to it, and so short copies are missed sooner."""

_LEAST_USEFUL_GAIN = 2
"""Samples for each complex coefficient, below which a sketch holds more numbers than real data."""


def piece_length(kind: Kind, query: Query, entries: list[Entry], options: Options) -> int:
    """Return the `query_length` to plan for. It is rounded, so that like queries share a sketch."""
    defaults, in_units = kind.defaults.align, kind.takes.in_units
    shortest = defaults.min_elements
    length = in_units(len(query.data), query.sample_rate)
    data_length = sum(in_units(entry.length, entry.sample_rate) for entry in entries)
    wanted = min(defaults.piece_length, max(length // defaults.min_pieces, 2 * shortest))
    wanted = min(max(wanted, math.isqrt(length * data_length // _WORK_A_SQUARED_PIECE)), length)
    if options.min_length:
        rate = query.sample_rate or entries[0].sample_rate
        asked = in_units(options.min_length.samples(rate), rate) // 2
        if asked <= wanted:
            return max(asked, shortest)
    if wanted == defaults.piece_length:
        return wanted
    power_of_two = 1 << max(wanted.bit_length() - 1, 0)
    return min(max(power_of_two, shortest), MAX_QUERY_LENGTH)


def index_for(
    kind: Kind,
    queries: list[Query],
    entries: list[Entry],
    length: int,
    devices: Devices,
    options: Options,
    ranges: tuple[float | None, float],
) -> TemporaryIndex:
    """Return the records as an index for pieces of this length, sketched if that is quicker."""
    settings = make_settings(kind.name, length, kind.defaults.align.threshold, {})
    index = TemporaryIndex.planned(entries, settings, devices)

    # A complex segment has the most variants to try, since it alone has frequency offsets.
    segment = max(index.segments, key=lambda segment: segment.encoder.is_complex)
    speed, frequency = segment.encoder.checked_ranges(*ranges)
    piece = segment.plan.query_length
    speeds = 1 + speed * piece / segment.encoder.metric.channels / 8
    variants = len(kind.front_end.strands) * speeds * (1 + 4 * frequency * piece)
    lengths = (kind.takes.in_units(len(query.data), query.sample_rate) for query in queries)
    probes = variants * sum(max(own_length / length, 1) for own_length in lengths)
    samples = sum(len(each.stream) for each in index.segments)
    sketch_pays = (
        costs.repays_compiling(samples * probes * costs.ALIGN_SAVING_PER_SAMPLE)
        and segment.plan.sample_gain >= _LEAST_USEFUL_GAIN
    )
    if not options.verify or (sketch_pays and not options.scan):
        return index.sketched(for_search=False)
    return index
