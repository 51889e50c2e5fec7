"""The floor of a signal's query: the lowest height that a match can have in a normalised stream.

The height is the stream's inner product with the filtered query, where an exact copy has 1. A match
has a Pearson correlation of at least r, so it shares at least r**2 of the query's energy. But that
part may lie in a few frames, or in one band. So the floor is worked out for an adversary, who puts
it where the filter counts it least. Cut the query into stretches. If one holds E of the energy, and
the filter keeps y of what is shared there, Hoelder's inequality gives

    height >= K**1.5 / r,    where K = sum over stretches of E**(1/3) * y**(2/3)

The least K is a knapsack problem, which is bounded through its dual. The query's background, the
part that looks like white noise or like the data's colour (mean spectrum), is assumed to be shared
evenly over frequency. The rest, an event, may be shared in any band.

docs/signal-floor.md derives it all. These functions take JAX or NumPy arrays, in single precision.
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

_COLOUR_ERROR = 1.15
"""A ratio of powers, 0.6 dB: a colour is stored in whole decibels, and was itself measured."""

_EVENT_ALLOWANCE = 0.11
"""The fraction taken off an event's floor, since frames blur a narrow or slow spectrum. With less,
`benchmarks/floors.py --heights` finds more matches below their floors."""

_MIN_EVENT_FRACTION = 0.15
"""The fraction of the query's energy unlike the background at which `_EVENT_ALLOWANCE` begins to
apply. A steady query stays below it, and pays nothing."""

_FULL_EVENT_FRACTION = 0.35
"""The fraction of the query's energy unlike the background from which all the allowance applies."""

_LUCK_SIGMAS = 7.0
"""Standard errors of Fisher's z that a window's correlation may owe to luck. Chance exceeds 7 at
about one position in 10^12, the default rate of false hits."""

_REGULARISERS = (math.inf, 3, 1, 0.3, 0.1, 0.03, 0.01, 0.001)
"""Powers, over the data's mean. The filters tried are `1 / (colour + regulariser)`: from flat, to
nearly the one that suits the noise."""

_PRICE_ROUNDS = 3
"""Times that the grid of prices, the knapsack's dual variable, is narrowed. Any price gives a valid
bound, so fewer only lower it."""

_PRICES_PER_ROUND = 16
"""Points in that grid. Three rounds find the best price to within an 800th of the first range."""

_WHITE, _COLOURED, _EVENT = range(3)
"""The parts of a band's energy, as indices into what `_split_background` returns."""


class Bands(NamedTuple):
    """The bins of a frame, grouped by the data's power in them. Band 0 is the frame's mean.

    Attributes:
        of_bin: int `(bins,)`: each bin's band.
        widths: `(bands,)`: their fractions of all frequencies.
        power: `(bands,)`: the data's power there, over its mean.
    """

    of_bin: np.ndarray
    widths: np.ndarray
    power: np.ndarray

    @staticmethod
    @functools.lru_cache(maxsize=32)
    def of(colour: str, frame: int) -> "Bands":
        """Return the bands of a stored colour, for frames of this many samples."""
        keys = colours.depths(colour).astype(int)
        keys[0] = -1  # The mean gets a band of its own, which sorts first.
        _, firsts, of_bin = np.unique(keys, return_index=True, return_inverse=True)
        widths = np.bincount(of_bin, colours.bin_weights(frame, is_complex=len(keys) == frame))
        power = colours.power(colour, frame)[firsts]
        return Bands(of_bin.astype(np.int32), widths.astype("f4"), power.astype("f4"))


class Floor(NamedTuple):
    """A filter for the query, and what it guarantees.

    Attributes:
        gains: `(channels, bands)`: the filter.
        height: The lowest height of a match, where an exact copy on the query's own frames has 1.
        score: The score of a match in white data that would be as easy to find, if the query is
            steady.
        noise: The variance of an unrelated window's height, times the query's samples.
    """

    gains: Array
    height: Array
    score: Array
    noise: Array


