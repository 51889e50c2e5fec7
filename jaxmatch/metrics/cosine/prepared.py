"""A query of vectors, compared with the data by the mean cosine of the rows that line up."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.runner import NUMPY, Call, Runner, rounded_length
from jaxmatch.core import vectors
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Passage, Source, on_device, read, read_padded
from jaxmatch.errors import InputError
from jaxmatch.metrics.cosine import scores as cosines
from jaxmatch.metrics.cosine.probes import VectorProbing, vector_probes
from jaxmatch.metrics.cosine.scores import CosineKernel, CosineQuery, Threshold
from jaxmatch.metrics.prepared import Found, Pattern, Wanted

if TYPE_CHECKING:
    from jaxmatch.metrics.cosine.metric import VectorEncoder

_FEW_WINDOWS = 48
"""Up to this many cost less as inner products than through the transforms of query and data."""

_DEVICE_WINDOWS = 16
"""What a device's few windows are padded to a multiple of, so that it seldom compiles."""

_LARGE_TILE = 2**22
"""Numbers in a tile, beyond which it is only two queries long, and not four: 16 MB of float32."""


class VectorPattern(Pattern):
    """A query's rows. Its encoder says how a record's samples give rows, and where those lie."""

    def __init__(self, query: Query, encoder: "VectorEncoder") -> None:
        self._encoder, self._min_score = encoder, query.threshold
        self.runner, self.either_sign = query.runner, query.either_sign
        data, wildcards = encoder.query_rows(query)
        self._width, self._own = len(data), (len(query.data), query.sample_rate)
        self.stream_length = self._width * encoder.channels
        rows, home = on_device(data, self.runner, as_floats=True), self.runner
        if rows is None:
            rows, home = read(data, 0, len(data)), NUMPY
        flags = [] if wildcards is None else [home.hold(wildcards, self._width, 0)]
        arguments = home.hold(rows, self._width, 0), *flags
        made = home.run(Call(cosines.cosine_query, None, arguments))
        self._size = float(made.size)
        if not self._size:
            raise InputError(encoder.why_empty)
        self._queries, self._kernels = {home.device: made}, dict[Hashable, CosineKernel]()

    @property
    def scan_cost(self) -> float:
        return self._encoder.scan_cost

    def window(self, sample_rate: float | None) -> int:
        length, own_rate = self._own
        if not self._encoder.needs_rate:
            return length
        return max(round(length * (sample_rate or 1) / (own_rate or 1)), 1)

    def valid_starts(self, length: int, sample_rate: float | None) -> tuple[int, int]:
        overhang = math.ceil(self.window(sample_rate) * self._encoder.overhang)
        return -overhang, length - self.window(sample_rate) + overhang + 1

    def probing(self, longest: int) -> Call:
        how = VectorProbing(self._encoder.mean, self.either_sign, -(-self.stream_length // longest))
        arguments = self._query(self.runner), np.int32(self._width), np.float32(self._min_score)
        return Call(vector_probes, how, arguments)

    def estimates(self, scores: np.ndarray) -> np.ndarray:
        mean, rows = vectors.mean_row(self._encoder.mean), self._query(NUMPY).rows
        shared = float(rows.sum(axis=0) @ mean) / self._size if len(mean) else 0.0
        return np.clip(shared + scores * (1 - shared), -1, 1)

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        query, first = self._query(NUMPY).rows, round(position / self._row_step(source))
        data = read_padded(self._encoder.rows_of(source), first, first + self._width, np.float64)
        channel = np.argmax(query.var(axis=0))
        scale = 1 / (query[:, channel].std() or 1)
        return scale * query[:, channel], scale * vectors.unit_rows(data)[:, channel]

    def scan_key(self, source: Source) -> Hashable:
        return rounded_length(self._width), self.either_sign

    def scan_step(self, runner: Runner, source: Source) -> int:
        windows = self._tile(runner) - rounded_length(self._width) - 3
        return max(math.floor(windows * self._row_step(source)), 1)

    @staticmethod
    def scan(runner: Runner, source: Source, bank: Sequence[Wanted]) -> list[Found]:
        first = bank[0].pattern
        step, rows = first._row_step(source), first._encoder.rows_of(source)
        # A peak must beat its neighbours, so one more window is read on each side.
        start = _first_row(min(wanted.start for wanted in bank), step) - 1
        stop = _first_row(max(wanted.stop for wanted in bank), step) + 1
        end = stop + max(wanted.pattern._width for wanted in bank) - 1
        if first._encoder.overhang:
            data = Passage(read_padded(rows, start, end, np.float32), start)
        else:
            data = Passage.of(runner, rows, start, end, as_floats=True)
        runner = runner if data.samples.dtype == np.float32 else _home_of(data, runner)
        parts: list[list[Found]] = [[] for _ in bank]
        for origin, results in first._peaks(runner, source, data, range(start, stop), bank):
            for part, wanted, (is_peak, scores) in zip(parts, bank, results, strict=True):
                places = np.flatnonzero(np.asarray(is_peak)[: stop - 1 - origin])
                positions = np.rint((origin + places) * step).astype(np.int64)
                kept = (positions >= wanted.start) & (positions < wanted.stop)
                scores = np.asarray(scores)[places[kept]].astype(float)
                part.append(Found(positions[kept], scores, np.full(len(scores), -1)))
        return [Found.joined(part) for part in parts]

    def _peaks(
        self, runner: Runner, source: Source, data: Passage, windows: range, bank: Sequence[Wanted]
    ) -> Iterator[tuple[int, list[tuple[np.ndarray, np.ndarray]]]]:
        """For each step over these windows: its first, and each member's peaks and scores."""
        patterns, start = [wanted.pattern for wanted in bank], windows.start
        if len(windows) <= _FEW_WINDOWS:
            runner = _home_of(data, runner)
            count = len(windows) + -len(windows) % (1 if runner is NUMPY else _DEVICE_WINDOWS)
            results = []
            for pattern in patterns:
                query, threshold = pattern._query(runner), pattern._threshold(source, start)
                arguments = query, data.cut(runner, start, count + len(query.rows) - 1), threshold
                results.append(runner.run(Call(cosines.few_peaks, self.either_sign, arguments)))
            yield start, results
            return
        width, tile = rounded_length(self._width), self._tile(runner, len(windows))
        for origin in range(start, windows.stop - 2, tile - width - 1):
            rows, results = data.cut(runner, origin, tile), []
            members = [(p._kernel(runner, tile), p._threshold(source, origin)) for p in patterns]
            for some in runner.banks(members):
                peaks = runner.run(Call(cosines.tile_peaks, self.either_sign, (some, rows)))
                results += zip(*map(np.asarray, peaks), strict=True)
            yield origin, results

    def _tile(self, runner: Runner, windows: int | None = None) -> int:
        """The rows in one transform: the usual, or fewer if there are only so many windows."""
        width, channels = rounded_length(self._width), self._encoder.channels
        rows = max(4 * width, runner.platform.scan_samples // channels)
        rows = max(min(rows, _LARGE_TILE // channels), 2 * width + 8)
        if windows is not None and runner.device is None:
            rows = min(rows, windows + width)
        return 2 * arrays.fast_length(rows // 2 + rows % 2)

    def _threshold(self, source: Source, origin: int) -> Threshold:
        """For windows that are counted from this row."""
        ends = self.valid_starts(len(source.data), source.sample_rate)
        rows = (_first_row(end, self._row_step(source)) - origin for end in ends)
        first, stop = (np.int32(min(max(row, 0), 2**30)) for row in rows)
        return Threshold(np.float32(self._min_score), first, stop)

    def _row_step(self, source: Source) -> float:
        return self._encoder.samples_per_row(source.sample_rate)

    def _query(self, runner: Runner) -> CosineQuery:
        if runner.device not in self._queries:
            made = next(iter(self._queries.values()))
            rows, cares = (runner.hold(part, self._width, 0) for part in made[:2])
            self._queries[runner.device] = CosineQuery(rows, cares, runner.take(made.size))
        return self._queries[runner.device]

    def _kernel(self, runner: Runner, tile: int) -> CosineKernel:
        """Only the last is kept, since it is as large as a tile."""
        if (kernel := self._kernels.get((runner.device, tile))) is None:
            sizes = tile, rounded_length(self._width)
            kernel = runner.run(Call(cosines.cosine_kernel, sizes, (self._query(runner),)))
            self._kernels = {(runner.device, tile): kernel}
        return kernel


def _first_row(position: int, step: float) -> int:
    """The first row whose rounded position, in the record's own samples, is at least this."""
    row = math.ceil((position - 0.5) / step)
    return row + (round(row * step) < position)


def _home_of(data: Passage, runner: Runner) -> Runner:
    """The runner where the rows already are."""
    return NUMPY if arrays.is_on_host(data.samples) else runner
