"""Planning a segment: fit an encoder to its records, cut it into blocks, and size their sketch.

The encoder turns the records into one stream, and is fitted to a few short stretches of them.
Fitting also gives the score that a match should have in that stream. The plan, which says what
Fourier coefficients each block's sketch keeps, is sized to find a match of that score.
"""

import dataclasses
import itertools
import math
import uuid
from collections.abc import Iterator

import numpy as np

from jaxmatch.backend.devices import Devices
from jaxmatch.core.plan import Plan, flat_plan
from jaxmatch.core.planner import make_plan, with_screening_stage
from jaxmatch.data.sound import NOMINAL_RATE
from jaxmatch.data.sources import channels_of, check_same_channels, read
from jaxmatch.index.segment import Segment, Stream
from jaxmatch.index.settings import Layout, Settings
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind, kind_named
from jaxmatch.kinds.encoder import Encoder

_FITTED_STRETCHES = 16
"""About how many stretches of the data an encoder is fitted to. More represent varied data better,
and each costs a read."""

_MAX_STRETCH_SAMPLES = 2**14
"""Samples in the longest stretch, which bounds what planning reads for a long query."""

_MAX_STRETCH_VALUES = 2**20
"""Values in the longest stretch, over all channels. It bounds what is read of wide vectors."""

_MIN_STRETCH_SAMPLES = 256
"""Samples in the shortest stretch, since a shorter one says little of the data's spectrum."""


def split_by_sort(entries: list[Entry], kind: Kind) -> list[list[Entry]]:
    """Split the records, in order, wherever text meets bytes or real meets complex.

    Each group gets a segment of its own, so that every record is searched as it would be alone.
    Raises InputError if the records differ in channels, unless they are sound.
    """
    if kind.takes.max_channels and not kind.takes.is_sound:
        check_same_channels(channels_of(entry.data) for entry in entries)
    return [list(run) for _, run in itertools.groupby(entries, kind.sort_of)]


def plan_segment(
    entries: list[Entry], settings: Settings, devices: Devices, share: float = 1.0
) -> Segment:
    """Return a segment for these records, with everything but its sketch.

    If they are only the fraction `share` of a build, its blocks are as long as the whole build's
    would be. All hosts must call this together.
    """
    kind = kind_named(settings.kind)
    samples = samples_of(entries, kind, settings.query_length, devices)
    encoder, score = Encoder.fit(kind, entries, samples, settings.query_length, settings.threshold)

    # Each host has seen only its own blocks, so all take the first one's choice.
    choice = [dataclasses.asdict(encoder.metric), score, uuid.uuid4().hex]
    fields, score, name = devices.gather(choice)[0]
    metric = dataclasses.replace(encoder.metric, **fields)
    encoder = Encoder(kind, metric)

    stream = Stream(entries, encoder.stream_length)
    query_length = max(encoder.stream_length(settings.query_length, NOMINAL_RATE), metric.channels)
    layout = Layout.choose(int(len(stream) / share), query_length, metric.sizing, metric.channels)
    layout = layout._replace(stream_length=len(stream))
    plan = plan_for(layout, query_length, settings, encoder, score)
    first_block = devices.held(layout.blocks).start
    return Segment(name, stream, encoder, layout, plan, None, first_block)


def plan_for(
    layout: Layout, query_length: int, settings: Settings, encoder: Encoder, score: float
) -> Plan:
    """Return the plan of each block, for queries of `query_length` samples of the stream.

    `score` is a match's expected score, from `Encoder.fit`. The plan is sized for the share of it
    that is the metric's `headroom`, unless the settings fix the sketch's size with `sample_gain`.
    """
    gain = settings.sample_gain
    width = encoder.metric.row_width  # `make_plan` counts in vectors of this many samples.
    plan = make_plan(
        layout.block_length // width,
        query_length // width,
        min_score=score * encoder.metric.sizing.headroom if gain is None else score,
        miss_rate=settings.miss_rate,
        # Blocks overlap, so each needs a higher gain than the whole stream is to have.
        sample_gain=None if gain is None else gain * layout.block_length / layout.hop,
        seed=settings.seed,
        stages=settings.stages,
        branches=settings.branches,
        geometry=settings.geometry,
        channels=width,
    )
    # A screening stage changes the plan's size and shape, so not if the caller has chosen either.
    choices = (gain, settings.stages, settings.branches, settings.geometry)
    if encoder.metric.sizing.has_screening_stage and choices == (None, None, None, "smooth"):
        plan = with_screening_stage(plan, settings.seed, encoder.metric.decimation)
    return flat_plan(plan)


def samples_of(
    entries: list[Entry], kind: Kind, query_length: int, devices: Devices
) -> Iterator[Entry]:
    """Yield query-sized stretches of raw data, from all over this process's share of the records.

    No encoder has been fitted yet, so positions here are in the units of a query length.
    """
    stream = Stream(entries, kind.takes.in_units)
    layout = Layout.choose(len(stream), query_length, kind.metric.sizing, 1)
    held = devices.held(layout.blocks)
    start, stop = held.start * layout.hop, min(held.stop * layout.hop, len(stream))
    size = min(max(query_length, _MIN_STRETCH_SAMPLES), _MAX_STRETCH_SAMPLES)
    size = min(size, _MAX_STRETCH_VALUES // kind.takes.width(entries[0].data))
    for first in range(start, stop, max(size, (stop - start) // _FITTED_STRETCHES)):
        # The last stretch is moved back to be whole: a short one would look less white than it is.
        spans = list(stream.spans(max(min(first, stop - size), start), min(first + size, stop)))
        if kind.takes.is_sound:
            spans = spans[:1]  # Recordings differ in rate and channels, so they cannot be joined.
        rate = spans[0][0].sample_rate
        scale = kind.takes.samples_per_unit(rate)
        parts = [
            read(entry.data, int(low * scale), min(math.ceil(high * scale), entry.length))
            for entry, low, high in spans
        ]
        # One channel may be `(n,)` in one record and `(n, 1)` in the next.
        if any(part.ndim > 1 for part in parts):
            parts = [part[:, None] if part.ndim == 1 else part for part in parts]
        yield Entry("", sum(map(len, parts)), rate, array=np.concatenate(parts))
