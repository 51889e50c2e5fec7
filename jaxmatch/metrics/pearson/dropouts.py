"""Stretches of a signal in which some channels are dead, that is constant or missing, and some not.

A match's score leaves a dead channel out, but its height in the sketch falls by that channel's
share. So dropouts are noted while a signal is sketched, and a search scans around them.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxmatch.metrics.metric import Dropout
from jaxmatch.metrics.pearson.scores import runs

_CELLS_A_QUERY = 8
"""Cells in a query's length. A window covers at least 7 whole cells, wherever it lies."""

_ROWS_A_CELL = 64
"""Rows that are looked at in each cell. More would cost time in every build, and fewer would need a
higher `_MOST_PRESENT`."""

_MOST_PRESENT = 0.45
"""The share of rows present below which a channel may be dead. A window is dead with under 1/4 of
its samples, which is at most 2/7 of those in its whole cells. This share is 7 standard deviations
above that, for the 7 * 64 rows that are looked at."""


def find_dropouts(samples: np.ndarray, query_rows: int) -> list[Dropout]:
    """Ranges that every window of `query_rows` or more overlaps, if a channel is dead in it.

    Args:
        samples: Float or complex `(rows, channels)`, with NaN for gaps. Few leave a device.
        query_rows: The shortest window.
    """
    cell = max(query_rows // _CELLS_A_QUERY, 1)
    span, channels = _CELLS_A_QUERY - 1, samples.shape[1]
    if len(samples) < span * cell:
        return []
    # Uneven steps, so that gaps which recur at a fixed period are not stepped over.
    steps = np.random.default_rng(0).permutation(cell)[:_ROWS_A_CELL]
    seen = np.asarray(samples[np.arange(len(samples) // cell)[:, None] * cell + steps]).swapaxes(
        1, 2
    )
    is_present = np.isfinite(seen)
    first = np.take_along_axis(seen, is_present.argmax(axis=2, keepdims=True), axis=2)
    is_constant = ((seen == first) | ~is_present).all(axis=2)
    is_dead = sliding_window_view(is_constant, span, axis=0).all(axis=2)
    is_dead |= (
        sliding_window_view(is_present.mean(axis=2), span, axis=0).mean(axis=2) < _MOST_PRESENT
    )
    return [
        Dropout(
            int(start) * cell * channels,
            (int(stop) - 1 + span) * cell * channels,
            sum(1 << int(channel) for channel in np.flatnonzero(is_dead[start:stop].any(axis=0))),
        )
        for start, stop in runs(is_dead.any(axis=1) & ~is_dead.all(axis=1))
    ]
