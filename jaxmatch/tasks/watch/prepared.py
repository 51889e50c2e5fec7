"""Queries of like length, prepared once to be sought in every block of a stream.

A search multiplies the sketch of a probe by those of many blocks, and the product is the same
either way round. So here the probes are stored as blocks are, each over its own floor, and the one
new block takes the probe's part. `search_blocks` then screens a thousand queries in a few launches.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.devices import Devices
from jaxmatch.core.query import QuerySketch, sketch_query
from jaxmatch.core.thresholds import Target, allow_for_capture
from jaxmatch.data.sources import Span
from jaxmatch.engine.candidates import block_search, compiling
from jaxmatch.engine.candidates.probe_banks import target_of
from jaxmatch.index import quantize
from jaxmatch.index.segment import Segment
from jaxmatch.index.sketching import Sketching, sketch_encoded
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.metrics.tiling import Tiling


class Suspect(NamedTuple):
    """A pattern's number, and a half-open range of a block's stream in which it may begin."""

    number: int
    start: int
    stop: int


@dataclasses.dataclass(frozen=True, eq=False)
class PreparedBank:
    """Some patterns' probes.

    Attributes:
        segment: It has no records, but the encoder, layout and plan of a block.
        rows: int8 `(patterns, row bytes)`: each probe's multipliers over its floor.
        is_seen: bool `(patterns,)`. The others have no probe, and are always scanned for.
        radius: The most by which a match may lie off its peak, in stream samples.
        target: What all of them look for.
    """

    segment: Segment
    rows: np.ndarray
    is_seen: np.ndarray
    radius: int
    target: Target

    @classmethod
    def of(cls, segment: Segment, patterns: Iterable[Pattern]) -> "PreparedBank":
        """For patterns no longer than the layout's overlap. They are taken one at a time."""
        plan, count = segment.plan, segment.coefficients
        rows, radius, reach, target = [], 0, 1.0, Target(1, 1, 0, 0, 0, False)
        for pattern in patterns:
            parts = np.zeros((2, count + -count % quantize.GROUP), np.float32)
            for probe in pattern.prepared.runner.run(
                pattern.prepared.probing(segment.layout.overlap)
            ).listed():
                multipliers, captured = sketch_query(plan, probe.template)
                target = target_of(
                    plan, probe, pattern.prepared.either_sign, pattern.prepared.idle_sigmas, True
                )
                floor, lowest = map(float, allow_for_capture(target, captured)[:2])  # type: ignore[arg-type]
                if floor > 0:
                    parts[:, :count] = multipliers.real / floor, multipliers.imag / floor
                    radius = max(radius, pattern.prepared.radius, probe.radius)
                    reach = min(reach, lowest / floor)
            rows.append(quantize.pack_parts(parts))
        table = np.stack(rows)
        is_seen = np.asarray(table[:, : 2 * parts.shape[1]].any(axis=1))
        target = target._replace(floor=1.0, reach=reach, scans_noisy=True)
        return cls(segment, table, is_seen, radius, target)

    def suspects(self, span: Span) -> Iterator[Suspect]:
        """Where matches may begin in a span of the stream that fits in a block."""
        segment, devices, encoder = self.segment, Devices(None), self.segment.encoder
        length, lead = segment.layout.block_length, segment.layout.overlap
        tiling = Tiling(encoder.metric.encoding, length, devices.platform)
        block = encoder.block([span], tiling, 0)
        is_blind = ~self.is_seen
        is_blind |= bool(encoder.metric.dropouts(block, length, segment.plan.query_length))
        yield from (Suspect(number, -lead, length) for number in np.flatnonzero(is_blind).tolist())
        batches, targets = self._on_device
        arguments = devices.program(_as_probe, Sketching(segment.plan, tiling))(block), targets
        how, rounds = (
            compiling.decoding(segment, devices.platform),
            [(b, arguments) for b in batches],
        )
        results = devices.run(block_search.search_blocks, how, rounds, True, block_search.fetched)
        for turn, (found,) in enumerate(results):
            for _, row, peaks in found:
                number = turn * len(batches[0][1]) + row
                if peaks.status:
                    yield Suspect(number, -lead, length)
                for position in peaks.positions[peaks.accepted].tolist():
                    yield Suspect(number, position - self.radius, position + self.radius + 1)

    @functools.cached_property
    def _on_device(self) -> tuple[list[tuple[jax.Array, jax.Array]], jax.Array]:
        """The rows and `is_seen` in batches of one size, and the packed target."""
        size = compiling.batch_size(self.segment, Devices(None).platform)
        spare = -len(self.rows) % size
        rows, is_seen = np.pad(self.rows, ((0, spare), (0, 0))), np.pad(self.is_seen, (0, spare))
        batches = [(rows[n : n + size], is_seen[n : n + size]) for n in range(0, len(rows), size)]
        return jax.device_put((batches, block_search.pack_targets([self.target], 1)))


def _as_probe(how: Sketching, block: jax.Array) -> QuerySketch:
    """The sketch of the raw samples that `Encoder.block` gave, as a bank of one probe."""
    coefficients = sketch_encoded(how.plan, how.tiling, block).coefficients
    return QuerySketch(coefficients[None], jnp.ones(1, jnp.float32))
