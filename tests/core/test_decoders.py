"""Both decoders on one block, against planted answers."""

import numpy as np
import pytest
from oracles import changed, plant, signs, spread_out

import jaxmatch as jm

LENGTH, QUERY_LENGTH = 500_009, 10_000
PLAN = jm.make_plan(LENGTH, QUERY_LENGTH, 0.1)


def planted(rng, plan, copies, rate=0.0):
    size = plan.query_length
    x, y = signs(rng, plan.length), signs(rng, size)
    positions = spread_out(rng, plan.length, size, copies)
    for position in positions:
        x[position : position + size] = changed(rng, y, int(rate * size))
    return x, y, positions


def search(plan, x, y, **options):
    found = jm.match(plan, jm.sketch(plan, x), y, **options)
    return np.asarray(found.positions)[found.valid].tolist(), jm.Status(int(found.status))


@pytest.mark.parametrize("copies", [0, 1, 10, 35])
def test_the_coherent_decoder_finds_every_copy(rng, copies):
    for _ in range(10):
        x, y, positions = planted(rng, PLAN, copies, 0.1)
        assert search(PLAN, x, y) == (positions, jm.Status.OK)


@pytest.mark.parametrize(
    ("query_length", "rate", "options"),
    [
        (10_000, 0, {"stages": 2, "branches": 6, "sample_gain": 10}),
        (10_000, 1 / 6, {"stages": 3, "branches": 6, "sample_gain": 3}),
        (20_000, 0, {"geometry": "paper"}),
        (3000, 0, {"geometry": "paper"}),
    ],
)
def test_the_papers_decoder_finds_every_copy(rng, query_length, rate, options):
    plan = jm.make_plan(LENGTH, query_length, rate, **options)
    for copies in (0, 1, 8, 20):
        x, y, positions = planted(rng, plan, copies, rate)
        assert search(plan, x, y, decoder="paper") == (positions, jm.Status.OK)


def test_copies_that_share_a_bin_and_their_phases_are_told_apart(rng):
    x, y, _ = planted(rng, PLAN, 0)
    positions = [5 + k * PLAN.stage_lengths[0] * PLAN.periods[0] for k in range(3)]
    assert search(PLAN, plant(x, y, positions), y) == (positions, jm.Status.OK)


def test_copies_at_the_ends_count_and_copies_cut_by_them_do_not(rng):
    x, y, _ = planted(rng, PLAN, 0)
    ends = [0, LENGTH - QUERY_LENGTH]
    assert search(PLAN, plant(x, y, ends), y) == (ends, jm.Status.OK)
    assert search(PLAN, np.roll(x, 100), y)[0] == [100]
    assert search(PLAN, np.roll(x, -100), y)[0] == [ends[1] - 100]


def test_scores_estimate_the_correlation(rng):
    x, y, positions = planted(rng, PLAN, 20, 0.1)
    s = jm.sketch(PLAN, x)
    found = jm.match(PLAN, s, y)
    assert found.scores[:20].mean() == pytest.approx(0.8, abs=0.05)
    assert found.positions[20:].tolist() == [-1] * 44
    here, elsewhere = jm.score_at(PLAN, s, y, np.add.outer([0, 1], positions))
    np.testing.assert_allclose(here, found.scores[:20], atol=1e-5)
    assert np.abs(elsewhere).max() < 0.35


@pytest.mark.parametrize("miss_rate", [0.1, 0.01])
def test_the_promised_miss_rate_is_kept(rng, miss_rate):
    plan, missed, trials = jm.make_plan(LENGTH, QUERY_LENGTH, miss_rate=miss_rate), 0, 150
    for _ in range(trials):
        x, y, positions = planted(rng, plan, 10)
        missed += len(set(positions) - set(search(plan, x, y)[0]))
    assert 0 < missed <= miss_rate * 10 * trials


def test_too_many_matches_overflow(rng):
    x, y, positions = planted(rng, PLAN, 6)
    found, status = search(PLAN, x, y, max_matches=4)
    assert (len(found), status) == (4, jm.Status.OVERFLOW)
    assert set(found) < set(positions)


@pytest.mark.parametrize("fault", ["loud data", "NaN", "wildcards", "zero query", "periodic query"])
def test_the_status_says_when_a_match_could_be_lost(rng, fault):
    x, y, positions = planted(rng, PLAN, 1)
    x = x.astype(np.float32)
    if fault == "loud data":
        x = plant(10 * x, y, positions)
    elif fault == "NaN":
        x[7] = np.nan
    elif fault == "periodic query":
        y = np.resize(y[:7], QUERY_LENGTH)
        x = plant(x, y, positions)
    else:
        y[500 * (fault == "wildcards") :] = 0
    assert search(PLAN, x, y)[1] != jm.Status.OK


def test_misuse_is_named(rng):
    x, y, _ = planted(rng, PLAN, 0)
    s = jm.sketch(PLAN, x)
    with pytest.raises(ValueError, match="plan that made it"):
        jm.match(jm.make_plan(LENGTH, 5000), s, y)
    with pytest.raises(TypeError, match="must come from sketch"):
        jm.match(PLAN, x, y)
    with pytest.raises(TypeError, match="complex"):
        jm.match(PLAN, s, 1j * y)
    with pytest.raises(ValueError, match="decoder"):
        jm.match(PLAN, s, y, decoder="best")
    with pytest.raises(TypeError, match="integers"):
        jm.score_at(PLAN, s, y, 1.5)
