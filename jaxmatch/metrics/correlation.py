"""Dense correlation: the inner product of some weights with every window of the data.

    result[i] = sum over j of values[i + j] * conj(weights[j])

Verifying a peak needs this for a few windows, and a scan needs it for all of them. So `slide` takes
the cheapest of three ways. A handful of windows are plain dot products. Many windows take one
transform of all the data. In between, where the weights are far longer than the windows are many,
the weights are cut into short pieces. Each piece is correlated with its own part of the data, and
the products of their spectra are summed before one short inverse transform.

A scan cuts long data into overlapping *tiles*, with one transform each (overlap-save), and takes a
few tiles in each *step*. `Tiles` chooses their sizes. The functions take JAX or NumPy arrays.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import MAX_DOT_SIZE, Array
from jaxmatch.backend.runner import Runner

MAX_DIRECT_WINDOWS = 96
"""Up to this many windows cost less as dot products than through a transform."""

MIN_WEIGHTS_PER_WINDOW = 32
"""With more weights than this for each window, the weights are cut into short pieces. The cost is
then about one transform of the data."""

_OVERLAPS_PER_TRANSFORM = 4
"""The length of a piece's transform, over its overlap with the next. A longer transform would leave
the cache."""

TRANSFORM_ERROR = 2e-6
"""The rounding allowed for in a float32 correlation, over the product of the norms of the data and
the query: 17 times float32's epsilon. Too little would let a scan's bounds drop a match."""

GROUP = 64
"""Neighbouring windows that share one bound in a signal's scan. A tile's hop is a multiple of it.
A larger group is cheaper, but one high window sends more of its neighbours to be scored."""

_MIN_TILE_SAMPLES = 2**11
"""Samples in the shortest tile of a full step."""

_MIN_TILES_PER_STEP = 4
"""Tiles in a full step, since transforms vectorise across 4. Two gain nothing."""

_QUERIES_PER_TILE = 6
"""Query lengths that a tile holds at least, where a step has room. More save little overlap."""

_MIN_QUERIES_PER_TILE = 2.2
"""Query lengths in a tile. With fewer the tiles are mostly overlap, and a step of one long tile is
quicker on a CPU."""

_MIN_QUERIES_PER_LONG_TILE = 3
"""Query lengths in a step's one long tile, so that at most a third of it is overlap."""