class _PriceSearch(NamedTuple):
    """The state of the search for the best price, `(filters,)` each.

    Attributes:
        low: The lowest price that is still in question.
        width: The width of the range of such prices.
        bound: The best bound in the last grid.
    """

    low: Array
    width: Array
    bound: Array


def best_floor(
    energies: Array, bands: Bands, length: Array, min_score: Array, exposed: Array
) -> Floor:
    """Return the filter that leaves the weakest match furthest above the noise, and its floor.

    Args:
        energies: `(channels, stretches, bands)`: the query's energy. They sum to 1.
        bands: The bands of the data's colour.
        length: The query's samples in each channel, as a float.
        min_score: The lowest Pearson correlation of a match.
        exposed: The fraction of the energy in frames that the match's surroundings may drown.
    """
    xp = arrays.namespace(energies)
    spectra = energies.sum(axis=1)
    freedom = length / xp.maximum((spectra * bands.power).sum(), 1)
    # With few degrees of freedom, a window can owe much of its correlation to luck.
    luck = _LUCK_SIGMAS / xp.sqrt(freedom)
    without_luck = xp.tanh(xp.arctanh(xp.minimum(min_score, 0.9999)) - luck)
    shared = xp.maximum(xp.minimum(min_score**2, without_luck), 1e-9)
    parts = _split_background(spectra, bands, length)
    event_fraction = (spectra * parts[:, _EVENT]).sum()
    ramp = (event_fraction - _MIN_EVENT_FRACTION) / (_FULL_EVENT_FRACTION - _MIN_EVENT_FRACTION)
    allowance = 1 - _EVENT_ALLOWANCE * xp.clip(ramp, 0, 1)

    def floors_of(filters: Array, stretches: Array) -> Floor:
        """Return the floor of each of `(filters, bands)`, for the energy in these stretches."""
        # Each channel that varies counts alike, whatever its colour.
        totals = (spectra * filters[:, None]).sum(axis=2, keepdims=True) * len(spectra)
        gains = xp.where(totals > 1e-12, filters[:, None] / xp.maximum(totals, 1e-12), 0)
        height = _knapsack_bound(stretches, parts, gains, shared - exposed) ** 1.5 / xp.sqrt(shared)
        noise = (spectra * gains**2 * bands.power).sum(axis=(1, 2))
        return Floor(gains, allowance * height, allowance * height / xp.sqrt(noise + 1e-30), noise)

    regularisers = np.array(_REGULARISERS, np.float32)[:, None]
    # Band 0 gets no gain, since normalising removes each frame's mean.
    filters = np.where(np.arange(len(bands.power)) > 0, 1 / (bands.power / regularisers + 1), 0)
    # The filters are compared with each channel as one stretch. For white data they are all alike.
    is_white = len(bands.power) <= 2
    best = 0 if is_white else xp.argmax(floors_of(filters, spectra[:, None]).score)
    chosen = floors_of(xp.asarray(filters)[best][None], energies)
    return Floor._make(field[0] for field in chosen)


def _split_background(spectra: Array, bands: Bands, length: Array) -> Array:
    """Return the fractions of each band's energy that look white, like the data, or like neither.

    The background is the strongest mix of white noise and the data's colour that fits under the
    query's spectrum.

    Args:
        spectra: `(channels, bands)`: the query's energy.
        bands: The bands of the data's colour.
        length: The query's samples in each channel.

    Returns:
        `(channels, 3, bands)`, where the middle axis is `_WHITE`, `_COLOURED` and `_EVENT`.
    """
    xp = arrays.namespace(spectra)
    density = spectra / bands.widths + 1e-30

    def total(values: Array, is_counted: Array) -> Array:
        return xp.where(is_counted, values, 0).sum(axis=1, keepdims=True)

    # First, find the highest level that each background could have, given the errors of measuring.
    slack = _COLOUR_ERROR * (1 + _SPREAD_SIGMAS * xp.sqrt(2 / (length * bands.widths)))
    max_white = (density * slack).min(axis=1, keepdims=True)
    above_white = bands.power - bands.power.min()
    is_coloured = above_white >= bands.power.min()
    headroom = density * slack - max_white / _COLOUR_ERROR**2
    scales = headroom[:, is_coloured] / above_white[is_coloured]
    max_coloured = above_white * (scales.min(axis=1, keepdims=True) if is_coloured.any() else 0)

    # The slack only decides which bands are background. Their levels are fitted again without it: a
    # background taken too strong would claim some of an event, and raise the floor unsafely.
    is_only_white = density <= max_white
    white_level = total(spectra, is_only_white) / total(bands.widths, is_only_white)
    is_like_data = is_coloured & (density <= max_white + max_coloured)
    query_excess = total(xp.maximum(density - white_level, 0) * bands.widths, is_like_data)
    data_excess = total(above_white * bands.widths, is_like_data)
    fitted = white_level + above_white * query_excess / xp.where(data_excess > 0, data_excess, 1)
    is_background = density <= (max_white + max_coloured) * slack
    background = xp.where(is_background, 1, xp.minimum(fitted / density, 1))
    white = xp.minimum(white_level / density, background)
    return xp.stack([white, background - white, 1 - background], axis=1)


