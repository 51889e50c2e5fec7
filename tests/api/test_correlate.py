"""`correlate`, against Pearson's formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import coloured, pearson

import jaxmatch as jm

LENGTH, WIDTH = 900, 60


def formula(data, query):
    """0 for a window that is constant, or mostly missing."""
    windows = np.lib.stride_tricks.sliding_window_view(data.astype(complex), len(query))
    seen = [window[np.isfinite(window) & np.isfinite(query)] for window in windows]
    is_live = [len(v) >= np.isfinite(query).sum() / 4 and (v != v[0]).any() for v in seen]
    return np.array(
        [pearson(w, query) if live else 0 for w, live in zip(windows, is_live, strict=True)]
    )


def spoilt(rng, faults):
    data, query = coloured(rng, LENGTH, 0.99 * (0 in faults)), rng.standard_normal(WIDTH)
    place = rng.integers(LENGTH, size=5)
    data[place[0]] += 1e8 * (1 in faults)
    data[place[1] :] *= 1e-9 if 2 in faults else 1
    data[place[2] :] += 3e3 * (3 in faults)
    if 4 in faults:
        data[place[3] :][: rng.integers(1, 2 * WIDTH)] = data[rng.integers(LENGTH, size=9)] = np.nan
    if 5 in faults:
        query[rng.integers(WIDTH) :][:15] = np.nan
    if 6 in faults:
        data[place[4] :][: 2 * WIDTH] = 0.1
    return data.astype("f4"), query.astype("f4")


@given(st.integers(0, 10**6), st.sets(st.sampled_from(range(7))))
def test_every_window_has_pearsons_score_in_single_precision(seed, faults):
    data, query = spoilt(np.random.default_rng(seed), faults)
    np.testing.assert_allclose(jm.correlate(data, query), formula(data, query).real, atol=1e-4)


def test_complex_channels_give_the_magnitude_of_their_mean(rng):
    data, query = (rng.standard_normal((n, 4), "f4").view("c8") for n in (LENGTH, WIDTH))
    expected = (formula(data[:, 0], query[:, 0]) + formula(data[:, 1], query[:, 1])) / 2
    np.testing.assert_allclose(jm.correlate(data, query), abs(expected), atol=1e-5)


def test_long_integers_are_taken_in_chunks_under_strict_promotion(rng):
    data = rng.integers(-3000, 3000, 400_000, np.int16)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        scores = np.asarray(jm.correlate(data, data[-500:]))
    starts = [*rng.integers(399_500, size=300), 399_500]
    expected = [pearson(data[start:][:500], data[-500:]) for start in starts]
    assert scores.shape == (399_501,)
    np.testing.assert_allclose(scores[starts], expected, atol=1e-5)


@pytest.mark.parametrize("offset", [2**30, -(2**31) + 100])
def test_wide_integers_keep_their_variation(rng, offset):
    data, query = (rng.integers(-50, 50, n, np.int32) for n in (LENGTH, WIDTH))
    np.testing.assert_allclose(
        jm.correlate(data + offset, query + offset), formula(data, query).real, atol=1e-5
    )


def test_gradients_are_the_formulas_beside_a_spike_a_gap_and_silence(rng):
    data, query = rng.standard_normal(LENGTH, "f4"), rng.standard_normal(WIDTH, "f4")
    data[100], data[400], data[700:] = 1e6, np.nan, 0
    starts = np.array([3, 110, 300, 500])

    def ours(data, query):
        scores = jax.vmap(jm.correlate)(data[None], query[None])[0]
        return scores[starts].sum() + scores[-1]

    def expected(data, query):
        return sum(jnp.corrcoef(data[start:][:WIDTH], query)[0, 1] for start in starts)

    got, wanted = (jax.jit(jax.grad(f, (0, 1)))(data, query) for f in (ours, expected))
    for pair in zip(got, wanted, strict=True):
        np.testing.assert_allclose(*pair, atol=1e-5)


@pytest.mark.parametrize(
    ("shapes", "cause"),
    [((5, 9), "swapped"), ((5, 0), "empty"), (((9, 2), 5), "channels"), (((3, 3, 3), 3), "vmap")],
)
def test_shapes_that_do_not_fit_are_named(shapes, cause):
    with pytest.raises(ValueError, match=cause):
        jm.correlate(*map(np.ones, shapes))
