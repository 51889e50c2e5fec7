"""The pure functions on meshes, in chunks, and as stored bytes."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import NamedSharding, PartitionSpec

import jaxmatch as jm

N, M, AT = 2**14, 2048, 700
PLAN, SPLIT = jm.make_plan(N, M, min_score=0.5), PartitionSpec("blocks")
BLOCKS = np.random.default_rng(0).standard_normal((2, N), np.float32)
QUERY = BLOCKS[1, AT : AT + M]


def everything(block, y):
    """Each public function of one block, and a gradient."""
    s = jm.sketch(PLAN, jm.whiten(block))
    chunk = jm.sketch(PLAN, block[:100], offset=(block[0] > 0).astype(np.int32))
    loss, slope = jax.value_and_grad(lambda s: jm.retrieval_loss(PLAN, s, y, AT))(s)
    found = jm.match(PLAN, s, jm.whiten(y), 2)
    scores = jm.score_at(PLAN, s, y, found.positions), jm.correlate(block[:3000], y).max()
    return found.positions, found.status, found.scores, scores, chunk, loss, slope


BATCHED = jax.vmap(everything, (0, None))


@pytest.fixture(scope="module")
def expected():
    results = jax.jit(BATCHED)(BLOCKS, QUERY)
    assert results[0].tolist() == [[-1, -1], [AT, -1]]
    return results


@pytest.mark.parametrize("how", ["shard_map", "explicit axes"])
def test_sharded_blocks_give_the_same_results(expected, how):
    mesh = jax.make_mesh((2,), ("blocks",))
    function = BATCHED
    if how == "shard_map":
        function = jax.shard_map(
            BATCHED, mesh=mesh, in_specs=(SPLIT, PartitionSpec()), out_specs=SPLIT
        )
    with jax.set_mesh(mesh):
        results = jax.jit(function)(jax.device_put(BLOCKS, NamedSharding(mesh, SPLIT)), QUERY)
    assert not results[0].is_fully_replicated
    for pair in zip(jax.tree.leaves(results), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-3, rtol=1e-3)


def test_a_block_split_along_its_own_length_is_sketched_with_no_mesh_set():
    mesh = jax.make_mesh((2,), ("blocks",))
    s = jm.sketch(PLAN, jax.device_put(BLOCKS[1], NamedSharding(mesh, SPLIT)))
    np.testing.assert_allclose(s.coefficients, jm.sketch(PLAN, BLOCKS[1]).coefficients, atol=1e-2)


def test_exported_functions_take_and_give_our_types_after_serialisation():
    def again(function, *arguments):
        stored = jax.export.export(function)(*arguments).serialize()
        return jax.export.deserialize(stored).call(*arguments)

    s = again(jm.sketch, PLAN, BLOCKS[1])
    found = again(jm.match, PLAN, s, QUERY)
    assert (type(s), type(found), int(found.positions[0])) == (jm.Sketch, jm.Matches, AT)


@given(st.integers(0, N - 1000), st.booleans())
@settings(max_examples=20)
def test_a_chunk_at_an_offset_is_the_block_with_zeros_around_it(offset, is_complex):
    chunk = BLOCKS[0, :2000].view("c8") if is_complex else BLOCKS[0, :1000]
    whole = jm.sketch(PLAN, np.pad(chunk, (offset, N - 1000 - offset))).coefficients
    np.testing.assert_allclose(jm.sketch(PLAN, chunk, offset=offset).coefficients, whole, atol=1e-3)


def test_no_value_outside_the_block_is_dropped_unnoticed():
    traced = jax.jit(lambda x, at: jm.sketch(PLAN, x, offset=at).coefficients)
    padded = np.pad(BLOCKS[0, :10], (0, 990))
    assert np.isfinite(traced(padded, N - 10)).all()
    for offset in (N - 9, -1, 2**31 - 1):
        assert np.isnan(traced(padded, offset)).all()
        with pytest.raises(ValueError, match="offset"):
            jm.sketch(PLAN, padded, offset=offset)
    with pytest.raises(TypeError, match="offset"):
        jm.sketch(PLAN, padded, offset=jnp.float32(3))


@pytest.mark.parametrize(
    "plan",
    [
        PLAN,
        jm.make_plan(1, 1),
        jm.make_plan(2**30, 2**24, stages=8, branches=64),
        jm.make_plan(10**6, 1000, geometry="paper"),
        jm.make_plan(10**5, 10, sample_gain=1, stages=2),
    ],
)
def test_a_plan_survives_json(plan):
    assert jm.Plan.from_json(plan.to_json()) == plan


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": "other"}, "not a plan"),
        ({"version": 2}, "upgrade"),
        ({"periods": [23]}, "damaged"),
        ({"shifts": None}, "damaged"),
        ({"length": "long"}, "damaged"),
        ({"min_score": 2}, "min_score"),
    ],
)
def test_json_that_is_no_plan_is_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        jm.Plan.from_json(json.dumps(json.loads(PLAN.to_json()) | change))
    with pytest.raises(ValueError, match="not JSON"):
        jm.Plan.from_json(PLAN.to_json()[:-3])
