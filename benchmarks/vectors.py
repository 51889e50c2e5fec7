"""Sequences of vectors beside a dense search of stored spectra: python benchmarks/vectors.py"""

import statistics

import numpy as np
import scipy.fft
import scipy.signal
from absl import flags
from common import header, random_places, row, run, timed
from peers import figure

import jaxmatch as jm
from jaxmatch import threads

ROWS = flags.DEFINE_integer("rows", 10**6, "Rows of the data.")
WIDTH = flags.DEFINE_integer("width", 256, "Numbers in a row.")
COPIES = flags.DEFINE_integer("copies", 500, "Copies to plant just above the threshold.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the data.")
QUERY_ROWS, MIN_SCORE, ROUNDS, BATCH_NUMBERS = (200, 2000), 0.7, 3, 2**24


def smooth_rows(rng, count):
    """float32 rows that are AR(1) 0.8 in time, at length 1."""
    white = rng.standard_normal((count, WIDTH.value), np.float32)
    rows = scipy.signal.lfilter(np.float32([1]), np.float32([1, -0.8]), white, axis=0)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def at_cosine(rng, rows, cosine):
    """Rows that each have this cosine with the given unit rows."""
    other = smooth_rows(rng, len(rows))
    other -= rows * np.vecdot(rows, other)[:, None]
    other /= np.linalg.norm(other, axis=1, keepdims=True)
    return cosine * rows + (1 - cosine**2) ** 0.5 * other


class StoredSpectra:
    """Overlap-save on all cores, summed over each row's numbers before one inverse transform.

    The sum is a matrix product for each frequency, which reads the spectra once.
    """

    def __init__(self, data, query_rows, size):
        self._size, self._hop = size, size - query_rows + 1
        starts = np.arange(0, len(data) - query_rows + 1, self._hop)
        batches = -(-len(starts) * size * data.shape[1] // BATCH_NUMBERS)
        batches += -batches % threads.worker_count()

        def spectra(starts):
            tiles = [scipy.fft.rfft(data[start : start + size], size, axis=0) for start in starts]
            return np.stack(tiles, axis=1)

        self._batches = self._each(spectra, np.array_split(starts, batches))

    def search(self, query):
        """The largest sum of cosines."""
        kernel = scipy.fft.rfft(query, self._size, axis=0, workers=-1).conj()

        def largest(spectra):
            sums = scipy.fft.irfft(np.matmul(spectra, kernel[..., None])[..., 0], axis=0)
            return sums[: self._hop].max()

        return max(self._each(largest, self._batches))

    @staticmethod
    def _each(work, jobs):
        return list(threads.map_ahead(work, jobs, threads.worker_count()))


def best_peer(data, query):
    """The quickest of a few sizes of transform."""
    best, shortest = None, 1 << (2 * len(query)).bit_length()
    for size in (shortest << doublings for doublings in range(4)):
        peer = StoredSpectra(data, len(query), size)
        seconds = min(timed(lambda peer=peer: peer.search(query))[1] for _ in range(3))
        best = (seconds, peer) if best is None or seconds < best[0] else best
    return best[1]


def race(rng, data, query_rows):
    index, build = timed(lambda: jm.Index.build(data, query_rows, kind="vectors"))
    starts = rng.integers(len(data) - query_rows, size=16).tolist()
    present = [at_cosine(rng, data[start : start + query_rows], 0.8) for start in starts]
    queries = present + [smooth_rows(rng, query_rows) for _ in range(48)]
    for hits, start in zip(index.search_many(queries), starts + [None] * 48, strict=True):
        assert (hits.positions.tolist(), hits.dense_fraction) == ([start] * (start is not None), 0)
    peer, theirs, one, many = best_peer(data, present[0]), [], [], []
    assert abs(peer.search(present[0]) / query_rows - 0.8) < 1e-3
    for _ in range(ROUNDS):
        theirs += [timed(lambda: peer.search(present[0]))[1] for _ in range(3)]
        one += [timed(lambda query=query: index.search(query))[1] for query in present]
        many.append(timed(lambda: index.search_many(queries))[1] / len(queries))
    ratios = (figure(min(theirs) / statistics.median(ours)) for ours in (one, many))
    size, seconds = f"{index.nbytes / len(data):.1f}", f"{1000 * min(theirs):.0f} ms"
    row(f"{query_rows:,}", size, f"{build:.1f} s", seconds, *ratios)


def recall(rng, data):
    """Each copy is of another query."""
    length = QUERY_ROWS[0]
    starts = random_places(rng, len(data), length, COPIES.value).tolist()
    queries = [at_cosine(rng, data[start : start + length], MIN_SCORE + 0.001) for start in starts]
    answers = jm.Index.build(data, length, kind="vectors").search_many(queries)
    found = sum(hits.positions.tolist() == [at] for hits, at in zip(answers, starts, strict=True))
    scanned = sum(hits.dense_fraction > 0 for hits in answers)
    print(f"\nAt a cosine of 0.701, {found} of {len(starts)} are found; {scanned} had a scan.")


def main(_):
    rng = np.random.default_rng(SEED.value)
    data = smooth_rows(rng, ROWS.value)
    header("Query rows", "Bytes a row", "First build", "The peer", "One query", "Each of 64")
    for query_rows in QUERY_ROWS:
        race(rng, data, query_rows)
    recall(rng, data)


if __name__ == "__main__":
    run(main)
