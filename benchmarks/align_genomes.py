"""`align` beside minimap2 on related genomes: python benchmarks/align_genomes.py FASTA..."""

import mappy
import numpy as np
from absl import flags
from common import header, row, run, timed
from peers import minimap2
from rapidfuzz.distance import Levenshtein

import jaxmatch as jm

QUERIES = flags.DEFINE_integer("queries", 40, "Queries, cut from the genomes.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the queries.")
LENGTH, SHORTEST_LOCUS, LOWEST_IDENTITY = 50_000, 10_000, 0.9


def covered(locus, found):
    """The share of one of minimap2's loci that lies in rows of its record and strand."""
    inside = np.zeros(locus.r_en - locus.r_st, bool)
    for hit in found:
        if hit.record == locus.ctg and (hit.strand == "+") == (locus.strand > 0):
            inside[max(hit.position - locus.r_st, 0) : max(hit.end - locus.r_st, 0)] = True
    return inside.mean()


def has_true_edits(hit, query, genomes):
    stretch = query[hit.query_start : hit.query_end]
    stretch = mappy.revcomp(stretch) if hit.strand == "-" else stretch
    return hit.edits == Levenshtein.distance(stretch, genomes[hit.record][hit.position : hit.end])


def main(argv):
    rng = np.random.default_rng(SEED.value)
    genomes = {name: s.upper() for path in argv[1:] for name, s, _ in mappy.fastx_read(path)}
    index, peer = jm.Index.from_files(argv[1:], 2000, 0.1), minimap2(genomes)
    sequences = list(genomes.values())
    room = np.array([max(len(bases) - LENGTH, 0) for bases in sequences])
    index.align(sequences[0][:LENGTH])
    shares, are_true, times = [], [], []
    for number in rng.choice(len(room), QUERIES.value, p=room / room.sum()):
        query = sequences[number][rng.integers(room[number]) :][:LENGTH]
        found, ours = timed(lambda query=query: index.align(query))
        loci, theirs = timed(lambda query=query: list(peer.map(query)))
        shares += [
            covered(locus, found)
            for locus in loci
            if locus.blen >= SHORTEST_LOCUS and locus.mlen >= LOWEST_IDENTITY * locus.blen
        ]
        are_true += [has_true_edits(hit, query, genomes) for hit in found]
        times.append((ours, theirs))
    ours, theirs = np.mean(times, axis=0)
    header("Loci half covered", "Rows with the true edits", "align", "minimap2", "Ratio")
    row(
        f"{np.count_nonzero(np.array(shares) >= 0.5)} of {len(shares)}",
        f"{sum(are_true)} of {len(are_true)}",
        f"{ours:.2f} s",
        f"{theirs:.2f} s",
        f"{ours / theirs:.1f}",
    )


if __name__ == "__main__":
    run(main)
