"""The sketch and the bins, against full transforms and dense correlation."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import circular_scores, signs

import jaxmatch as jm
from jaxmatch.core import paper_decoder, phases
from jaxmatch.core.bins import Bins, bins_of_query
from jaxmatch.core.fold import fold
from jaxmatch.core.plan import Plan
from jaxmatch.core.sketch import split_stages
from jaxmatch.index import quantize

PLANS = {
    "short periods": jm.make_plan(20_011, 5000),
    "full periods": jm.make_plan(20_011, 5000, stages=2, branches=4),
    "paper, short query": jm.make_plan(20_011, 100, geometry="paper", stages=3, branches=3),
    "paper, long query": jm.make_plan(20_011, 5000, geometry="paper", stages=2, branches=3),
}


def white(rng, count, dtype):
    values = rng.standard_normal((2, count))
    return (values[0] + 1j * values[1] if dtype == "complex64" else values[0]).astype(dtype)


def spectrum(x, span):
    """The DFT at every multiple of `1 / span`, from one transform of the whole padded signal."""
    repeats = -(-len(x) // span)
    return np.fft.fft(x.astype(complex), repeats * span)[::repeats]


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("name", PLANS)
def test_the_sketch_is_the_full_dft_at_the_sampling_sets(rng, name, dtype):
    plan = PLANS[name]
    x = white(rng, plan.length, dtype)
    stages = split_stages(plan, np.asarray(jm.sketch(plan, x).coefficients))
    for (zero, shifted), size, period, shifts in zip(
        stages, plan.stage_lengths, plan.periods, plan.shifts, strict=True
    ):
        full = spectrum(x, size * period)
        for held, shift in zip([zero, *shifted], shifts, strict=True):
            sampling_set = shift + period * np.arange(size)
            np.testing.assert_allclose(held, full[sampling_set][: len(held)], atol=2e-3)
        assert len(zero) == (size if dtype == "complex64" else size // 2 + 1)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("name", ["short periods", "paper, long query"])
def test_the_bins_are_the_aliased_dense_correlation(rng, name, dtype):
    plan = PLANS[name]
    x, y = white(rng, plan.length, dtype), white(rng, 700, dtype)
    bins = np.asarray(jax.jit(bins_of_query)(plan, jm.sketch(plan, x), y).values)
    for stage, (size, span) in enumerate(zip(plan.stage_lengths, phases.spans(plan), strict=True)):
        length = -(-plan.length // span) * span
        rows = circular_scores(x, y, length).reshape(-1, size)
        for branch, shift in enumerate(plan.shifts[stage]):
            turns = np.exp(-2j * np.pi * shift * np.arange(len(rows)) / plan.periods[stage])
            # Each branch is scaled by the part of the query's power that it samples.
            sampled = spectrum(y, span)[shift :: plan.periods[stage]]
            scale = np.vdot(y, y).real / np.mean(np.abs(sampled) ** 2)
            np.testing.assert_allclose(bins[stage, branch, :size], scale * turns @ rows, atol=1e-4)


SIX = Plan(6, 1, 1.0, 0.1, stage_lengths=(3, 2), periods=(2, 3), shifts=((0, 1), (0, 1)))


def test_the_papers_example_with_six_positions():
    r = np.float32([3, 1, 4, 1.5, 9, 2.6])
    # The paper's transform turns the other way, so its observations are the conjugates of ours.
    z, w = np.conj(fold(SIX, jax.numpy.asarray(r))), np.exp(2j * np.pi / 6)
    for k in range(3):
        expected = [r[k] + r[k + 3], r[k] * w**k + r[k + 3] * w ** (k + 3)]
        np.testing.assert_allclose(z[0, :, k], expected, atol=1e-5)
    for k in range(2):
        members = np.array([k, k + 2, k + 4])
        np.testing.assert_allclose(z[1, :, k], [r[members].sum(), r[members] @ w**members], 1e-5)


@pytest.mark.parametrize("positions", [[], [4], [0, 3], [1, 3], [0, 1, 3]])
def test_peeling_the_papers_example(positions):
    r = np.isin(np.arange(6), positions).astype(np.float32)
    found = jm.match(SIX, jm.sketch(SIX, r), np.ones(1), max_matches=6, decoder="paper")
    assert found.positions[found.valid].tolist() == positions


def test_bins_are_classed_by_the_papers_thresholds():
    eta = 0.1
    plan = dataclasses.replace(SIX, min_score=1 - 2 * eta)
    edges = np.array([(1 - 2 * eta) / 2, (3 - 4 * eta) / 2, (5 - 6 * eta) / 2])
    values = np.zeros((2, 2, 3), np.complex64)
    values[:, 0] = edges - 0.01, edges + 0.01
    assert paper_decoder.classify(Bins(values, plan, False)).tolist() == [
        [paper_decoder.ZEROTON, paper_decoder.SINGLETON, paper_decoder.DOUBLETON],
        [paper_decoder.SINGLETON, paper_decoder.DOUBLETON, paper_decoder.MULTITON],
    ]


@settings(max_examples=8)
@given(st.integers(1, 300_000), st.integers(64, 3000), st.integers(5, 90))
def test_folding_any_length_is_aliasing(length, size, period):
    plan = Plan(length, 1, 1.0, 0.1, (size + 37, size), (period, period + 2), ((0, 1), (0, 2)))
    x = signs(np.random.default_rng(length), length)
    folded = np.asarray(jax.jit(fold)(plan, x))
    for stage, (bins, span) in enumerate(zip(plan.stage_lengths, phases.spans(plan), strict=True)):
        ramped = x * np.exp(-2j * np.pi * plan.shifts[stage][1] * np.arange(length) / span)
        expected = np.pad(ramped, (0, -length % bins)).reshape(-1, bins).sum(axis=0)
        np.testing.assert_allclose(folded[stage, 1, :bins], expected, atol=1e-3)


def test_the_sketch_is_linear(rng):
    plan = PLANS["short periods"]
    a, b = (white(rng, plan.length, "float32") for _ in range(2))
    whole, first, second = (jm.sketch(plan, x).coefficients for x in (2 * a - b, a, b))
    np.testing.assert_allclose(whole, 2 * first - second, atol=2e-3)


@pytest.mark.parametrize("scale", [0, 1e-20, 1, 1e18])
def test_eight_bits_keep_the_coefficients_beside_a_spectral_line(rng, scale):
    exact = white(rng, 1001, "complex64") * np.float32(scale)
    exact[500] *= 1e4
    row = quantize.pack(jm.Sketch(exact))
    assert (row.dtype, row.size) == (np.int8, quantize.packed_size(1001))
    error = np.abs(quantize.unpack(row, 1001).coefficients - exact)
    assert error[500] <= 0.02 * abs(exact[500])
    assert np.delete(error, np.s_[496:512]).max() <= 0.05 * scale


@pytest.mark.parametrize(
    ("x", "message"),
    [(np.ones((2, 9)), "one axis"), (np.ones(0), "empty"), (np.ones(20_012), "plan's length")],
)
def test_a_block_that_does_not_fit_is_refused(x, message):
    with pytest.raises(ValueError, match=message):
        jm.sketch(PLANS["short periods"], x)
