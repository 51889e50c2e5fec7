"""Recall and speed on a folder of genomes: python benchmarks/genomes.py FASTA..."""

import dnaio
import numpy as np
import scipy.fft
from absl import flags
from common import header, row, run, timed

import jaxmatch as jm

QUERIES = flags.DEFINE_integer("queries", 200, "Queries for each substitution rate.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the queries.")
LENGTH, PLANNED_RATE = 50_000, 0.1
BASES = np.frombuffer(b"ACGT", np.uint8)


class DenseSearch:
    """Exact Hamming search on both strands: FFT correlation, then a count at each survivor.

    Bases map to ±1, so the correlation bounds the mismatches from below. The genomes' spectra are
    computed once, which is kinder to this peer than `oaconvolve` would be.
    """

    SIZE = 2**19

    def __init__(self, records):
        self.records, self.hop = records, self.SIZE - LENGTH + 1
        self.frames = [
            (n, start)
            for n, (_, codes) in enumerate(records)
            for start in range(0, len(codes) - LENGTH + 1, self.hop)
        ]
        pieces = (self.signs(records[n][1][start : start + self.SIZE]) for n, start in self.frames)
        self.spectra = np.stack([scipy.fft.rfft(piece, self.SIZE) for piece in pieces])

    @staticmethod
    def signs(codes):
        return np.array([1, 1, -1, -1, 0], np.float32)[codes]

    def search(self, query):
        hits = set()
        for strand, codes in (("+", query), ("-", 3 - query[::-1])):
            product = self.spectra * scipy.fft.rfft(self.signs(codes), self.SIZE).conj()
            agreement = scipy.fft.irfft(product, workers=-1, overwrite_x=True)[:, : self.hop]
            for place in np.flatnonzero(agreement >= (1 - 2 * PLANNED_RATE) * LENGTH - 1):
                number, start = self.frames[place // self.hop]
                name, genome = self.records[number]
                window = genome[start + place % self.hop :][:LENGTH]
                if (
                    len(window) == LENGTH
                    and (wrong := (window != codes).sum()) <= PLANNED_RATE * LENGTH
                ):
                    hits.add((name, start + place % self.hop, strand, wrong))
        return hits


def read_codes(paths):
    """Each record's name and its bases as 0 to 3, or 4 for anything else."""
    table = np.full(256, 4, np.uint8)
    table[BASES] = range(4)
    records = []
    for path in paths:
        with dnaio.open(path) as file:
            records += [
                (r.id, table[np.frombuffer(r.sequence.upper().encode(), np.uint8)]) for r in file
            ]
    return records


def draw_query(rng, records, rate):
    room = np.array([max(len(codes) - LENGTH, 0) for _, codes in records])
    while True:
        number = rng.choice(len(records), p=room / room.sum())
        query = records[number][1][rng.integers(room[number]) :][:LENGTH].copy()
        if query.max() < 4:
            changed = rng.choice(LENGTH, int(rate * LENGTH), replace=False)
            query[changed] = (query[changed] + rng.integers(1, 4, len(changed))) % 4
            return query if rng.random() < 0.5 else 3 - query[::-1]


def main(argv):
    rng, records = np.random.default_rng(SEED.value), read_codes(argv[1:])
    index, seconds = timed(lambda: jm.Index.from_files(argv[1:], LENGTH, PLANNED_RATE))
    bases = sum(len(codes) for _, codes in records)
    print(f"{len(argv) - 1} files, {bases:,} bases, index {index.nbytes:,} bytes, ", end="")
    print(f"1/{bases / 4 / index.nbytes:.0f} of the packed bases, built in {seconds:.1f} s\n")
    dense = DenseSearch(records)
    header(
        "Substitutions",
        "Equal to dense",
        "Hits by sketch alone",
        "Blocks scanned",
        "Search",
        "Dense",
    )
    for rate in (0, 0.05, 0.1):
        results = []
        for _ in range(QUERIES.value):
            query = draw_query(rng, records, rate)
            truth, slow = timed(lambda query=query: dense.search(query))
            hits, quick = timed(lambda query=query: index.search(BASES[query]))
            equal = truth == {(h.record, h.position, h.strand, h.mismatches) for h in hits}
            alone = {
                (h.record, h.position, h.strand) for h in index.search(BASES[query], verify=False)
            }
            found = sum(hit[:3] in alone for hit in truth)
            results.append((equal, found, len(truth), hits.dense_fraction, quick, slow))
        table = np.array(results, float)
        equal, found, total = table[:, :3].sum(axis=0)
        times = [f"{1000 * median:.0f} ms" for median in np.median(table[:, 4:], axis=0)]
        row(
            f"{rate:.0%}",
            f"{equal:.0f} of {len(table)}",
            f"{found:.0f} of {total:.0f}",
            f"{table[:, 3].mean():.2%}",
            *times,
        )


if __name__ == "__main__":
    run(main)
