"""Searches of real and complex signals, against Pearson's formula and planted answers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_from_the_sketch, coloured, pearson, plant

import jaxmatch as jm
from jaxmatch.kinds.pearson import Pearson

M, LENGTH = 8000, 1_100_003
STARTS = [0, 200_000, 495_000, LENGTH - M]


@pytest.fixture
def query(rng):
    return coloured(rng, M)


@pytest.fixture
def signal(rng, query):
    """Coloured noise with noisy, scaled copies at both ends and across a block's edge."""
    data = coloured(rng, LENGTH)
    for start, gain in zip(STARTS, (1, 0.3, 4, 1), strict=True):
        plant(data, gain * (query + 0.6 * query.std() * rng.standard_normal(M)), [start])
    return data


def check(data, query, starts=STARTS, **options):
    """The sketch alone finds `starts`, and verification gives their true scores."""
    index = jm.Index.build(data, M, min_score=0.7)
    hits = index.search(query, **options)
    assert_from_the_sketch(hits, starts)
    assert_from_the_sketch(index.search(query, verify=False, **options), starts)
    assert (np.abs(hits.scores) <= 1).all()
    return hits


def test_scores_are_pearsons(signal, query):
    expected = [pearson(signal[start : start + M], query) for start in STARTS]
    np.testing.assert_allclose(check(signal, query).scores, expected, atol=1e-9)


@given(st.integers(0, 10**6), st.integers(8, 60), st.booleans(), st.booleans(), st.booleans())
def test_dense_scores_equal_the_formula(seed, size, is_complex, has_gaps, has_spike):
    rng = np.random.default_rng(seed)
    data, query = (rng.standard_normal((n, 2)) @ [1, 1j if is_complex else 0] for n in (200, size))
    data[rng.integers(200)] += 1e8 * has_spike
    if has_gaps:
        data[rng.integers(200, size=3)] = query[rng.integers(size)] = np.nan
    expected = [pearson(data[start : start + size], query) for start in range(201 - size)]
    np.testing.assert_allclose(Pearson(query).scores(data + 1000)[0], expected, atol=1e-5)


def test_only_copies_at_the_threshold_count(signal, query):
    scores = check(signal, query).scores
    hits = jm.Index.build(signal, M, min_score=0.7).search(query, min_score=np.median(scores))
    assert hits.scores.tolist() == [score for score in scores if score > np.median(scores)]


def test_an_absent_or_inverted_query(rng, signal, query):
    check(signal, coloured(rng, M), [])
    check(signal, -query, [])


@pytest.mark.parametrize("fault", ["spike", "NaN", "inf", "offset", "drift", "levels", "silence"])
def test_faults_in_the_data_change_no_hit(signal, query, fault):
    if fault == "spike":
        signal[[M + 3, 199_990, 700_000]] = 1e8
    elif fault in ("NaN", "inf"):
        signal[M:20_000] = signal[203_000:203_010] = signal[600_000] = float(fault)
    elif fault == "offset":
        signal += 1e9
    elif fault == "drift":
        signal += 30 * np.sin(np.arange(LENGTH) / 200_000)
    elif fault == "levels":
        signal[100_000:300_000] *= 1e-6
        signal[300_000:600_000] *= 1e5
    else:
        signal[M:200_000] = signal[510_000 : LENGTH - M] = 0
    check(signal, query)


FORMS = {
    "tiny": lambda x: (x * 1e-20).astype(np.float32),
    "huge": lambda x: (x * 1e18).astype(np.float32),
    "full-scale int16": lambda x: np.clip(x * 3000, -32768, 32767).astype(np.int16),
    "uint8": lambda x: np.clip(128 + 6 * x, 0, 255).astype(np.uint8),
    "big-endian": lambda x: x.astype(">f8"),
    "strided": lambda x: np.repeat(x, 3)[::3],
    "half precision": lambda x: x.astype(np.float16),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_scale_and_storage_gives_the_same_hits(signal, query, form):
    check(FORMS[form](signal), FORMS[form](query))


def test_wildcards_and_gaps_in_the_query(signal, query):
    mask = (np.arange(M) > 3000) & (np.arange(M) < 3700)
    masked = check(signal, np.where(mask, 1e6, query), mask=mask)
    for gap in (np.nan, np.inf):
        assert check(signal, np.where(mask, gap, query)).scores.tolist() == masked.scores.tolist()
    assert masked.scores[0] == pytest.approx(pearson(signal[:M][~mask], query[~mask]))


def test_iq_data_with_the_query_rotated(rng):
    data = (coloured(rng, 300_000) + 1j * coloured(rng, 300_000)).astype(np.complex64)
    query = data[123_456:][:M] * np.exp(2j) + rng.standard_normal(M)
    (hit,) = check(data, query, [123_456])
    assert hit.score == pytest.approx(abs(pearson(data[123_456:][:M].astype(complex), query)))


def test_overlapping_copies_give_one_hit_a_peak(signal, query):
    unit = query[: M // 4]
    index = jm.Index.build(plant(signal, np.tile(unit, 10), [50_000]), M, min_score=0.7)
    peaks = [50_000 + k * len(unit) for k in range(7)]
    assert index.search(np.tile(unit, 4), min_score=0.9).positions.tolist() == peaks
    apart = index.search(np.tile(unit, 4), min_score=0.9, exclusion=M).positions
    assert 1 <= len(apart) <= 2
    assert (np.diff(apart) >= M).all()


def test_a_long_query(rng, signal):
    query = signal[430_000:][: 9 * M] + rng.standard_normal(9 * M)
    check(signal, query, [430_000])


def test_a_narrowband_query_is_scanned_or_incomplete(rng, signal):
    query = np.sin(np.arange(M) ** 1.2 / 300)
    noisy = query + 0.5 * rng.standard_normal(M)
    index = jm.Index.build(plant(signal, noisy, [300_000]), M, min_score=0.7)
    (hit,) = index.search(query)
    assert abs(hit.position - 300_000) <= 2
    assert not index.search(query, verify=False).complete


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (np.zeros(0), "empty"),
        (np.full(M, 0.1), "constant"),
        (np.full(M, np.nan), "wildcard"),
        (np.arange(M) * 1j, "complex"),
        ("text", "must be an array"),
    ],
)
def test_a_query_with_nothing_to_find_is_refused(rng, query, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.find(coloured(rng, 2 * M), query)
