"""The searches that every benchmark is measured against, and how the two sides are timed."""

import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.signal
from common import header, row, timed

from jaxmatch import threads
from jaxmatch.cli.dense_peer import DensePeer

STORED, FROM_SAMPLES, OACONVOLVE = "Stored spectra", "From samples", "`oaconvolve`"
MATCHED_FILTER = "`matchedfilter`"
ALL_CHAINS = 0x800000
OACONVOLVE_PIECE = 2**24
"""It needs 22 bytes a sample. In larger pieces, page faults make its time vary threefold."""


def oaconvolve(data, query):
    """What people use: `scipy.signal.oaconvolve`, in float32 on all cores. The largest sum."""
    kernel, size = query[::-1].astype(np.float32), OACONVOLVE_PIECE + len(query) - 1
    starts = range(0, len(data) - len(query) + 1, OACONVOLVE_PIECE)
    pieces = (data[start : start + size].astype(np.float32, copy=False) for start in starts)
    with scipy.fft.set_workers(-1):
        return max(scipy.signal.oaconvolve(piece, kernel, "valid").max() for piece in pieces)


class MatchedFilter:
    """PyPI's compiled `matchedfilter`, from stored spectra. It gives only each block's peak.

    Two real blocks share each complex transform, and each core has its own share of them.
    """

    def __init__(self, data, query_length):
        import matchedfilter

        self._size = min(1 << (4 * query_length).bit_length(), 2**20)
        self._hop = self._size - query_length + 1
        pairs = range(0, len(data) - query_length + 1, 2 * self._hop)
        self._filters = []
        for share in filter(
            None, (pairs[n :: threads.worker_count()] for n in range(threads.worker_count()))
        ):
            self._filters.append(matchedfilter.MatchedFilter(self._size, len(share), 1))
            for number, start in enumerate(share):
                pair = np.zeros((self._size, 2), np.float32)
                for part, first in zip(pair.T, (start, start + self._hop), strict=True):
                    part[: len(data[first:][: self._size])] = data[first:][: self._size]
                self._filters[-1].set_data(scipy.fft.fft(pair.view(np.complex64)[:, 0]), number)

    def search(self, query):
        """The largest magnitude of a sum."""
        template = scipy.fft.fft(query.astype(np.complex64), self._size)[None]

        def peak(share):
            share.set_templates(template)
            return np.abs(share.run(binsize=self._size, window=(0, self._hop))["value"]).max()

        with ThreadPoolExecutor(len(self._filters)) as pool:
            return max(pool.map(peak, self._filters)) / self._size


def minimap2(genomes):
    """An aligner of related genomes that gives all chains, and not only the best."""
    import mappy

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "genomes.fa")
        path.write_text("".join(f">{name}\n{bases}\n" for name, bases in genomes.items()))
        return mappy.Aligner(str(path), preset="asm20", extra_flags=ALL_CHAINS)


class Race:
    """Our steps and the peers take turns. Ours count by their medians, the peers by their best.

    Args:
        data: Real `(n,)`: the stream that is sketched, at its own rate.
        query: Real `(m,)`.
        passes: Over the data for one query, such as 2 for both strands of DNA.
        with_matched_filter: Whether to time that package too.
        with_oaconvolve: Whether to time that function too.
    """

    def __init__(self, data, query, passes=1, with_matched_filter=False, with_oaconvolve=True):
        self.stored = DensePeer(data, len(query), is_stored=True)
        from_samples = DensePeer(data, len(query), is_stored=False)
        # Only a nearly exact copy passes this, so that listing hits costs the peers nothing.
        threshold = 0.9 * np.square(query, dtype=float).sum()
        self._peers = {
            STORED: lambda: self.stored.search(query, threshold),
            FROM_SAMPLES: lambda: from_samples.search(query, threshold),
        }
        if with_oaconvolve:
            self._peers[OACONVOLVE] = lambda: oaconvolve(data, query)
        if with_matched_filter:
            matched = MatchedFilter(data, len(query))
            self._peers[MATCHED_FILTER] = lambda: matched.search(query)
        self._samples, self._passes = len(data), passes
        self._best = dict.fromkeys(self._peers, np.inf)
        self._ours = {}

    def time_peers(self):
        """One turn of each."""
        for name, search in self._peers.items():
            self._best[name] = min(self._best[name], self._passes * timed(search)[1])

    def note(self, step, *seconds):
        """Times of one of our steps."""
        self._ours.setdefault(step, []).extend(seconds)

    def time(self, step, work, repeats, queries=1):
        """Time one of our steps, for each of the queries that it answers."""
        self.note(step, *(timed(work)[1] / queries for _ in range(repeats)))

    def print(self):
        """A table of how many times faster than each peer every step is."""
        header("Step", "Time", *self._best)
        each = (seconds / self._samples / self._passes for seconds in self._best.values())
        row("The peer's time for each sample", "", *(f"{1e9 * s:.1f} ns" for s in each))
        for step, times in self._ours.items():
            seconds = statistics.median(times)
            ratios = (figure(best / seconds) for best in self._best.values())
            row(step, f"{figure(1000 * seconds)} ms", *ratios)
        print()


def figure(value):
    """Two digits, or the whole number."""
    return f"{value:,.0f}" if value >= 10 else f"{value:#.2g}"
