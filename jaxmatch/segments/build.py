"""Building a segment: fit an encoder, plan, then encode and sketch one block at a time."""

import dataclasses
import math
import uuid
from collections.abc import Iterator

import jax
import numpy as np

from jaxmatch.core import quantize
from jaxmatch.core.plan import Plan
from jaxmatch.core.planner import make_plan
from jaxmatch.core.sketch import sketch
from jaxmatch.kinds import ENCODERS
from jaxmatch.kinds.base import NOMINAL_RATE, Encoder, read
from jaxmatch.progress import tracked
from jaxmatch.segments.lanes import Lanes, Round
from jaxmatch.segments.segment import Segment, Stream
from jaxmatch.segments.settings import Layout, Settings
from jaxmatch.segments.sources import Entry

_SAMPLES, _LONGEST_SAMPLE = 16, 2**14
_ALIGNMENT = 64


def plan_segment(entries: list[Entry], settings: Settings, lanes: Lanes) -> Segment:
    """A segment for these records, with everything but its sketch."""
    encoder = ENCODERS[settings.kind]()
    samples = _samples(Stream(entries, encoder), encoder, settings.query_length, lanes)
    encoder, score = encoder.fit(entries, samples, settings.query_length, settings.threshold)
    # Each host has seen only its own blocks, so all take the first one's choice.
    fields, score, name = lanes.gather([dataclasses.asdict(encoder), score, uuid.uuid4().hex])[0]
    encoder = type(encoder)(**fields)
    stream = Stream(entries, encoder)
    query_length = max(encoder.stream_length(settings.query_length, NOMINAL_RATE), 1)
    layout = Layout.choose(len(stream), query_length)
    gain = settings.sample_gain
    plan = make_plan(
        layout.block_length,
        query_length,
        min_score=score * encoder.headroom if gain is None else score,
        miss_rate=settings.miss_rate,
        sample_gain=None if gain is None else gain * layout.block_length / layout.hop,
        seed=settings.seed,
        stages=settings.stages,
        branches=settings.branches,
        geometry=settings.geometry,
    )
    return Segment(name, stream, encoder, layout, plan, None, lanes.held(layout.blocks).start)


def sketch_segment(segment: Segment, lanes: Lanes) -> Segment:
    """The segment with the sketch of this process's blocks."""
    blocks = segment.layout.blocks
    shares, turns = lanes.shares(blocks), lanes.longest_share(blocks)
    rows = np.empty((len(lanes.held(blocks)), quantize.row_bytes(segment.coefficients)), np.int8)

    def rounds() -> Iterator[Round]:
        for turn in range(turns):
            numbers = [share[turn] if turn < len(share) else None for share in shares]
            yield [_encode_block(segment, number) for number in numbers], ()

    results = lanes.run(sketch_block, segment.plan, rounds())
    for turn, lane_rows in enumerate(tracked(results, "sketching", turns)):
        for share, row in zip(shares, lane_rows, strict=True):
            if turn < len(share):
                rows[share[turn] - segment.first_block] = row
    return dataclasses.replace(segment, rows=rows)


def sketch_block(plan: Plan, block: jax.Array) -> jax.Array:
    """The int8 row that stores a block of shape `(plan.length,)`."""
    return quantize.pack(sketch(plan, block))


def _encode_block(segment: Segment, number: int | None) -> np.ndarray:
    """One block of the stream, or zeros for a lane that has none left."""
    block, filled = _aligned_empty(segment.layout.block_length, segment.encoder), 0
    if number is not None:
        start = number * segment.layout.hop
        for entry, first, stop in segment.stream.spans(start, start + len(block)):
            segment.encoder.encode(entry, first, block[filled : filled + stop - first])
            filled += stop - first
    block[filled:] = 0
    return block


def _aligned_empty(length: int, encoder: Encoder) -> np.ndarray:
    """A buffer that XLA's CPU backend can use without copying it."""
    size = length * encoder.dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(encoder.dtype)


def _samples(stream: Stream, encoder: Encoder, query_length: int, lanes: Lanes) -> Iterator[Entry]:
    """Query-sized stretches of raw data from all over this process's blocks, read on demand."""
    layout = Layout.choose(len(stream), query_length)
    held, size = lanes.held(layout.blocks), min(max(query_length, 256), _LONGEST_SAMPLE)
    start, stop = held.start * layout.hop, min(held.stop * layout.hop, len(stream))
    for first in range(start, stop, max(size, (stop - start) // _SAMPLES)):
        spans = list(stream.spans(first, min(first + size, stop)))
        rate = spans[0][0].sample_rate
        scale = encoder.samples_per_step(rate)
        # Recordings differ in rate and channels, so a stretch of audio stays within one.
        parts = [
            read(entry.data, int(low * scale), min(math.ceil(high * scale), entry.length))
            for entry, low, high in (spans[:1] if rate else spans)
        ]
        yield Entry("", sum(map(len, parts)), rate, array=np.concatenate(parts))