class Tiles(NamedTuple):
    """How one step of a scan cuts its data for overlap-save. It is a static argument.

    Attributes:
        width: The samples in the longest query.
        size: The samples in a tile.
        rows: The number of tiles in the step.
        group: The neighbouring windows that share one bound. It divides `GROUP`.
    """

    width: int
    size: int
    rows: int
    group: int = GROUP

    @classmethod
    def of(cls, runner: Runner, width: int, windows: int | None = None) -> "Tiles":
        """Return the tiles for queries of `width` samples.

        They make a full step, unless `windows` says that fewer or shorter ones are enough.
        """
        max_samples = runner.max_scan_samples
        size = max(1 << (_QUERIES_PER_TILE * width).bit_length(), _MIN_TILE_SAMPLES)
        size = min(size, max_samples // _MIN_TILES_PER_STEP)
        min_tiles = _MIN_TILES_PER_STEP
        if size <= _MIN_QUERIES_PER_TILE * width:
            size = max(1 << (_MIN_QUERIES_PER_LONG_TILE * width).bit_length(), max_samples)
            min_tiles = 1
        full = cls(width, size, max(runner.platform.scan_samples // size, min_tiles))
        if windows is None or windows >= full.windows:
            return full
        if runner.compiles:
            # Each shape is compiled, so the size is kept and the count goes up in powers of two.
            return full._replace(rows=min(1 << (windows // full.hop).bit_length(), full.rows))
        if windows > full.hop:
            return full._replace(rows=-(-windows // full.hop))
        # One short tile is enough. The extra groups make up for what `hop` rounds off.
        return cls(width, GROUP * arrays.fast_length((windows + width) // GROUP + 4), 1)

    @classmethod
    def single(cls, width: int, windows: int) -> "Tiles":
        """Return one tile for at least so many windows. Its size need not suit a transform."""
        return cls(width, width + GROUP * (-(-windows // GROUP) + 1), 1)

    @property
    def hop(self) -> int:
        """The distance between tiles, which is the number of windows that each one serves.

        It is a whole number of groups, and a tile has a group of samples to spare after its last
        window.
        """
        return (self.size - self.width) // GROUP * GROUP - GROUP

    @property
    def windows(self) -> int:
        """The number of windows in the step."""
        return self.rows * self.hop

    @property
    def samples(self) -> int:
        """The number of samples that the step reads."""
        return self.windows - self.hop + self.size

    def cut(self, data: Array) -> Array:
        """Cut `(samples,)` data into its overlapping tiles, `(rows, size)`."""
        return arrays.overlapping(data, self.rows, self.size, self.hop)


def slide(values: Array, weights: Array, spectra: Array | None = None) -> Array:
    """Correlate each of `(k, n)` values with `(m,)` weights, and return `(k, n - m + 1)`.

    Column i is `sum(values[:, i : i + m] * conj(weights))`. The two must be equally precise.
    `spectra` may be the weights' `piece_spectra`, made beforehand. It is used only if the weights
    are cut into pieces.
    """
    is_complex = np.iscomplexobj(values) or np.iscomplexobj(weights)
    count = values.shape[1] - len(weights) + 1
    forward, inverse = arrays.transforms_for(values, is_complex)
    if overlap := piece_overlap(count, len(weights)):
        if spectra is None:
            typed_weights = weights.astype(values.dtype) if is_complex else weights
            spectra = piece_spectra(overlap, typed_weights)
        size = _OVERLAPS_PER_TRANSFORM * overlap
        piece_length = size - overlap

        def slide_in_pieces(samples: Array) -> Array:
            samples = arrays.padded(
                samples, 0, len(spectra) * piece_length + overlap - len(samples)
            )
            products = forward(arrays.overlapping(samples, len(spectra), size, piece_length))
            products *= spectra
            return inverse(products.sum(axis=0), size)[:count]

        return arrays.vmap(values, slide_in_pieces, values)
    if count <= MAX_DIRECT_WINDOWS and (len(values) == 1 or count == 1):
        return arrays.vmap(values, lambda samples: window_dots(samples, weights), values)
    size = arrays.fast_length(values.shape[1])
    return inverse(forward(values, size) * forward(weights, size).conj(), size)[:, :count]


def piece_overlap(count: int, width: int) -> int:
    """Return how far the data's pieces overlap when `slide` takes `count` windows of this width.

    That is the next power of two above `count`, or 0 if `slide` does not cut the weights.
    """
    is_cut = count > MAX_DIRECT_WINDOWS and count * MIN_WEIGHTS_PER_WINDOW < width
    return 1 << count.bit_length() if is_cut else 0


def piece_spectra(overlap: int, weights: Array) -> Array:
    """Cut `(m,)` weights into pieces, and return their conjugated spectra, `(pieces, bins)`.

    `overlap` comes from `piece_overlap`.
    """
    size = _OVERLAPS_PER_TRANSFORM * overlap
    piece_length = size - overlap
    forward, _ = arrays.transforms_for(weights, np.iscomplexobj(weights))
    pieces = arrays.padded(weights, 0, -len(weights) % piece_length).reshape(-1, piece_length)
    return forward(pieces, size).conj()


def window_sums(values: Array, cares: Array, prefix: Array) -> Array:
    """Sum each window of `(k, n)` values where bool `(m,)` `cares` is true: `(k, n - m + 1)`.

    If the true flags all come first, `prefix` is their number, and a running sum does the work.
    Otherwise `prefix` is 0, and the sums come from `slide`.
    """
    xp = arrays.namespace(values)
    count = values.shape[1] - len(cares) + 1

    def by_running_sum() -> Array:
        if arrays.is_on_host(values):
            first_sums = arrays.row_sums(values[:, :prefix])[:, None]
        else:
            first_sums = xp.where(cares, values[:, : len(cares)], 0).sum(axis=1, keepdims=True)
        # From one window to the next, one value enters and one leaves.
        changes = arrays.cut(values.T, prefix, count - 1).T - values[:, : count - 1]
        return xp.cumsum(xp.concatenate([first_sums, changes], axis=1), axis=1)

    return arrays.branch(
        prefix > 0, by_running_sum, lambda: slide(values, cares.astype(values.real.dtype))
    )


def window_dots(values: Array, weights: Array, stride: int = 1) -> Array:
    """Correlate `(n,)` values with `(m,)` weights by dot products, at every `stride`-th window."""
    count = (len(values) - len(weights)) // stride + 1
    if arrays.is_on_host(values):
        return _strided_dots(values, weights, stride, count)
    xp = arrays.namespace(values)
    if stride > 1:
        starts = xp.arange(count, dtype=np.int32) * stride
        return arrays.in_turn(
            lambda start: arrays.dot(arrays.cut(values, start, len(weights)), weights), starts
        )
    # XLA has no strided view. With the weights in pieces of `count`, window i's dot product is the
    # sum of diagonal i of one matrix product.
    pieces = -(-len(weights) // count)
    weights = arrays.padded(weights.conj(), 0, pieces * count - len(weights)).reshape(pieces, count)
    values = arrays.padded(values, 0, (pieces + 1) * count - len(values))
    products = arrays.matmul(weights.T, arrays.overlapping(values, pieces, 2 * count, count))
    # Reshaping to one more column turns the diagonals into columns.
    return xp.pad(products.ravel(), (0, count)).reshape(count, -1)[:, :count].sum(axis=0)


def _strided_dots(values: np.ndarray, weights: np.ndarray, stride: int, count: int) -> np.ndarray:
    """Compute `window_dots` in NumPy, over views of the `count` windows.

    Each dot product is summed from pieces of `MAX_DOT_SIZE`. A longer one wakes BLAS's threads.
    """
    values = np.ascontiguousarray(values)
    pieces, rest = divmod(len(weights), MAX_DOT_SIZE)
    tail_start = len(weights) - rest
    strides = stride * values.itemsize, values.itemsize
    heads = as_strided(
        values, (pieces, count, MAX_DOT_SIZE), (MAX_DOT_SIZE * values.itemsize, *strides)
    )
    tails = as_strided(values[tail_start:], (count, rest), strides)
    dots = np.vecdot(weights[:tail_start].reshape(pieces, 1, MAX_DOT_SIZE), heads).sum(axis=0)
    return dots + np.vecdot(weights[tail_start:], tails)
