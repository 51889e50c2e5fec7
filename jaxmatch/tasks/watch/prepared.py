"""Queries of similar length, sketched once to be sought in every block of a stream.

A probe is a query made ready to be correlated with a sketch. A search of an index multiplies one
probe's sketch by the sketches of many blocks. A watch has many probes and one new block, but the
product is the same either way round. So here the probes are packed as an index's blocks are, and
the new block plays the probe. `search_blocks` then screens a thousand queries in a few launches.

That program takes one threshold for all its "blocks". So each probe's sketch is divided by its
*floor*, the lowest height that a match of it can have, and the common floor is then 1.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.devices import Devices
from jaxmatch.core.query import QuerySketch, sketch_query
from jaxmatch.core.thresholds import Target, allow_for_capture
from jaxmatch.data.sources import Span
from jaxmatch.engine.candidates import block_search, compiling
from jaxmatch.engine.candidates.probe_batches import target_of
from jaxmatch.index import quantize
from jaxmatch.index.segment import Segment
from jaxmatch.index.sketching import Sketching, sketch_encoded
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.metrics.tiling import Tiling


class CandidateRange(NamedTuple):
    """A pattern's number, and the half-open range of a block's values where a match may begin."""

    number: int
    start: int
    stop: int


@dataclasses.dataclass(frozen=True, eq=False)
class PreparedProbes:
    """The packed sketches of some patterns' probes, one for each pattern.

    Attributes:
        segment: It has no data, and only carries the encoder, layout and plan of a block.
        packed: int8 `(patterns, bytes)`: each probe's sketch, divided by its floor.
        has_probe: bool `(patterns,)`. The sketch cannot see the other patterns, so every block is
            scanned for them.
        radius: The farthest that a match may lie from its peak, in values of the stream.
        target: The decoder's thresholds, which all the probes share.
    """

    segment: Segment
    packed: np.ndarray
    has_probe: np.ndarray
    radius: int
    target: Target

    @classmethod
    def of(cls, segment: Segment, patterns: Iterable[Pattern]) -> "PreparedProbes":
        """Sketch and pack the probes of these patterns, which are consumed one at a time.

        No pattern may be longer than the layout's overlap, so that each has at most one probe.
        """
        plan, count = segment.plan, segment.coefficients
        padded_count = count + -count % quantize.GROUP
        sketches = []
        radius = 0
        lowest_reach = 1.0  # As a fraction of the probe's floor.
        target = Target(1, 1, 0, 0, 0, False)  # A placeholder, in case no pattern has a probe.
        for pattern in patterns:
            prepared = pattern.prepared
            parts = np.zeros((2, padded_count), np.float32)  # Real and imaginary.
            for probe in prepared.runner.run(prepared.probing(segment.layout.overlap)).listed():
                multipliers, captured = sketch_query(plan, probe.template)
                target = target_of(
                    plan, probe, prepared.either_sign, prepared.below_floor_sigmas, verifying=True
                )
                lowered: Any = allow_for_capture(target, captured)
                if (floor := float(lowered.floor)) > 0:
                    parts[:, :count] = multipliers.real / floor, multipliers.imag / floor
                    radius = max(radius, prepared.radius, probe.radius)
                    lowest_reach = min(lowest_reach, float(lowered.reach) / floor)
            sketches.append(quantize.pack_parts(parts))
        packed = np.stack(sketches)
        # A packed sketch begins with its mantissas, which are all zero if there was no probe.
        has_probe = np.asarray(packed[:, : 2 * padded_count].any(axis=1))
        target = target._replace(floor=1.0, reach=lowest_reach, scans_noisy=True)
        return cls(segment, packed, has_probe, radius, target)

    def candidate_ranges(self, span: Span) -> Iterator[CandidateRange]:
        """Yield where matches may begin, in a span of the stream that fits in one block.

        Each peak gives a range around itself. A pattern gets the whole block if the sketch could
        have missed it: it has no probe, the block has a dropout, or the decoder's status is not OK.
        """
        segment, encoder = self.segment, self.segment.encoder
        devices = Devices(None)
        length, overlap = segment.layout.block_length, segment.layout.overlap
        tiling = Tiling(encoder.metric.encoding, length, devices.platform)
        block = encoder.block([span], tiling, 0)
        has_dropout = bool(encoder.metric.dropouts(block, length, segment.plan.query_length))
        for number in np.flatnonzero(~self.has_probe | has_dropout).tolist():
            yield CandidateRange(number, -overlap, length)

        batches, targets = self._on_device
        block_sketch = devices.program(_as_probe, Sketching(segment.plan, tiling))(block)
        results = devices.run(
            block_search.search_blocks,
            compiling.decoding(segment, devices.platform),
            [(batch, (block_sketch, targets)) for batch in batches],
            quick_compile=True,
            fetch=block_search.fetched,
        )
        batch_size = len(batches[0][0])
        for batch_number, (found,) in enumerate(results):
            for _, in_batch, peaks in found:
                number = batch_number * batch_size + in_batch
                if peaks.status:
                    yield CandidateRange(number, -overlap, length)
                for position in peaks.positions[peaks.accepted].tolist():
                    yield CandidateRange(number, position - self.radius, position + self.radius + 1)

    @functools.cached_property
    def _on_device(self) -> tuple[list[tuple[jax.Array, jax.Array]], jax.Array]:
        """Equal batches of `(packed, has_probe)`, and the packed target, on the device."""
        size = compiling.batch_size(self.segment, Devices(None).platform)
        padding = -len(self.packed) % size
        packed = np.pad(self.packed, ((0, padding), (0, 0)))
        has_probe = np.pad(self.has_probe, (0, padding))
        batches = [
            (packed[first : first + size], has_probe[first : first + size])
            for first in range(0, len(packed), size)
        ]
        # The stream's new block plays the probe, so there is a batch of one target.
        return jax.device_put((batches, block_search.pack_targets([self.target], 1)))


def _as_probe(how: Sketching, block: jax.Array) -> QuerySketch:
    """Sketch a block that `Encoder.block` gave, and return it as a batch of one probe."""
    coefficients = sketch_encoded(how.plan, how.tiling, block).coefficients
    # `captured` is 1, since each probe's floor has already been lowered for its own.
    return QuerySketch(coefficients[None], jnp.ones(1, jnp.float32))
