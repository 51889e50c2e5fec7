"""The lowest height that a signal's match can have in a normalised stream.

The part that a query shares with its match may lie in a few frames, or in one band. So the floor is
worked out for an adversary, who puts that part where the template counts it least.
docs/signal-floor.md derives it, and states what it assumes. These functions take JAX or NumPy
arrays, in single precision.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.metrics.pearson import colour as colours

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

    @staticmethod
    @functools.lru_cache(maxsize=32)
    def of(colour: str, frame: int) -> "Bands":
        keys = colours.depths(colour).astype(int)
        keys[0] = -1
        _, firsts, of_bin = np.unique(keys, return_index=True, return_inverse=True)
        widths = np.bincount(of_bin, colours.bin_weights(frame, len(keys) == frame))
        power = colours.power(colour, frame)[firsts]
        return Bands(of_bin.astype(np.int32), widths.astype("f4"), power.astype("f4"))


class Floor(NamedTuple):
    """A filter for the query, and what it guarantees.

    Attributes:
        gains: `(channels, bands)`.
        height: The lowest height of a match, where an exact copy on the query's own frames has 1.
        score: The score of a match in white data that would be as easy to find, if the query is
            steady.
        noise: The variance of an unrelated window's height, times the query's samples.
    """

    gains: Array
    height: Array
    score: Array
    noise: Array


def best_floor(
    energies: Array, bands: Bands, length: Array, min_score: Array, exposed: Array
) -> Floor:
    """The filter that leaves the weakest match furthest above the noise.

    Args:
        energies: `(channels, stretches, bands)`: the query's energy. They sum to 1.
        bands: Of the data's colour.
        length: The query's samples in each channel, as a float.
        min_score: The lowest Pearson correlation of a match.
        exposed: The share of the energy in frames that the match's surroundings may drown.
    """
    xp, spectra = arrays.namespace(energies), energies.sum(axis=1)
    freedom = length / xp.maximum((spectra * bands.power).sum(), 1)
    # With few degrees of freedom, a window can owe much of its correlation to luck.
    luck = _LUCK_SIGMAS / xp.sqrt(freedom)
    without_luck = xp.tanh(xp.arctanh(xp.minimum(min_score, 0.9999)) - luck)
    shared = xp.maximum(xp.minimum(min_score**2, without_luck), 1e-9)
    parts = _background_shares(spectra, bands, length)
    low, high = _EVENT_SHARES
    eventful = xp.clip(((spectra * parts[:, 2]).sum() - low) / (high - low), 0, 1)
    allowance = 1 - _EVENT_ALLOWANCE * eventful

    def rated(filters: Array, cells: Array) -> Floor:
        """For each of `(options, bands)` filters."""
        # Each channel that varies counts alike, whatever its colour.
        totals = (spectra * filters[:, None]).sum(axis=2, keepdims=True) * len(spectra)
        gains = xp.where(totals > 1e-12, filters[:, None] / xp.maximum(totals, 1e-12), 0)
        height = _least_kept(cells, parts, gains, shared - exposed) ** 1.5 / xp.sqrt(shared)
        noise = (spectra * gains**2 * bands.power).sum(axis=(1, 2))
        return Floor(gains, allowance * height, allowance * height / xp.sqrt(noise + 1e-30), noise)

    # Band 0 gets no gain, since normalising removes each frame's mean.
    softenings = np.array(_SOFTENINGS, np.float32)[:, None]
    filters = np.where(np.arange(len(bands.power)), 1 / (bands.power / softenings + 1), 0)
    best = xp.argmax(rated(filters, spectra[:, None]).score) if len(bands.power) > 2 else 0
    return Floor(*(field[0] for field in rated(xp.asarray(filters)[best][None], energies)))


def _background_shares(spectra: Array, bands: Bands, length: Array) -> Array:
    """Each band's shares that look white, like the data, or neither: `(channels, 3, bands)`."""
    xp, density = arrays.namespace(spectra), spectra / bands.widths + 1e-30

    def total(values: Array, is_counted: Array) -> Array:
        return xp.where(is_counted, values, 0).sum(axis=1, keepdims=True)

    slack = _ROUNDING * (1 + _SPREAD_SIGMAS * xp.sqrt(2 / (length * bands.widths)))
    white = (density * slack).min(axis=1, keepdims=True)
    above_white = bands.power - bands.power.min()
    is_coloured = above_white >= bands.power.min()
    scales = (density * slack - white / _ROUNDING**2)[:, is_coloured] / above_white[is_coloured]
    coloured = above_white * (scales.min(axis=1, keepdims=True) if is_coloured.any() else 0)

    # The slack only decides which bands are background. Their levels are fitted again without it: a
    # background taken too loud would claim some of an event, and raise the floor unsafely.
    is_bare = density <= white
    white_level = total(spectra, is_bare) / total(bands.widths, is_bare)
    is_typical = is_coloured & (density <= white + coloured)
    excess = total(xp.maximum(density - white_level, 0) * bands.widths, is_typical)
    room = total(above_white * bands.widths, is_typical)
    typical = white_level + above_white * excess / xp.where(room > 0, room, 1)
    is_explained = density <= (white + coloured) * slack
    explained = xp.where(is_explained, 1, xp.minimum(typical / density, 1))
    white_part = xp.minimum(white_level / density, explained)
    return xp.stack([white_part, explained - white_part, 1 - explained], axis=1)


