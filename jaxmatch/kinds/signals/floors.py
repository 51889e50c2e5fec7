"""The lowest height that a signal's match can have in a normalised stream.

The part that a query shares with its match may lie in a few frames, or in one band. So the floor is
worked out for an adversary, who puts that part where the template counts it least.
docs/signal-floor.md derives it, and states what it assumes.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmatch.kinds.signals import colour as colours

_SPREAD_SIGMAS = 3.0
"""Standard errors by which a band's power may stray and still count as background. With fewer,
plain noise passes for an event, which lowers its floor; with more, a faint event passes for
noise."""

_ROUNDING = 1.15
"""A ratio of powers, 0.6 dB: a colour is stored in whole decibels, and was itself measured."""

_EVENT_ALLOWANCE = 0.11
"""The share taken off an event's floor, since frames blur a narrow or slow spectrum. With less,
`benchmarks/floors.py --heights` finds more matches below their floors."""

_EVENT_SHARES = (0.15, 0.35)
"""Shares of the query's energy unlike the background, over which that allowance rises from none to
all. A steady query stays below the first, and pays nothing."""

_LUCK_SIGMAS = 7.0
"""Standard errors of Fisher's z that a window's correlation may owe to luck. Chance exceeds 7 at
about one position in 10^12, the default rate of false hits."""

_SOFTENINGS = (math.inf, 3, 1, 0.3, 0.1, 0.03, 0.01, 0.001)
"""Powers, over the data's mean. The filters tried are `1 / (colour + softening)`: from flat, to
nearly the one that suits the noise."""

_PRICE_ROUNDS = 3
"""Times that the grid of prices is narrowed. Any price gives a valid bound, so fewer only lower
it."""

_PRICES_A_ROUND = 16
"""Points in that grid. Three rounds find the best price to within an 800th of the first range."""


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
        gains: float64 `(channels, bands)`.
        height: The lowest height of a match, where an exact copy on the query's own frames has 1.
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
    without_luck = math.tanh(math.atanh(min(min_score, 0.9999)) - _LUCK_SIGMAS / math.sqrt(freedom))
    shared = max(min(min_score**2, without_luck), 1e-9)
    parts = np.stack([_background_shares(spectrum, bands, length) for spectrum in spectra])
    unexplained = float((spectra * parts[:, 2]).sum())
    allowance = 1 - float(np.interp(unexplained, _EVENT_SHARES, (0, _EVENT_ALLOWANCE)))

    def rated(softening: float, cells: np.ndarray) -> Floor:
        # Band 0 gets no gain, since normalising removes each frame's mean.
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


def _background_shares(spectrum: np.ndarray, bands: Bands, length: int) -> np.ndarray:
    """The shares of each band that look white, look like the data, or neither: `(3, bands)`."""
    density = spectrum / bands.widths + 1e-30
    slack = _ROUNDING * (1 + _SPREAD_SIGMAS * np.sqrt(2 / (length * bands.widths)))
    white = (density * slack).min()
    above_white = bands.power - bands.power.min()
    is_coloured = above_white >= bands.power.min()
    scales = (density * slack - white / _ROUNDING**2)[is_coloured] / above_white[is_coloured]
    coloured = above_white * (scales.min() if len(scales) else 0)
    # The slack only decides which bands are background. Their levels are fitted again without it: a
    # background taken too loud would claim some of an event, and raise the floor unsafely.
    is_bare = density <= white
    white_level = spectrum[is_bare].sum() / bands.widths[is_bare].sum()
    is_typical = is_coloured & (density <= white + coloured)
    excess = np.maximum(density - white_level, 0) * bands.widths
    typical = white_level + above_white * excess[is_typical].sum() / (
        (above_white * bands.widths)[is_typical].sum() or 1
    )
    is_explained = density <= (white + coloured) * slack
    explained = np.where(is_explained, 1, np.minimum(typical / density, 1))
    white_part = np.minimum(white_level / density, explained)
    return np.stack([white_part, explained - white_part, 1 - explained])


def _least_kept(cells: np.ndarray, parts: np.ndarray, gains: np.ndarray, shared: float) -> float:
    """A lower bound on `sum(E^(1/3) * y^(2/3))`, over all placings of this much shared energy.

    E is a stretch's share of the query's energy, and y is what the filter keeps of its shared part.

    Args:
        cells: `(channels, stretches, bands)`: the query's energy.
        parts: `(channels, 3, bands)`, from `_background_shares`.
        gains: `(channels, bands)`: the filter.
        shared: The share of the query's energy to place.
    """
    if shared <= 0:
        return 0.0

    def items(values: np.ndarray) -> np.ndarray:
        """The knapsack's items in each stretch: the two backgrounds, and each band's rest."""
        even = np.einsum("csb,cpb->csp", values, parts[:, :2])
        return np.concatenate([even, values * parts[:, 2:]], axis=2).reshape(-1, gains.shape[1] + 2)

    sizes, kept = items(cells), items(cells * gains[:, None])
    order = np.argsort(kept / (sizes + 1e-30), axis=1)
    sizes, kept = (np.take_along_axis(a, order, axis=1).cumsum(axis=1) for a in (sizes, kept))
    worth = np.cbrt(sizes[:, -1:] * kept**2)
    # Any price on shared energy gives a lower bound, and the bound is concave in the price.
    low, high = 0.0, 3 * float(gains.max()) ** (2 / 3)
    for _ in range(_PRICE_ROUNDS):
        prices = np.linspace(low, high, _PRICES_A_ROUND)
        savings = np.minimum((worth - prices[:, None, None] * sizes).min(axis=2), 0)
        bounds = prices * shared + savings.sum(axis=1)
        best = int(bounds.argmax())
        low, high = prices[max(best - 1, 0)], prices[min(best + 1, _PRICES_A_ROUND - 1)]
    return max(float(bounds[best]), 0.0)
