"""Recall and speed on a folder of genomes: python benchmarks/genomes.py FASTA..."""

import dnaio
import numpy as np
from absl import flags
from common import header, row, run, timed
from peers import Race

import jaxmatch as jm

QUERIES = flags.DEFINE_integer("queries", 200, "Queries for each substitution rate.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the queries.")
LENGTH, PLANNED_RATE = 50_000, 0.1
BASES = np.frombuffer(b"ACGT", np.uint8)
SIGNS = np.int8([1, 1, -1, -1, 0])


def dense_hits(peer, records, query):
    """Exact Hamming search on both strands. The signs' correlation bounds the mismatches."""
    origins, hits = np.cumsum([0, *(len(codes) for _, codes in records)]), set()
    for strand, codes in (("+", query), ("-", 3 - query[::-1])):
        for start in peer.search(SIGNS[codes], (1 - 2 * PLANNED_RATE) * LENGTH - 1):
            number = origins.searchsorted(start, "right") - 1
            (name, genome), place = records[number], start - origins[number]
            window = genome[place:][:LENGTH]
            if (
                len(window) == LENGTH
                and (wrong := (window != codes).sum()) <= PLANNED_RATE * LENGTH
            ):
                hits.add((name, place, strand, wrong))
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
    stream = SIGNS[np.concatenate([codes for _, codes in records])]
    race = Race(stream, stream[:LENGTH], passes=2)
    race.note("First build, with decoding", seconds)
    header(
        "Substitutions",
        "Equal to dense",
        "Hits by sketch alone",
        "Blocks scanned",
    )
    for rate in (0, 0.05, 0.1):
        results = []
        for _ in range(QUERIES.value):
            query = draw_query(rng, records, rate)
            truth = dense_hits(race.stored, records, query)
            hits, quick = timed(lambda query=query: index.search(BASES[query]))
            equal = truth == {(h.record, h.position, h.strand, h.mismatches) for h in hits}
            alone = {
                (h.record, h.position, h.strand) for h in index.search(BASES[query], verify=False)
            }
            found = sum(hit[:3] in alone for hit in truth)
            results.append((equal, found, len(truth), hits.dense_fraction, quick))
        table = np.array(results, float)
        equal, found, total = table[:, :3].sum(axis=0)
        race.note("Search", *table[:, 4])
        race.time_peers()
        row(
            f"{rate:.0%}",
            f"{equal:.0f} of {len(table)}",
            f"{found:.0f} of {total:.0f}",
            f"{table[:, 3].mean():.2%}",
        )
    print()
    race.print()


if __name__ == "__main__":
    run(main)