def _least_kept(cells: Array, parts: Array, gains: Array, shared: Array) -> Array:
    """A lower bound on `sum(E^(1/3) * y^(2/3))`, over all placings of this much shared energy.

    E is a stretch's share of the query's energy, and y is what the filter keeps of its shared part.

    Args:
        cells: `(channels, stretches, bands)`: the query's energy.
        parts: `(channels, 3, bands)`, from `_background_shares`.
        gains: `(options, channels, bands)`: some filters.
        shared: The share of the query's energy to place.

    Returns:
        `(options,)`.
    """
    xp, options = arrays.namespace(cells), len(gains)

    def items(values: Array) -> Array:
        """The knapsack's items in each stretch: the two backgrounds, and each band's rest."""
        even = (values[..., None, :] * parts[:, None, :2]).sum(axis=-1)
        both = xp.concatenate([even, values * parts[:, 2:]], axis=-1)
        return both.reshape(len(values), -1, both.shape[-1])

    kept = items(cells * gains[:, :, None])
    sizes = xp.broadcast_to(items(cells[None]), kept.shape)
    order = xp.argsort(kept / (sizes + 1e-30), axis=-1)
    sizes, kept = (xp.take_along_axis(a, order, axis=-1).cumsum(axis=-1) for a in (sizes, kept))
    worth = xp.cbrt(sizes[..., -1:] * kept**2)
    steps = np.linspace(0, 1, _PRICES_A_ROUND, dtype=np.float32)

    # Any price on shared energy gives a lower bound, and the bound is concave in the price.
    def narrow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, width = state[:2]
        prices = low[:, None] + width[:, None] * steps
        costs = worth[:, None] - prices[..., None, None] * sizes[:, None]
        bounds = prices * shared + xp.minimum(costs.min(axis=-1), 0).sum(axis=-1)
        best = xp.argmax(bounds, axis=1)
        first, last = xp.maximum(best - 1, 0), xp.minimum(best + 1, _PRICES_A_ROUND - 1)
        gap = width * steps[1]
        return low + gap * first.astype("f4"), gap * (last - first).astype("f4"), bounds.max(axis=1)

    none = arrays.zeros(gains, options, np.float32)
    start = none, 3 * gains.max(axis=(1, 2)) ** (2 / 3), none
    return xp.maximum(arrays.loop(_PRICE_ROUNDS, narrow, start)[2], 0)
