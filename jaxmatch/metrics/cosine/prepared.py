"""A query of vectors, compared with the data by the mean cosine of the rows that line up."""

from collections.abc import Hashable, Sequence

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.runner import NUMPY, TRACING, Call, Runner, rounded_length
from jaxmatch.core import vectors
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Passage, Source, is_single, on_device, read, read_padded
from jaxmatch.metrics.cosine import scores
from jaxmatch.metrics.cosine.probes import SPREAD_ROWS, VectorProbing, vector_probes
from jaxmatch.metrics.cosine.scores import CosineQuery, QuerySpectra, Threshold
from jaxmatch.metrics.prepared import Found, Judge, PreparedQuery, ScanKernel, Windows

NO_ROWS = "every row of the query is a gap: zero, not finite, or a wildcard"
"""The message for a query that has nothing to compare."""
_MAX_DIRECT_WINDOWS = 48
"""Up to this many windows cost less as inner products than through transforms."""

_DEVICE_WINDOW_COUNTS = (16, 32, 48)
"""The counts that a device pads those few windows to, so that it seldom compiles."""

_MAX_TILE_VALUES = 2**22
"""Numbers in a tile, the rows that are transformed at once: 16 MB of float32. To stay within this,
a tile is shortened from four query lengths to as few as two."""


