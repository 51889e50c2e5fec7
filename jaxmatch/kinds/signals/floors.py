"""The lowest height that a signal's match can have in a normalised stream.

The query and its match share a part, and each has noise of its own. For a correlation of r, that
part holds at least r^2 of the query's energy, but it may lie anywhere: in a few frames, or in one
band. So the floor is worked out for an adversary, who puts the shared part where the template
counts it least, and the match's own noise where it costs most.

With frames weighted by their amplitudes, Hoelder's inequality disposes of the match's noise: the
height is at least `sum(E^(1/3) * y^(2/3))^(3/2) / r`, where a frame has the share E of the query's
energy, and y is what the template's filter keeps of its shared part. What remains is a knapsack.

One thing is assumed. What looks just like the data's own background, or like white noise, is shared
evenly over its frequencies or not at all. Without that, no sketch of coloured data would be small.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmatch.kinds.signals import colour as colours

_SPREAD_SIGMAS = 3.0
_ROUNDING = 1.15
"""A colour is stored in whole decibels, and was itself measured."""

_EVENT_ALLOWANCE, _EVENT_SHARES = 0.11, (0.15, 0.35)
"""The share taken off an event's floor, since frames blur a narrow or slow spectrum. It comes in
between these shares of energy unlike the background. With less, `benchmarks/floors.py --heights`
finds more matches below their floors."""

_LUCK_SIGMAS = 7.0
_SOFTENINGS = (math.inf, 3, 1, 0.3, 0.1, 0.03, 0.01, 0.001)
"""The filters tried are `1 / (colour + softening)`: from flat, to the one that suits the noise."""


class Bands(NamedTuple):
    """The bins of a frame, grouped by the data's power in them. Band 0 is the frame's mean.

    Attributes:
        of_bin: int `(bins,)`: each bin's band.
        widths: `(bands,)`: their shares of all frequencies.
        power: `(bands,)`: the data's power there, over its mean.
    """

    of_bin: np.ndarray
    widths: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, colour: str, frame: int) -> "Bands":
        keys = colours.depths(colour).astype(int)
        keys[0] = -1
        _, firsts, of_bin = np.unique(keys, return_index=True, return_inverse=True)
        widths = np.bincount(of_bin, colours.bin_weights(frame, len(keys) == frame))
        return cls(of_bin, widths, colours.power(colour, frame)[firsts])


class Floor(NamedTuple):
    """A filter for the query, and what it guarantees.

    Attributes:
        gains: `(channels, bands)`.
        height: The least that a match can give of `sum(sqrt(E) * y / sqrt(W))` over the frames,
            where W is a frame's share of the match's energy.
        score: The score of a match in white data that would be as easy to find, if the query is
            steady.
        noise: The variance of an unrelated window's height, times the query's samples.
    """

    gains: np.ndarray
    height: float
    score: float
    noise: float


def best_floor(
    energies: np.ndarray, bands: Bands, length: int, min_score: float, exposed: float
) -> Floor:
    """The filter that leaves the weakest match furthest above the noise.

    Args:
        energies: `(channels, stretches, bands)`: the query's energy. They sum to 1.
        bands: Of the data's colour.
        length: The query's samples in each channel.
        min_score: The lowest Pearson correlation of a match.
        exposed: The share of the energy in frames that the match's surroundings may drown.
    """
    spectra = energies.sum(axis=1)
    freedom = length / max((spectra * bands.power).sum(), 1)
    # With few degrees of freedom, a window can owe much of its correlation to luck.
    earned = math.tanh(math.atanh(min(min_score, 0.9999)) - _LUCK_SIGMAS / math.sqrt(freedom))
    shared = max(min(min_score**2, earned), 1e-9)
    parts = np.stack([_parts(spectrum, bands, length) for spectrum in spectra])
    unexplained = float((spectra * parts[:, 2]).sum())
    allowance = 1 - float(np.interp(unexplained, _EVENT_SHARES, (0, _EVENT_ALLOWANCE)))

    def rated(softening: float, cells: np.ndarray) -> Floor:
        gains = np.where(np.arange(len(bands.power)), 1 / (bands.power / softening + 1), 0)
        # Each channel counts alike, whatever its colour.
        gains = gains / ((spectra * gains).sum(axis=1, keepdims=True) * len(spectra) + 1e-30)
        height = _least_kept(cells, parts, gains, shared - exposed) ** 1.5 / math.sqrt(shared)
        height *= allowance
        noise = (spectra * gains**2 * bands.power).sum()
        return Floor(gains, height, height / math.sqrt(noise + 1e-30), noise)

    softening = math.inf
    if len(bands.power) > 2:
        softening = max(_SOFTENINGS, key=lambda option: rated(option, spectra[:, None]).score)
    return rated(softening, energies)


def _parts(spectrum: np.ndarray, bands: Bands, length: int) -> np.ndarray:
    """The shares of each band that look white, look like the data, or neither: `(3, bands)`."""
    density = spectrum / bands.widths + 1e-30
    slack = _ROUNDING * (1 + _SPREAD_SIGMAS * np.sqrt(2 / (length * bands.widths)))
    white = (density * slack).min()
    hue = bands.power - bands.power.min()
    is_coloured = hue >= bands.power.min()
    scales = (density * slack - white / _ROUNDING**2)[is_coloured] / hue[is_coloured]
    coloured = hue * (scales.min() if len(scales) else 0)
    # The slack decides which bands are explained, but not by how much of what. Noise that is taken
    # to be louder than it is would claim some of an event, and tie it to bands that count more.
    is_bare = density <= white
    hiss = spectrum[is_bare].sum() / bands.widths[is_bare].sum()
    is_typical = is_coloured & (density <= white + coloured)
    excess = np.maximum(density - hiss, 0) * bands.widths
    typical = hiss + hue * excess[is_typical].sum() / ((hue * bands.widths)[is_typical].sum() or 1)
    is_explained = density <= (white + coloured) * slack
    explained = np.where(is_explained, 1, np.minimum(typical / density, 1))
    white_part = np.minimum(hiss / density, explained)
    return np.stack([white_part, explained - white_part, 1 - explained])


def _least_kept(cells: np.ndarray, parts: np.ndarray, gains: np.ndarray, shared: float) -> float:
    """A lower bound on `sum(E^(1/3) * y^(2/3))`, over all placings of this much shared energy."""
    if shared <= 0:
        return 0.0

    def items(values: np.ndarray) -> np.ndarray:
        """What can be shared separately, in each stretch: two even parts, and each band's rest."""
        even = np.einsum("csb,cpb->csp", values, parts[:, :2])
        return np.concatenate([even, values * parts[:, 2:]], axis=2).reshape(-1, gains.shape[1] + 2)

    sizes, kept = items(cells), items(cells * gains[:, None])
    order = np.argsort(kept / (sizes + 1e-30), axis=1)
    sizes, kept = (np.take_along_axis(a, order, axis=1).cumsum(axis=1) for a in (sizes, kept))
    worth = np.cbrt(sizes[:, -1:] * kept**2)
    # Any price on shared energy gives a lower bound, and the bound is concave in the price.
    low, high = 0.0, 3 * float(gains.max()) ** (2 / 3)
    for _ in range(3):
        prices = np.linspace(low, high, 16)
        gains_at = np.minimum((worth - prices[:, None, None] * sizes).min(axis=2), 0)
        bounds = prices * shared + gains_at.sum(axis=1)
        best = int(bounds.argmax())
        low, high = prices[max(best - 1, 0)], prices[min(best + 1, 15)]
    return max(float(bounds[best]), 0.0)
