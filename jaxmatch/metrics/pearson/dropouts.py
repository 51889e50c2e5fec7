"""Stretches of a signal in which some channels are dead, that is constant or missing, and some not.

A match's score leaves a dead channel out, but its height in the sketch falls by that channel's
share. So dropouts are noted while a signal is sketched, and a search scans around them.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxmatch.metrics.metric import Dropout
from jaxmatch.metrics.pearson.scores import runs

_CELLS_PER_QUERY = 8
"""Cells in a query's length. A window covers at least 7 whole cells, wherever it lies."""

_ROWS_SAMPLED_PER_CELL = 64
"""Rows that are looked at in each cell. More would cost time in every build, and fewer would need a
higher `_MAX_PRESENT_FRACTION`."""

_MAX_PRESENT_FRACTION = 0.45
"""The share of rows present below which a channel may be dead. A window is dead with under 1/4 of
its samples, which is at most 2/7 of those in its whole cells. This share is 7 standard deviations
above that, for the 7 * 64 rows that are looked at."""


def find_dropouts(samples: np.ndarray, query_rows: int) -> list[Dropout]:
    """Return ranges that every window with some dead channels and some live ones must overlap.

    The signal is cut into cells, and a few rows of each are sampled. A channel may be dead in a
    span of cells if those rows are constant in every cell, or if too many are missing.

    Args:
        samples: Float or complex `(rows, channels)`, with NaN for gaps. Only the sampled rows are
            copied from a device.
        query_rows: The length of the shortest window.

    Returns:
        Ranges of the stream, in which the channels are interleaved. Each has a bit mask of the
        channels that may be dead in it.
    """
    cell = max(query_rows // _CELLS_PER_QUERY, 1)
    span = _CELLS_PER_QUERY - 1
    channels = samples.shape[1]
    if len(samples) < span * cell:
        return []
    # The offsets are uneven, so that gaps which recur at a fixed period are not stepped over.
    offsets = np.random.default_rng(0).permutation(cell)[:_ROWS_SAMPLED_PER_CELL]
    rows = np.arange(len(samples) // cell)[:, None] * cell + offsets
    sampled = np.asarray(samples[rows]).swapaxes(1, 2)  # (cells, channels, sampled rows)
    is_present = np.isfinite(sampled)
    first = np.take_along_axis(sampled, is_present.argmax(axis=2, keepdims=True), axis=2)
    is_constant = ((sampled == first) | ~is_present).all(axis=2)
    present_fraction = sliding_window_view(is_present.mean(axis=2), span, axis=0).mean(axis=2)
    is_dead = sliding_window_view(is_constant, span, axis=0).all(axis=2)
    is_dead |= present_fraction < _MAX_PRESENT_FRACTION
    return [
        Dropout(
            int(start) * cell * channels,
            (int(stop) - 1 + span) * cell * channels,
            sum(1 << int(channel) for channel in np.flatnonzero(is_dead[start:stop].any(axis=0))),
        )
        for start, stop in runs(is_dead.any(axis=1) & ~is_dead.all(axis=1))
    ]
