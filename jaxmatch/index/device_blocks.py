"""Laying out a block of records that lie on a device, without bringing them to the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.runner import Call, Runner
from jaxmatch.data.sources import Span
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics.tiling import Tiling

_MOST_SPANS = 4
"""Records in a block. Each costs a pass over the block, and each new length a compilation, so more
and shorter ones are gathered on the host."""


class _Laying(NamedTuple):
    encoder: Encoder
    tiling: Tiling
    is_inside: bool  # Whether a whole block's samples can be cut from the record at that place.


def block_on_device(
    runner: Runner, encoder: Encoder, spans: Sequence[Span], tiling: Tiling, skipped: int
) -> jax.Array | None:
    """`Encoder.block`, made on the runner's device; or None if these records cannot be."""
    records: list[Any] = [encoder.device_array(span.source, runner) for span in spans]
    is_there = all(record is not None and record.size < 2**31 for record in records)
    if not (is_there and 0 < len(spans) <= _MOST_SPANS):
        return None
    blocks: list[jax.Array] = []
    for record, (_, start, stop) in zip(records, spans, strict=True):
        first = (start - skipped) // encoder.metric.channels
        is_inside = 0 <= first <= len(record) - tiling.raw_length // encoder.metric.channels
        places = np.array([first, skipped, skipped + stop - start], np.int32)
        how = _Laying(encoder, tiling, is_inside)
        blocks = [runner.run(Call(_lay, how, (record, places, *blocks)))]
        skipped += stop - start
    return blocks[0]


def _lay(how: _Laying, record: jax.Array, places: jax.Array, *earlier: jax.Array) -> jax.Array:
    """A block with one more record's part, after those of an `earlier` block if there is one."""
    (first, start, stop), tile = places, how.tiling.tile
    rows = how.tiling.raw_length // how.encoder.metric.channels
    cut = (
        arrays.cut(record, first, rows)
        if how.is_inside
        else arrays.cut_beyond(record, first, rows, 0)
    )
    to_values = how.encoder.metric.device_values
    assert to_values is not None  # Otherwise `device_array` gave nothing.
    values = to_values(cut)
    at, blank = jnp.arange(len(values), dtype=jnp.int32), jnp.zeros_like(values)
    if values.dtype.kind != "i":
        blank = jnp.where((at >= start - tile) & (at < stop + tile), jnp.nan, blank)
    block = jnp.where((at >= start) & (at < stop), values, blank)
    return jnp.where(at < start, earlier[0], block) if earlier else block
