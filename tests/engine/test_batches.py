"""Many queries at once: the choice of sketch or scan, shared scans, and the screening stage."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import QUERY_LENGTH, assert_from_the_sketch, coloured, dense_hits, hamming_search

import jaxmatch as jm
from jaxmatch import threads
from jaxmatch.core import bins, coherent_decoder, planner
from jaxmatch.core.plan import has_screening_stage
from jaxmatch.core.query import sketch_query
from jaxmatch.core.thresholds import Target
from jaxmatch.engine.candidates import screen, sketch_pass
from jaxmatch.index import quantize
from jaxmatch.metrics.pearson import scan_bounds

M = QUERY_LENGTH


@pytest.fixture(scope="module")
def signal_index():
    data = coloured(np.random.default_rng(0), 60_000, 0.7)
    data[20_000:] *= 100
    with pytest.warns(jm.JaxmatchWarning, match="too short"):
        return data, jm.Index.build(data, 40)


@given(st.integers(0, 10**6), st.lists(st.integers(40, 400), min_size=1, max_size=6))
@settings(max_examples=15)
def test_a_dense_batch_of_any_lengths_gives_each_query_its_own_hits(signal_index, seed, lengths):
    (data, index), rng = signal_index, np.random.default_rng(seed)
    lengths += [lengths[0] + 1, lengths[0] + 2]
    queries = [data[rng.integers(len(data) - n) :][:n] for n in lengths]
    queries[-1] = data[-lengths[-1] :]
    for query, hits in zip(queries, index.search_many(queries), strict=True):
        assert hits.positions.tolist() == dense_hits(data, query, 0.7) != []


@pytest.mark.parametrize("rate", [0.03, 0.3])
def test_a_dense_batch_of_symbols_agrees_with_counting(rng, rate):
    data = rng.integers(0, 2, 30_000, np.uint8)
    queries = [data[start:][:n] for start, n in ((0, 200), (9, 201), (29_790, 210), (70, 33))]
    answers = jm.Index.build(data, M).search_many(queries, mismatch_rate=rate, scan=True)
    for query, hits in zip(queries, answers, strict=True):
        expected = hamming_search(data, query, int(rate * len(query)))
        assert (hits.positions.tolist(), hits.mismatches.tolist()) == expected


def test_short_queries_share_one_scan_and_leave_the_sketch_alone(signal_index, monkeypatch):
    (data, index), shared, bound = signal_index, [], scan_bounds._data_bounds
    monkeypatch.setattr(sketch_pass, "run", None)
    monkeypatch.setattr(scan_bounds, "_data_bounds", lambda *a: shared.append(1) or bound(*a))
    answers = index.search_many([data[start:][:100] for start in range(0, 2000, 100)])
    assert {(hits.complete, hits.dense_fraction, hits.reason) for hits in answers} == {
        (True, 1, "")
    }
    assert len(shared) == 1


def test_a_batch_of_many_probes_is_answered_from_the_sketch(rng, build, data):
    starts = rng.integers(len(data) - 3 * M, size=29).tolist()
    queries = [data[start:][: M + 200 * number] for number, start in enumerate(starts)]
    for start, hits in zip(starts, build(data).search_many(queries), strict=True):
        assert_from_the_sketch(hits, [start])


@pytest.mark.parametrize("length", [2**15, 2**18, 10**7])
@pytest.mark.parametrize("score", [0.2, 0.5, 0.8])
def test_a_screening_stage_costs_under_a_quarter_and_suits_round_spacings(length, score):
    plain = jm.make_plan(length, length // 16, min_score=score)
    plan = planner.with_screening_stage(plain, 0)
    if not has_screening_stage(plan):
        assert plan == plain and plan.sample_gain < 2.5
        return
    assert 1 < plain.sample_gain / plan.sample_gain < 1.25
    assert np.gcd(plan.stage_lengths[0], 2**20 * 5**9) <= 8
    assert np.lcm.reduce(plan.stage_lengths) == np.prod(plan.stage_lengths)


@pytest.mark.parametrize(("score", "dtype"), [(0.8, "f4"), (0.8, "c8"), (0.35, "f4")])
def test_the_screening_stage_alone_clears_blocks_and_never_a_match(rng, score, dtype):
    plan = planner.with_screening_stage(jm.make_plan(2**17, M, min_score=score), 0)
    floor, is_complex = score / 0.8, dtype == "c8"
    blocks = rng.standard_normal((33, 2**17 * (1 + is_complex)), "f4").view(dtype)
    queries = rng.standard_normal((2, M * (1 + is_complex)), "f4").view(dtype)
    for block in blocks[::2]:
        block[rng.integers(2**17 - M) :][:M] += floor * queries[0]
    rows = np.array(jax.vmap(lambda x: quantize.pack(jm.sketch(plan, x)))(blocks))
    rows[:, -40:] += 6  # A loud last stage would show if it were read. The exponents end the row.
    multipliers = jnp.stack([sketch_query(plan, query).multipliers for query in queries])
    targets = jax.tree.map(lambda field: jnp.full(2, field), Target(floor, floor, 5.5, 0, 0, False))
    run = jax.jit(screen.screen, static_argnums=1)
    is_active = run(
        plan, is_complex, rows, 0, np.ones((2, 33), bool), multipliers, targets
    ).is_active
    assert is_active[0, ::2].all()
    assert is_active.sum() <= 17 + 2


def test_a_peak_that_only_the_screening_stage_shows_is_not_covered(rng):
    plan = planner.with_screening_stage(jm.make_plan(2**18, M, min_score=0.8), 0)
    block, query = (rng.standard_normal(n, "f4") for n in (2**18, M))
    quiet = bins.bins_of_query(plan, jm.sketch(plan, block), query)

    @jax.jit
    def decoded(strength_elsewhere):
        at, height, is_first = jnp.array([5000]), jnp.array([-0.8]), jnp.arange(3) == 0
        loud = bins.peel(
            bins.peel(quiet, at, height, is_first), at, height * strength_elsewhere, ~is_first
        )
        return coherent_decoder.decode(loud, Target(0.7, 0.7, 5.5, 0, 2**18, False), 4, M)

    for strength, status in ((1.0, jm.Status.OK), (0.35, jm.Status.CROWDED)):
        found = decoded(strength)
        assert (int(found.valid.sum()), int(found.status)) == (1, status)


@pytest.mark.parametrize("spread", [threads.map_ahead, threads.map_beside])
@pytest.mark.parametrize("cores", [1, 2, 4])
def test_threads_keep_the_order_and_pass_errors_on(spread, cores):
    assert list(spread(lambda n: n * n, range(50), cores)) == [n * n for n in range(50)]
    with pytest.raises(ZeroDivisionError):
        list(spread(lambda n: 1 / (n - 30), range(50), cores))
    assert list(spread(lambda n: sum(spread(abs, range(n), cores)), range(5), cores)) == [
        0,
        0,
        1,
        3,
        6,
    ]
