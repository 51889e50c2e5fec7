"""How scores become matches: a match is a local maximum that reaches the threshold."""

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array

_SINGLE_ERROR = 1e-4
"""The most by which a score in single precision is taken to be off."""

_DOUBLE_ERROR = 1e-9
"""The most by which a score in double precision is taken to be off."""


def local_peaks(scores: Array, min_score: Array, first: Array, stop: Array) -> tuple[Array, Array]:
    """Find the local maxima of `(n,)` scores that reach `min_score`.

    Windows outside `[first, stop)` do not exist. The first and last serve only as neighbours.

    Returns:
        bool `(n,)`, true at each peak; and a bool scalar that is true if rounding may have let in
        a peak, or moved one.
    """
    xp = arrays.namespace(scores)
    windows = xp.arange(len(scores), dtype=np.int32)
    scores = xp.where((windows >= first) & (windows < stop), scores, 0)
    before, middle, after = scores[:-2], scores[1:-1], scores[2:]
    # No match may be lost to rounding, not even an exact copy at a threshold of 1.
    error = _SINGLE_ERROR if scores.dtype == np.float32 else _DOUBLE_ERROR
    is_high = middle >= xp.maximum(min_score - error, 1e-30)
    is_peak = is_high & (middle > before) & (middle >= after)
    lead = middle - xp.maximum(before, after)
    is_close = is_high & (lead > -error) & ((lead < error) | (middle < min_score + error))
    return arrays.padded(is_peak, 1, 1, False), is_close.any()
