"""Both strands, IUPAC codes and unknown bases."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import QUERY_LENGTH, assert_from_the_sketch, bases, reverse_complement

import jaxmatch as jm

M = QUERY_LENGTH
MEANINGS = dict(
    zip("ACGTRYSWKMBDHVN", "A C G T AG CT CG AT GT AC CGT AGT ACT ACG ACGT".split(), strict=True)  # noqa: SIM905
)


@pytest.fixture
def genome(rng):
    return bases(rng, 400_000)


def rows(hits):
    return [(hit.position, hit.strand, hit.mismatches) for hit in hits]


@pytest.mark.filterwarnings("ignore:the query is longer")
@pytest.mark.filterwarnings("ignore:.*wildcards")
@given(
    st.text("ACGT", max_size=60),
    st.text("".join(MEANINGS), max_size=7).map("A".__add__),
    st.sampled_from([0, 0.25]),
)
def test_find_equals_brute_force_on_both_strands(genome, query, rate):
    expected = []
    for start in range(len(genome) - len(query) + 1):
        window = genome[start : start + len(query)]
        for strand, read in (("+", window), ("-", reverse_complement(window))):
            wrong = sum(base not in MEANINGS[code] for base, code in zip(read, query, strict=True))
            if wrong <= rate * len(query):
                expected.append((start, strand, wrong))
    assert rows(jm.find(genome, query, rate, kind="dna")) == expected


@pytest.mark.smoke
@pytest.mark.parametrize("verify", [True, False])
def test_a_reverse_complement_is_reported_in_forward_coordinates(build, genome, verify):
    query = genome[1000 : 1000 + M]
    hits = build(genome + reverse_complement(query), kind="dna").search(query, verify=verify)
    assert_from_the_sketch(hits, [1000, len(genome)])
    assert hits.strands.tolist() == ["+", "-"]


def test_a_palindrome_gives_one_hit_a_strand(build, genome):
    half = genome[-M // 2 :]
    index = build(genome + reverse_complement(half), kind="dna")
    start = len(genome) - len(half)
    assert rows(index.search(half + reverse_complement(half))) == [(start, "+", 0), (start, "-", 0)]


@pytest.mark.smoke
def test_codes_match_their_bases_beside_mismatches(rng, build, genome):
    query = list(genome[300_000 : 300_000 + M])
    for place in range(0, M, 10):
        query[place] = rng.choice([code for code in MEANINGS if query[place] in MEANINGS[code]])
    for place in range(5, M, 20):
        query[place] = rng.choice([code for code in MEANINGS if query[place] not in MEANINGS[code]])
    hits = build(genome, kind="dna").search("".join(query))
    assert_from_the_sketch(hits, [300_000])
    assert hits.mismatches.tolist() == [len(range(5, M, 20))]


def test_case_and_uracil_do_not_matter(build, genome):
    hits = build(genome.lower(), kind="dna").search(genome[77 : 77 + M].replace("T", "U"))
    assert rows(hits) == [(77, "+", 0)]


def test_runs_of_n_match_nothing_and_hide_nothing(build, genome):
    query = genome[:M]
    index = build(query + "N" * 300_000 + query[:100] + "N" * 50 + query[150:], kind="dna")
    assert rows(index.search(query)) == [(0, "+", 0), (M + 300_000, "+", 50)]
    assert_from_the_sketch(index.search(query, verify=False), [0, M + 300_000])


@pytest.mark.parametrize(("query", "message"), [("NNNN", "wildcard"), ("ACGT ACGT", "position 4")])
def test_a_bad_query_is_named(query, message):
    with pytest.raises(ValueError, match=message):
        jm.find("ACGTACGTACGT", query, kind="dna")
