"""Planning a segment: fit an encoder to its records, cut it into blocks, and size their sketch."""

import dataclasses
import itertools
import math
import uuid
from collections.abc import Iterator

import numpy as np

from jaxmatch.backend.devices import Devices
from jaxmatch.core.plan import Plan, flat_plan
from jaxmatch.core.planner import make_plan, with_screening_stage
from jaxmatch.data.sources import read
from jaxmatch.index.segment import Segment, Stream
from jaxmatch.index.settings import Layout, Settings
from jaxmatch.index.sources import Entry
from jaxmatch.kinds.encoder import NOMINAL_RATE, Encoder
from jaxmatch.metrics.pearson.samples import channels_of, check_same_channels

_SAMPLES = 16
"""About how many stretches of the data an encoder is fitted to. More represent varied data better,
and each costs a read."""

_LONGEST_SAMPLE = 2**14
"""Samples in the longest stretch, which bounds what planning reads for a long query."""

_MOST_VALUES = 2**20
"""The same bound over all channels, for rows that are wider than a signal's."""

_SHORTEST_SAMPLE = 256
"""Samples in the shortest stretch, since a shorter one says little of the data's spectrum."""


def runs_of_one_sort(entries: list[Entry], encoder_type: type[Encoder]) -> list[list[Entry]]:
    """The records in order, cut wherever text meets bytes, or real samples meet complex ones.

    Each run gets a segment of its own, so that every record is searched as it would be alone.
    """
    if encoder_type.keeps_channels:
        check_same_channels(entries)
    return [list(run) for _, run in itertools.groupby(entries, encoder_type.sort_of)]


def plan_segment(
    entries: list[Entry], settings: Settings, devices: Devices, share: float = 1.0
) -> Segment:
    """A segment for these records, with everything but its sketch.

    If they are only a `share` of a build, its blocks are as long as the whole build's would be.
    """
    encoder = settings.encoder_type()
    samples = samples_of(Stream(entries, encoder), encoder, settings.query_length, devices)
    encoder, score = encoder.fit(entries, samples, settings.query_length, settings.threshold)
    # Each host has seen only its own blocks, so all take the first one's choice.
    fields, score, name = devices.gather([dataclasses.asdict(encoder), score, uuid.uuid4().hex])[0]
    encoder = type(encoder)(**fields)
    stream = Stream(entries, encoder)
    query_length = max(encoder.stream_length(settings.query_length, NOMINAL_RATE), encoder.channels)
    layout = Layout.choose(int(len(stream) / share), query_length, encoder)
    layout = layout._replace(stream_length=len(stream))
    plan = plan_for(layout, query_length, settings, encoder, score)
    first_block = devices.held(layout.blocks).start
    return Segment(name, stream, encoder, layout, plan, None, first_block)


def plan_for(
    layout: Layout, query_length: int, settings: Settings, encoder: Encoder, score: float
) -> Plan:
    """The plan of each block, for queries of this many stream samples and a fitted score."""
    gain, width = settings.sample_gain, encoder.row_width
    plan = make_plan(
        layout.block_length // width,
        query_length // width,
        min_score=score * encoder.headroom if gain is None else score,
        miss_rate=settings.miss_rate,
        sample_gain=None if gain is None else gain * layout.block_length / layout.hop,
        seed=settings.seed,
        stages=settings.stages,
        branches=settings.branches,
        geometry=settings.geometry,
        channels=width,
    )
    shape = gain, settings.stages, settings.branches, settings.geometry
    if encoder.has_screening_stage and shape == (None, None, None, "smooth"):
        plan = with_screening_stage(plan, settings.seed, encoder.decimation)
    return flat_plan(plan)


def samples_of(
    stream: Stream, encoder: Encoder, query_length: int, devices: Devices
) -> Iterator[Entry]:
    """Query-sized stretches of raw data from all over this process's blocks, read on demand."""
    layout = Layout.choose(len(stream), query_length, encoder)
    held = devices.held(layout.blocks)
    size = min(max(query_length, _SHORTEST_SAMPLE), _LONGEST_SAMPLE)
    if encoder.keeps_channels:
        size = min(size, _MOST_VALUES * encoder.channels // channels_of(stream.entries[0].data))
    start, stop = held.start * layout.hop, min(held.stop * layout.hop, len(stream))
    for first in range(start, stop, max(size, (stop - start) // _SAMPLES)):
        # A short stretch at the end would look less white than the data is.
        spans = list(stream.spans(max(min(first, stop - size), start), min(first + size, stop)))
        rate = spans[0][0].sample_rate
        scale = encoder.samples_per_step(rate)
        # Recordings differ in rate and channels, so a stretch of audio stays within one.
        parts = [
            read(entry.data, int(low * scale), min(math.ceil(high * scale), entry.length))
            for entry, low, high in (spans[:1] if encoder.needs_rate else spans)
        ]
        if any(part.ndim > 1 for part in parts):
            parts = [part[:, None] if part.ndim == 1 else part for part in parts]
        yield Entry("", sum(map(len, parts)), rate, array=np.concatenate(parts))