class PreparedRows(PreparedQuery):
    """A query of `(m, d)` rows. `mean` is the row that was subtracted from the stream, as text."""

    def __init__(self, query: Query, mean: str) -> None:
        width, channels = query.data.shape
        self.runner = query.runner
        self.either_sign = query.either_sign
        self.stream_length = width * channels
        self._mean = mean
        # The rows are scaled where they already are: on the runner's device, or else on the host.
        home = query.runner
        rows = on_device(query.data, query.runner, is_single)
        if rows is None:
            home = NUMPY
            rows = read(query.data, 0, width)
        wildcards = [] if query.mask is None else [home.hold(query.mask, width, 0)]
        unit_rows = home.run(
            Call(scores.cosine_query, None, (home.hold(rows, width, 0), *wildcards))
        )
        self._kernel = _CosineKernel(unit_rows, home, width, query.threshold, query.either_sign)
        self.faults = {NO_ROWS: home.fetch(unit_rows.size) == 0}

    def probing(self, longest: int) -> Call:
        kernel = self._kernel
        how = VectorProbing(self._mean, self.either_sign, pieces=-(-self.stream_length // longest))
        arguments = kernel.query(self.runner), np.int32(kernel.width), np.float32(kernel.min_score)
        return Call(vector_probes, how, arguments)

    def kernel(self, sample_rate: float | None) -> ScanKernel:
        return self._kernel

    def estimates(self, heights: np.ndarray) -> np.ndarray:
        """Estimate mean cosines from heights, by adding back what the mean row would have given."""
        mean = vectors.mean_row(self._mean)
        query = self._kernel.query(NUMPY)
        from_mean = float(query.rows.sum(axis=0) @ mean) / float(query.size) if len(mean) else 0.0
        return np.clip(from_mean + heights * (1 - from_mean), -1, 1)

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the query's and the data's unit rows in the query's most varied channel."""
        query = self._kernel.query(NUMPY).rows
        data = read_padded(source.data, position, position + len(query), np.float64)
        channel = np.argmax(query.var(axis=0))
        scale = 1 / (query[:, channel].std() or 1)
        return scale * query[:, channel], scale * vectors.unit_rows(data)[:, channel]


class _CosineKernel(ScanKernel):
    """Scores a few windows by inner products, and more by one transform of a tile of rows.

    Args:
        query: The query's unit rows, as `home` holds them.
        home: The runner that made them.
        width: How many rows the query has, without padding.
        min_score: The threshold.
        either_sign: Whether the magnitude of the score is what must reach it.
    """

    def __init__(
        self, query: CosineQuery, home: Runner, width: int, min_score: float, either_sign: bool
    ) -> None:
        self.width = width
        self.min_score = min_score
        self.either_sign = either_sign
        self._channels = query.rows.shape[1]
        self._queries = {home.device: query}
        self._latest_spectra: dict[Hashable, QuerySpectra] = {}

    @property
    def key(self) -> Hashable:
        return rounded_length(self.width), self.either_sign

    def query(self, runner: Runner) -> CosineQuery:
        """Return the query's unit rows, where this runner works."""
        if runner.device not in self._queries:
            made = next(iter(self._queries.values()))
            rows, cares = (runner.hold(part, self.width, 0) for part in (made.rows, made.cares))
            self._queries[runner.device] = CosineQuery(rows, cares, runner.take(made.size))
        return self._queries[runner.device]

    def max_windows(self, runner: Runner) -> int:
        return self.tile_rows(runner) - rounded_length(self.width) - 1 - 2 * self.neighbours

    @staticmethod
    def scan(runner: Runner, data: Passage, batch: Sequence[Windows]) -> list[Found]:
        # A match must beat its neighbours, so one more window is scored at each end.
        origin = batch[0].start - _CosineKernel.neighbours
        count = max(windows.stop for windows in batch) + _CosineKernel.neighbours - origin
        score = _score_directly if count <= _MAX_DIRECT_WINDOWS else _score_by_transform
        results = score(runner, data, batch, origin, count)
        found = []
        for windows, (is_peak, values) in zip(batch, results, strict=True):
            places = np.flatnonzero(np.asarray(is_peak)[: windows.stop - origin])
            found.append(Found.scored(origin + places, np.asarray(values)[places]))
        return found

    def judge(self) -> Judge:
        query = self.query(TRACING)

        def matches(rows: Array, first: Array, stop: Array) -> tuple[Array, Array]:
            threshold = Threshold(self.min_score, first, stop)
            return scores.few_peaks(self.either_sign, query, rows, threshold)

        # That is enough for a peak, its spread to each side, and a neighbour at each end.
        return Judge(matches, windows=2 * SPREAD_ROWS + 4, dtype=query.size.dtype)

    def tile_rows(self, runner: Runner, windows: int | None = None) -> int:
        """Return the rows in one transform, an even number that is quick to transform.

        On the host, a tile is shortened if `windows` need less than the usual one.
        """
        width = rounded_length(self.width)
        rows = max(4 * width, runner.platform.scan_samples // self._channels)
        rows = max(min(rows, _MAX_TILE_VALUES // self._channels), 2 * width + 8)
        if windows is not None:
            rows = min(rows, runner.padded_count(windows + width, [max(rows, windows + width)]))
        return 2 * arrays.fast_length(-(-rows // 2))

    def spectra(self, runner: Runner, tile: int) -> QuerySpectra:
        """Return the query's spectra for a tile of this many rows.

        Only the latest are kept, since they take as much memory as the tile.
        """
        if (spectra := self._latest_spectra.get((runner.device, tile))) is None:
            sizes = tile, rounded_length(self.width)
            spectra = runner.run(Call(scores.query_spectra, sizes, (self.query(runner),)))
            self._latest_spectra = {(runner.device, tile): spectra}
        return spectra


def _score_directly(
    runner: Runner, data: Passage, batch: Sequence[Windows], origin: int, count: int
) -> list[tuple[Array, Array]]:
    """Return each kernel's peaks and scores in `count` windows from `origin`, by inner products."""
    runner = runner.beside(data.samples)
    count = runner.padded_count(count, _DEVICE_WINDOW_COUNTS)
    results = []
    for windows in batch:
        query = windows.kernel.query(runner)
        rows = data.cut(runner, origin, count + len(query.rows) - 1)
        arguments = query, rows, _threshold(windows, origin)
        results.append(runner.run(Call(scores.few_peaks, windows.kernel.either_sign, arguments)))
    return results


def _score_by_transform(
    runner: Runner, data: Passage, batch: Sequence[Windows], origin: int, count: int
) -> list[tuple[Array, Array]]:
    """Return each kernel's peaks and scores in `count` windows from `origin`, from one tile."""
    first_kernel = batch[0].kernel
    tile = first_kernel.tile_rows(runner, count)
    rows = data.cut(runner, origin, tile)
    members = [(each.kernel.spectra(runner, tile), _threshold(each, origin)) for each in batch]
    results: list[tuple[Array, Array]] = []
    for some in runner.batches(members):
        peaks = runner.run(Call(scores.tile_peaks, first_kernel.either_sign, (some, rows)))
        results += zip(*map(np.asarray, peaks), strict=True)
    return results


def _threshold(windows: Windows, origin: int) -> Threshold:
    """Return a kernel's threshold, with the limits of its windows counted from `origin`."""
    # The limits may lie far beyond the tile, so they are clamped to fit in int32.
    first, stop = (np.int32(min(max(limit - origin, 0), 2**30)) for limit in windows.limits)
    return Threshold(np.float32(windows.kernel.min_score), first, stop)
