"""Dense correlation of JAX or NumPy arrays, for verification and the scan."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import MAX_DOT_SIZE, Array
from jaxmatch.backend.runner import Runner

DIRECT_UP_TO = 96
"""Windows. Up to this many cost less as dot products than through a transform."""

FEW_WINDOWS_A_WIDTH = 32
"""Weights for each window. With more, the windows count as few: the weights are cut into short
pieces, and the cost is about one transform of the data."""

_PIECE_SIZE = 4
"""A piece's transform, over its overlap with the next. A longer one would leave the cache."""

TRANSFORM_ERROR = 2e-6
"""The rounding allowed for in a float32 correlation, over the product of the norms of the data and
the query: 17 times float32's epsilon. Too little would let a scan's bounds drop a match."""

GROUP = 64
"""Neighbouring windows that a signal's scan bounds together, and so what a tile's hop is a multiple
of. A larger group is cheaper, but one high window sends more of its neighbours to be scored."""

_SHORTEST_TILE = 2**11
"""Samples in a scan's shortest transform."""

_FEWEST_TILES = 4
"""Tiles in one step of a scan, since transforms vectorise across 4. Two gain nothing."""

_QUERIES_A_TILE, _FEWEST_QUERIES_A_TILE = 6, 2.2
"""Query lengths in each of those tiles where there is room, and at the least. More save little
overlap. With fewer the tiles are mostly overlap, and one long tile is quicker on a CPU."""

_QUERIES_A_LONG_TILE = 3
"""The fewest query lengths in that one, so that at most a third of it is overlap."""


