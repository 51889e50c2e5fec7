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

_MAX_SPANS_PER_BLOCK = 4
"""The most records in a block that is laid out on a device. Each costs a pass over the block, and
each new length a compilation, so more and shorter ones are gathered on the host."""


class _SpanWriting(NamedTuple):
    """The static arguments of `_write_span`.

    Attributes:
        is_inside: Whether the block-long slice that holds the span lies wholly within the record.
    """

    encoder: Encoder
    tiling: Tiling
    is_inside: bool


def block_on_device(
    runner: Runner, encoder: Encoder, spans: Sequence[Span], tiling: Tiling, skipped: int
) -> jax.Array | None:
    """Return the block that `Encoder.block` would give, but made on the runner's device.

    It holds the spans of records end to end, after `skipped` blank values. The result is None if
    the host must make it: a record cannot be encoded on that device, or there are no spans or too
    many.
    """
    records: list[Any] = [encoder.device_array(span.source, runner) for span in spans]
    # Positions on the device are int32.
    are_usable = all(record is not None and record.size < 2**31 for record in records)
    if not (are_usable and 0 < len(spans) <= _MAX_SPANS_PER_BLOCK):
        return None
    channels = encoder.metric.channels
    block = None
    filled = skipped
    for record, (_, start, stop) in zip(records, spans, strict=True):
        first = (start - filled) // channels
        is_inside = 0 <= first <= len(record) - tiling.raw_length // channels
        places = np.array([first, filled, filled + stop - start], np.int32)
        static = _SpanWriting(encoder, tiling, is_inside)
        block = runner.run(Call(_write_span, static, (record, places, block)))
        filled += stop - start
    return block


def _write_span(
    static: _SpanWriting, record: jax.Array, places: jax.Array, earlier: jax.Array | None
) -> jax.Array:
    """Return a `(raw_length,)` block that holds one more span of a record.

    A whole block's length is cut from the record and then masked, so that no shape depends on the
    span's length.

    Args:
        static: The static arguments.
        record: All of the record's elements, `(n,)` or `(n, channels)`.
        places: int32 `(first, start, stop)`. The span fills `[start, stop)` of the block. `first`
            is the element of the record that lines up with the block's start, and may be negative.
        earlier: The block so far, which is kept before `start`; None for the first span.
    """
    first, start, stop = places
    count = static.tiling.raw_length // static.encoder.metric.channels
    if static.is_inside:
        elements = arrays.cut(record, first, count)
    else:
        elements = arrays.cut_beyond(record, first, count, 0)
    to_values = static.encoder.metric.device_values
    assert to_values is not None  # Otherwise `device_array` gave nothing.
    values = to_values(elements)
    positions = jnp.arange(len(values), dtype=jnp.int32)
    blank = jnp.zeros_like(values)
    if values.dtype.kind != "i":
        # As on the host, a tile of NaN on each side marks a gap. Zeros would count as data.
        tile = static.tiling.tile
        blank = jnp.where((positions >= start - tile) & (positions < stop + tile), jnp.nan, blank)
    block = jnp.where((positions >= start) & (positions < stop), values, blank)
    return block if earlier is None else jnp.where(positions < start, earlier, block)