def _knapsack_bound(energies: Array, parts: Array, gains: Array, shared: Array) -> Array:
    """Return a lower bound on K (see the module's docstring), wherever the shared energy lies.

    Within a stretch, the adversary takes first the items that the filter keeps least of. Let the
    first j hold the energy S_j, and add k_j to K. Then for any price p >= 0,

        K >= p * shared + sum over stretches of min(0, min over j of (k_j - p * S_j))

    That is concave in p, so a grid that is narrowed a few times finds its top.

    Args:
        energies: `(channels, stretches, bands)`: the query's energy.
        parts: `(channels, 3, bands)`, from `_split_background`.
        gains: `(filters, channels, bands)`.
        shared: The fraction of the query's energy to place.

    Returns:
        `(filters,)`.
    """
    xp = arrays.namespace(energies)

    def items(values: Array) -> Array:
        """Split `(n, channels, stretches, bands)` into `(n, channels * stretches, items)`.

        A stretch's items are its two backgrounds, each whole, and the event in each band.
        """
        backgrounds = (values[..., None, :] * parts[:, None, :_EVENT]).sum(axis=-1)
        both = xp.concatenate([backgrounds, values * parts[:, _EVENT:]], axis=-1)
        return both.reshape(len(values), -1, both.shape[-1])

    kept = items(energies * gains[:, :, None])
    sizes = xp.broadcast_to(items(energies[None]), kept.shape)
    order = xp.argsort(kept / (sizes + 1e-30), axis=-1)
    size_sums = xp.take_along_axis(sizes, order, axis=-1).cumsum(axis=-1)
    kept_sums = xp.take_along_axis(kept, order, axis=-1).cumsum(axis=-1)
    terms = xp.cbrt(size_sums[..., -1:] * kept_sums**2)
    grid = np.linspace(0, 1, _PRICES_PER_ROUND, dtype=np.float32)

    def narrow(_: Array, search: _PriceSearch) -> _PriceSearch:
        """Try a grid of prices, and keep the range between the best one's neighbours."""
        prices = search.low[:, None] + search.width[:, None] * grid
        costs = terms[:, None] - prices[..., None, None] * size_sums[:, None]
        bounds = prices * shared + xp.minimum(costs.min(axis=-1), 0).sum(axis=-1)
        best = xp.argmax(bounds, axis=1)
        first = xp.maximum(best - 1, 0)
        last = xp.minimum(best + 1, _PRICES_PER_ROUND - 1)
        spacing = search.width * grid[1]
        return _PriceSearch(
            low=search.low + spacing * first.astype("f4"),
            width=spacing * (last - first).astype("f4"),
            bound=bounds.max(axis=1),
        )

    zeros = arrays.zeros(gains, len(gains), np.float32)
    start = _PriceSearch(low=zeros, width=3 * gains.max(axis=(1, 2)) ** (2 / 3), bound=zeros)
    return xp.maximum(arrays.loop(_PRICE_ROUNDS, narrow, start).bound, 0)
