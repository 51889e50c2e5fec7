"""`find` folds large data: it gives a scan's hits, scans little, and compiles nothing."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from oracles import bases, changed, coloured, plant, reverse_complement, signs, spread_out

import jaxmatch as jm

LENGTH, M = 2**21 + 17, 20_000


def places(rng):
    """Starts of copies, with one at each end of the data."""
    return [0, *(M + start for start in spread_out(rng, LENGTH - 2 * M, M, 3)), LENGTH - M]


@pytest.mark.parametrize("where", ["random", "burst", "even"])
def test_symbols_with_the_most_mismatches_allowed_are_found(rng, compilations, where):
    data, query, starts = signs(rng, LENGTH), signs(rng, M), places(rng)
    for start, count in zip(starts, [4000, 4000, 4001, 4000, 4000], strict=True):
        plant(data, changed(rng, query, count, where), [start])
    with compilations() as compiled:
        hits = jm.find(data, query, 0.2)
    assert hits.positions.tolist() == starts[:2] + starts[3:]
    assert (hits.complete, hits.dense_fraction, hits.reason, compiled) == (True, 0, "", [])


def test_both_strands_are_found_in_long_and_short_records(rng):
    gene = bases(rng, M)
    long = bases(rng, 10**6) + reverse_complement(gene) + bases(rng, 1_200_000)
    hits = jm.find({"long": long, "short": "ACGT" + gene}, gene, 0.1, kind="dna")
    assert [(hit.record, hit.position, hit.strand) for hit in hits] == [
        ("long", 10**6, "-"),
        ("short", 4, "+"),
    ]
    assert hits.dense_fraction < 1


BACKGROUNDS = {
    "white": lambda rng, n: rng.standard_normal(n),
    "coloured": lambda rng, n: coloured(rng, n, 0.5),
    "stepped": lambda rng, n: rng.standard_normal(n) * 10.0 ** (np.arange(n) // 300_007 % 4),
    "trend": lambda rng, n: rng.standard_normal(n) + np.arange(n) / 1e5,
    "spiky": lambda rng, n: rng.standard_normal(n) + 1e5 * (np.arange(n) % 99_991 == 50_000),
    "gappy": lambda rng, n: np.where(np.arange(n) % 70_001 > 69_500, np.nan, rng.normal(size=n)),
    "paused": lambda rng, n: rng.standard_normal(n) * (np.arange(n) % 400_000 < 250_000),
    "hum": lambda rng, n: rng.standard_normal(n) + np.sin(np.arange(n) * 1.3),
    "complex": lambda rng, n: rng.standard_normal(2 * n).view(complex),
    "channels": lambda rng, n: rng.standard_normal((n, 3)),
}


@pytest.mark.parametrize("name", BACKGROUNDS)
@hypothesis.settings(max_examples=2)
@hypothesis.given(seed=st.integers(0, 2**32))
def test_signals_at_the_threshold_are_found_as_a_scan_finds_them(name, seed):
    rng, make = np.random.default_rng(seed), BACKGROUNDS[name]
    data, query, starts = make(rng, LENGTH), make(rng, M), places(rng)
    either_sign = bool(seed % 2)
    for number, start in enumerate(starts):
        noise = make(rng, M)
        plant(data, (-1) ** number * (query + 0.9 * noise), [start])
    near_copies = [data[start : start + M] for start in starts[::2]]
    weakest = min(jm.find(copy, query, min_score=0.1).scores[0] for copy in near_copies)
    options = {"min_score": weakest - 1e-6, "either_sign": either_sign}
    hits = jm.find(data, query, **options)
    assert hits.positions.tolist() == jm.find(data, query, scan=True, **options).positions.tolist()
    assert set(starts[::2]) <= set(hits.positions.tolist())
    # A match could share only the query's hum, which a fold could not tell from the data's own.
    assert hits.complete and (hits.dense_fraction == 1) == (name == "hum")


def test_a_stretch_that_is_too_noisy_or_crowded_is_scanned(rng):
    query = signs(rng, M)
    data = signs(rng, 2**23)
    starts = list(range(5_000_000, 5_000_000 + 70 * M, M))
    hits = jm.find(plant(data, query, starts), query, 0.1)
    assert hits.positions.tolist() == starts
    assert hits.complete and 0 < hits.dense_fraction < 1


def test_a_copy_with_a_dead_channel_is_found(rng):
    data = rng.standard_normal((2**20, 4))
    query = data[500_000 : 500_000 + M] + 0.9 * rng.standard_normal((M, 4))
    data[490_000:530_000, 1:] = 0
    assert jm.find(data, query).positions.tolist() == [500_000]


@pytest.mark.parametrize("distance", [69_984, 3 * 69_984, 80_000, 2 * 80_000, 72_000, 2**17])
def test_an_inverted_copy_in_the_same_bin_cancels_nothing(rng, distance):
    """The rows of the two folds are 69,984 and 80,000 long."""
    data, query = signs(rng, LENGTH), signs(rng, M)
    plant(plant(data, query, [777]), -query, [777 + distance])
    assert jm.find(data, query, 0.1).positions.tolist() == [777]