class Tiles(NamedTuple):
    """How a scan cuts data for overlap-save. Static.

    Attributes:
        width: The longest query's samples.
        size: The samples in a tile.
        rows: The tiles in one step.
    """

    width: int
    size: int
    rows: int

    @classmethod
    def of(cls, runner: Runner, width: int, windows: int | None = None) -> "Tiles":
        """The tiles of one step; or fewer and shorter ones, if there are only so many windows."""
        most = runner.max_scan_samples
        size = max(1 << (_QUERIES_A_TILE * width).bit_length(), _SHORTEST_TILE)
        size, fewest = min(size, most // _FEWEST_TILES), _FEWEST_TILES
        if size <= _FEWEST_QUERIES_A_TILE * width:
            size, fewest = max(1 << (_QUERIES_A_LONG_TILE * width).bit_length(), most), 1
        usual = cls(width, size, max(runner.platform.scan_samples // size, fewest))
        if windows is None or windows >= usual.windows:
            return usual
        if runner.compiles:
            return usual._replace(rows=min(1 << (windows // usual.hop).bit_length(), usual.rows))
        if windows > usual.hop:
            return usual._replace(rows=-(-windows // usual.hop))
        return cls(width, GROUP * arrays.fast_length((windows + width) // GROUP + 4), 1)

    @classmethod
    def single(cls, width: int, windows: int) -> "Tiles":
        """One tile for at least so many windows, of a size that need not suit a transform."""
        return cls(width, width + GROUP * (-(-windows // GROUP) + 1), 1)

    @property
    def hop(self) -> int:
        """The windows that begin in each tile. A group's last one ends a group inside the tile."""
        return (self.size - self.width) // GROUP * GROUP - GROUP

    @property
    def windows(self) -> int:
        return self.rows * self.hop

    @property
    def samples(self) -> int:
        """The data that one step takes."""
        return self.windows - self.hop + self.size

    def cut(self, data: Array) -> Array:
        """`(rows, size)`, from `(samples,)` data."""
        return arrays.overlapping(data, self.rows, self.size, self.hop)


def slide(values: Array, weights: Array, kernel: Array | None = None) -> Array:
    """`sum(values[:, i : i + m] * conj(weights))`: `(k, n)` and `(m,)` give `(k, n - m + 1)`.

    The two must be equally precise. For a few windows, the weights go in short pieces whose
    spectra's products are summed. `kernel` may be their `piece_spectra`, made beforehand.
    """
    width, is_complex = len(weights), np.iscomplexobj(values) or np.iscomplexobj(weights)
    count = values.shape[1] - width + 1
    forward, inverse = arrays.transforms_for(values, is_complex)
    if spare := spare_for(count, width):
        if kernel is None:
            kernel = piece_spectra(spare, weights.astype(values.dtype) if is_complex else weights)
        size, piece = _PIECE_SIZE * spare, (_PIECE_SIZE - 1) * spare

        def slide_row(row: Array) -> Array:
            row = arrays.padded(row, 0, len(kernel) * piece + spare - len(row))
            spectra = forward(arrays.overlapping(row, len(kernel), size, piece))
            spectra *= kernel
            return inverse(spectra.sum(axis=0), size)[:count]

        return arrays.vmap(values, slide_row, values)
    if count <= DIRECT_UP_TO and (len(values) == 1 or count == 1):
        return arrays.vmap(values, lambda row: window_dots(row, weights), values)
    size = arrays.fast_length(values.shape[1])
    return inverse(forward(values, size) * forward(weights, size).conj(), size)[:, :count]


def spare_for(count: int, width: int) -> int:
    """The overlap of the pieces in which `slide` takes so many windows; or 0 if it cuts none."""
    is_cut = count > DIRECT_UP_TO and count * FEW_WINDOWS_A_WIDTH < width
    return 1 << count.bit_length() if is_cut else 0


def piece_spectra(spare: int, weights: Array) -> Array:
    """`(pieces, bins)`: the conjugated spectra of `(m,)` weights, for this `spare_for`."""
    piece, forward = (
        (_PIECE_SIZE - 1) * spare,
        arrays.transforms_for(weights, np.iscomplexobj(weights))[0],
    )
    pieces = arrays.padded(weights, 0, -len(weights) % piece).reshape(-1, piece)
    return forward(pieces, _PIECE_SIZE * spare).conj()


def window_sums(values: Array, cares: Array, run: Array) -> Array:
    """`slide` for bool weights. `run` is n if just the first n are true, and otherwise 0."""
    xp, count = arrays.namespace(values), values.shape[1] - len(cares) + 1

    def running() -> Array:
        if arrays.is_on_host(values):
            firsts = arrays.row_sums(values[:, :run])[:, None]
        else:
            firsts = xp.where(cares, values[:, : len(cares)], 0).sum(axis=1, keepdims=True)
        steps = arrays.cut(values.T, run, count - 1).T - values[:, : count - 1]
        return xp.cumsum(xp.concatenate([firsts, steps], axis=1), axis=1)

    return arrays.branch(run > 0, running, lambda: slide(values, cares.astype(values.real.dtype)))


def window_dots(values: Array, weights: Array, stride: int = 1) -> Array:
    """`slide` for one row with no transform, at every `stride`-th window."""
    count = (len(values) - len(weights)) // stride + 1
    if arrays.is_on_host(values):
        values, (pieces, rest) = np.ascontiguousarray(values), divmod(len(weights), MAX_DOT_SIZE)
        size, whole = values.itemsize, len(weights) - rest
        steps = stride * size, size
        heads = as_strided(values, (pieces, count, MAX_DOT_SIZE), (MAX_DOT_SIZE * size, *steps))
        tails = as_strided(values[whole:], (count, rest), steps)
        dots = np.vecdot(weights[:whole].reshape(pieces, 1, MAX_DOT_SIZE), heads).sum(axis=0)
        return dots + np.vecdot(weights[whole:], tails)
    if stride > 1:
        starts = arrays.namespace(values).arange(count, dtype=np.int32) * stride
        return arrays.in_turn(
            lambda at: arrays.dot(arrays.cut(values, at, len(weights)), weights), starts
        )
    # XLA has no strided view. In rows of `count`, the dots are the diagonals of a matrix product.
    xp, rows = arrays.namespace(values), -(-len(weights) // count)
    weights = arrays.padded(weights.conj(), 0, rows * count - len(weights)).reshape(rows, count)
    values = arrays.padded(values, 0, (rows + 1) * count - len(values))
    products = arrays.matmul(weights.T, arrays.overlapping(values, rows, 2 * count, count))
    return xp.pad(products.ravel(), (0, count)).reshape(count, -1)[:, :count].sum(axis=0)
