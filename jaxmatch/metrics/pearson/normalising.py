"""Normalising: each frame of a signal is brought to zero mean and unit power.

    normalised = (frame - mean(frame)) / sqrt(mean(|frame - mean(frame)|**2))

Only this time-varying step must be done to the data. A time-invariant filter can be applied to the
query instead, since a sketch is a set of Fourier coefficients. A spike, a change of level or a gap
(samples that are not finite) spoils only its own frame. These functions take JAX or NumPy arrays.
"""

import numpy as np

from jaxmatch.backend.arrays import Array, branch, constant, row_energies, row_sums
from jaxmatch.backend.magnitude import squared


def normalise(frames: Array) -> Array:
    """Return float or complex `(..., frame)` samples at zero mean and unit power. Gaps become 0."""
    xp = frames.__array_namespace__()
    values = scaled(frames)
    present = xp.isfinite(values)
    counts = present.astype(values.real.dtype).sum(axis=-1, keepdims=True)
    means = xp.where(present, values, 0).sum(axis=-1, keepdims=True) / xp.maximum(counts, 1)
    centred = xp.where(present, values - means, 0)
    return centred * (1 / xp.sqrt(squared(centred).mean(axis=-1, keepdims=True) + 1e-15))


def normalise_quickly(frames: Array) -> Array:
    """Return what `normalise` does, usually at a tenth of the cost.

    It falls back on `normalise` if any frame has a gap, a power near float32's limits, or an offset
    that swamps it.
    """
    xp = frames.__array_namespace__()
    with np.errstate(all="ignore"):
        means = row_sums(frames)[..., None] / frames.shape[-1]
        centred = frames - means
        powers = row_energies(centred)[..., None] / frames.shape[-1]
        is_plain = (powers > 1e-30) & (powers < 1e30) & (powers > 1e-9 * squared(means))
        if xp is not np or not is_plain.all():
            # A frame that is exactly constant is plain too: it comes out as zeros.
            is_plain |= _rough_magnitude(centred).sum(axis=-1, keepdims=True) == 0
        centred *= 1 / xp.sqrt(xp.maximum(powers, 1e-30))
    return branch(is_plain.all(), lambda: centred, lambda: normalise(frames))


def scaled(frames: Array) -> Array:
    """Shift and scale each float or complex frame of `(..., frame)` into [-1, 1]. Gaps stay."""
    xp = frames.__array_namespace__()
    # Subtracting one sample is exact for a constant frame, and the peak keeps squares in range.
    with np.errstate(invalid="ignore", over="ignore"):
        firsts = xp.isfinite(frames).argmax(axis=-1, keepdims=True)
        moved = frames - constant(xp.take_along_axis(frames, firsts, axis=-1))
        sizes = _rough_magnitude(constant(moved))
        peaks = xp.where(xp.isfinite(sizes), sizes, 0).max(axis=-1, keepdims=True)
        return moved * xp.where(peaks > 0, 1 / xp.maximum(peaks, xp.finfo(peaks.dtype).tiny), 0)


def frames_of(samples: Array, frame: int, channels: int) -> Array:
    """Reshape `(n,)` samples of interleaved channels to `(frames, channels, frame)`."""
    return samples.reshape(-1, frame, channels).swapaxes(1, 2)


def interleaved(frames: Array) -> Array:
    """Reshape `(frames, channels, frame)` back to `(n,)` samples of interleaved channels."""
    return frames.swapaxes(1, 2).ravel()


def _rough_magnitude(values: Array) -> Array:
    """Return `|real| + |imag|`, which bounds the magnitude without squaring anything."""
    return abs(values.real) + abs(values.imag) if np.iscomplexobj(values) else abs(values)
