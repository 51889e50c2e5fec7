"""Planning for records that have no index: how long the pieces are, and whether to make a sketch.

A query is cut into pieces, each of which is correlated with the data. The number of pieces and the
size of the sketch both fall in proportion as the pieces grow, so the time to probe goes as

    query length * data length / piece length^2

But longer pieces miss short copies. Lengths here are in the units of an index's `query_length`.
"""

import math

from jaxmatch.backend.devices import Devices
from jaxmatch.data.query import Query
from jaxmatch.engine import costs
from jaxmatch.engine.options import Options
from jaxmatch.engine.temporary import TemporaryIndex
from jaxmatch.index.settings import MAX_QUERY_LENGTH, make_settings
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind

_MAX_PROBING_WORK = 2**22
"""The cap on `query length * data length / piece length^2`. Pieces grow to keep within it."""

_MIN_SAMPLE_GAIN = 2
"""Samples for each complex coefficient, below which a sketch holds more numbers than real data."""


def piece_length(kind: Kind, query: Query, entries: list[Entry], options: Options) -> int:
    """Return the length of the query's pieces, which is the `query_length` to plan for.

    It is the kind's default, lowered for a short query and raised for a large job. Unless
    `min_length` sets it, any other length is rounded, so that like queries share a sketch.
    """
    defaults = kind.defaults.align
    in_units = kind.takes.in_units
    shortest = defaults.min_elements
    query_length = in_units(len(query.data), query.sample_rate)
    data_length = sum(in_units(entry.length, entry.sample_rate) for entry in entries)
    wanted = min(defaults.piece_length, max(query_length // defaults.min_pieces, 2 * shortest))
    shortest_affordable = math.isqrt(query_length * data_length // _MAX_PROBING_WORK)
    wanted = min(max(wanted, shortest_affordable), query_length)
    if options.min_length:
        rate = query.sample_rate or entries[0].sample_rate
        # Any stretch of `min_length` holds a whole piece of half that length.
        needed = in_units(options.min_length.samples(rate), rate) // 2
        if needed <= wanted:
            return max(needed, shortest)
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
    """Return the records as a temporary index, for pieces of this length.

    It has a sketch if that is quicker than scanning the data, or if the data is not to be verified.
    `ranges` is the caller's `(max_speed_change, max_frequency_offset)`.
    """
    settings = make_settings(kind.name, length, kind.defaults.align.threshold, {})
    index = TemporaryIndex.planned(entries, settings, devices)

    # A complex segment has the most variants to try, since it alone has frequency offsets.
    segment = max(index.segments, key=lambda segment: segment.encoder.is_complex)
    max_speed_change, max_offset = segment.encoder.checked_ranges(*ranges)
    piece_samples = segment.plan.query_length
    # These are rough counts of the speeds and frequency offsets that `probes.trials` will choose.
    speed_count = 1 + max_speed_change * piece_samples / segment.encoder.metric.channels / 8
    offset_count = 1 + 4 * max_offset * piece_samples
    variants = len(kind.front_end.strands) * speed_count * offset_count
    query_lengths = (kind.takes.in_units(len(query.data), query.sample_rate) for query in queries)
    probes = variants * sum(max(query_length / length, 1) for query_length in query_lengths)
    samples = sum(len(each.stream) for each in index.segments)
    sketch_pays = (
        costs.repays_compiling(samples * probes * costs.ALIGN_SAVING_PER_SAMPLE)
        and segment.plan.sample_gain >= _MIN_SAMPLE_GAIN
    )
    if not options.verify or (sketch_pays and not options.scan):
        return index.sketched(for_search=False)
    return index
