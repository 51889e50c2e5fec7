"""The core under JAX's transformations, always with strict dtype and rank promotion.

Compiling a decoder takes seconds, so the tests share one plan and one set of shapes, and run the
transformations nested. Each one alone is traced, which is where dtype and batching faults show.
"""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.test_util import check_jvp, check_vjp

import jaxmatch as jm

LENGTH, QUERY_LENGTH = 8192, 2048
PLAN = jm.make_plan(LENGTH, QUERY_LENGTH, sample_gain=4, stages=3, branches=2)
STARTS = np.array([700, 5001], np.int32)
SINGLE, DOUBLE = ["float32", "complex64"], ["float64", "complex128"]


@pytest.fixture(autouse=True)
def strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@functools.cache
def quick_jit(function):
    """`jax.jit`, with the XLA options that compile these small programs four times as fast."""
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jnp.negative, compiler_options=options)(0)
    except jax.errors.JaxRuntimeError:  # XLA's options change from release to release.
        options = {}
    return jax.jit(function, compiler_options=options)


@functools.cache
def blocks_and_queries(dtype):
    """Two white blocks, and two queries: query `i` is cut from block `i` at `STARTS[i]`."""
    real, imaginary = np.random.default_rng(0).choice([-1.0, 1.0], (2, 2, LENGTH))
    blocks = ((real + 1j * imaginary) / 2**0.5 if "complex" in dtype else real).astype(dtype)
    queries = [block[at : at + QUERY_LENGTH] for block, at in zip(blocks, STARTS, strict=True)]
    return blocks, np.stack(queries)


def pair(dtype, block=0, query=0):
    blocks, queries = blocks_and_queries(dtype)
    return blocks[block], queries[query]


def everything(x, y):
    """The result of each core function."""
    s = jm.sketch(PLAN, x)
    decoders = ["coherent"] if jnp.iscomplexobj(x) else ["coherent", "paper"]
    return {
        "sketch": s,
        "matches": {name: jm.match(PLAN, s, y, max_matches=4, decoder=name) for name in decoders},
        "scores": jm.score_at(PLAN, s, y, STARTS),
        "loss": jm.retrieval_loss(PLAN, s, y, STARTS),
        "label_free_loss": jm.retrieval_loss(PLAN, s, y),
    }


def jitted_results(dtype, block=0, query=0):
    return jax.device_get(quick_jit(everything)(*pair(dtype, block, query)))


def differentiable(x, y):
    """Every real output, in one vector."""
    out = everything(x, y)
    parts = [out["scores"], out["loss"], out["label_free_loss"]]
    return jnp.hstack(parts + [found.scores for found in out["matches"].values()])


def scanned(function):
    return lambda *stacks: lax.scan(lambda _, row: (None, function(*row)), None, stacks)[1]


def assert_same(actual, expected):
    chex.assert_trees_all_equal_shapes_and_dtypes(actual, expected)
    chex.assert_trees_all_close(*jax.device_get((actual, expected)), rtol=1e-4, atol=1e-3)


def result_dtypes(real):
    found = jm.Matches("int32", real, "bool", "int32")
    return {
        "sketch": jm.Sketch(np.result_type(real, np.complex64).name),
        "matches": {"coherent": found, "paper": found},
        **dict.fromkeys(["scores", "loss", "label_free_loss"], real),
    }


@pytest.mark.parametrize("dtype", SINGLE + DOUBLE)
def test_jit_finds_the_copy_and_nothing_else(dtype):
    with jax.enable_x64(dtype in DOUBLE):
        present, absent = (jitted_results(dtype, block) for block in (0, 1))
    for found in present["matches"].values():
        assert found.positions.tolist() == [STARTS[0], -1, -1, -1]
        assert found.status == jm.Status.OK
        assert found.scores[0] == pytest.approx(present["scores"][0], rel=1e-5)
    assert not any(found.valid.any() for found in absent["matches"].values())
    np.testing.assert_allclose(present["scores"], [1, 0], atol=0.15)
    assert present["loss"] < absent["loss"]
    assert present["label_free_loss"] < absent["label_free_loss"]


@pytest.mark.parametrize("dtype", SINGLE)
def test_without_jit(dtype):
    with jax.disable_jit():
        eager = everything(*pair(dtype))
    assert_same(eager, jitted_results(dtype))


@pytest.mark.parametrize("dtype", SINGLE)
def test_vmap_over_blocks_and_queries_inside_a_scan(dtype):
    blocks, queries = blocks_and_queries(dtype)
    all_pairs = jax.vmap(jax.vmap(everything, (None, 0)), (0, None))
    steps = np.stack([blocks, blocks[::-1]]), np.stack([queries, queries])
    results = jax.device_get(quick_jit(scanned(all_pairs))(*steps))
    for step, block, query in np.ndindex(2, 2, 2):
        result = jax.tree.map(lambda leaf, at=(step, block, query): leaf[at], results)
        assert_same(result, jitted_results(dtype, block ^ step, query))


@pytest.mark.parametrize("transform", ["vmap over blocks", "vmap over queries", "scan"])
@pytest.mark.parametrize(
    ("x64", "dtype"),
    [(False, name) for name in SINGLE] + [(True, name) for name in SINGLE + DOUBLE],
)
def test_results_keep_the_precision_of_the_data(x64, dtype, transform):
    blocks, queries = blocks_and_queries(dtype)
    function, *arguments = {
        "vmap over blocks": (jax.vmap(everything, (0, None)), blocks, queries[0]),
        "vmap over queries": (jax.vmap(everything, (None, 0)), blocks[0], queries),
        "scan": (scanned(everything), blocks, queries),
    }[transform]
    with jax.enable_x64(x64):
        results = jax.eval_shape(function, *arguments)
    expected = result_dtypes(np.finfo(dtype).dtype.name)
    if "complex" in dtype:
        del expected["matches"]["paper"]
    assert jax.tree.map(lambda leaf: leaf.dtype.name, results) == expected
    assert {leaf.shape[0] for leaf in jax.tree.leaves(results)} == {2}


@pytest.mark.parametrize("dtype", SINGLE)
def test_only_new_shapes_are_traced_again(dtype):
    def calls(plan, which, query_length=QUERY_LENGTH):
        x, y = pair(dtype, which, which)
        s, y = jitted_results(dtype, which)["sketch"], y[:query_length]
        yield jm.sketch, plan, x[: 4 * query_length]
        yield jm.match, plan, s, y
        if dtype == "float32":
            yield jm.match, plan, s, y, 4, "paper"
        yield jm.score_at, plan, s, y, STARTS + which
        yield jm.retrieval_loss, plan, s, y, STARTS + which
        yield jm.retrieval_loss, plan, s, y

    for function, *arguments in calls(PLAN, 0):
        function.trace(*arguments)
    with jax.no_tracing(True):
        for function, *arguments in calls(dataclasses.replace(PLAN), 1):
            function.trace(*arguments)
        for function, *arguments in calls(PLAN, 1, query_length=1000):
            with pytest.raises(RuntimeError, match="re-tracing"):
                function.trace(*arguments)


def test_a_callers_jit_traces_once_for_each_plan():
    traced = []

    @quick_jit
    def step(plan, x):
        traced.append(plan)
        return jm.sketch(plan, x)

    other = dataclasses.replace(PLAN, miss_rate=0.01)
    for plan in (PLAN, other, dataclasses.replace(PLAN)):
        for block in blocks_and_queries("float32")[0]:
            step(plan, block)
    assert traced == [PLAN, other]


@functools.cache
def reverse_mode(function):
    """`(x, y, cotangent)` to the value and both gradients. Only an outermost jit takes options."""

    def value_and_gradients(x, y, cotangent):
        value, pull_back = jax.vjp(function, x, y)
        return value, pull_back(cotangent)

    return quick_jit(value_and_gradients)


@pytest.mark.parametrize("argument", [0, 1], ids=["data", "query"])
@pytest.mark.parametrize("dtype", DOUBLE)
def test_gradients_match_finite_differences_in_both_modes(dtype, argument):
    def with_argument(value):
        return [value if index == argument else fixed for index, fixed in enumerate(pair(dtype))]

    def function(value):
        return quick_jit(differentiable)(*with_argument(value))

    def jvp(values, tangents):
        both = [*map(np.zeros_like, pair(dtype))]
        both[argument] = tangents[0]
        return jax.jvp(quick_jit(differentiable), with_argument(*values), both)

    def vjp(value):
        backward = functools.partial(reverse_mode(differentiable), *with_argument(value))
        return function(value), lambda cotangent: (backward(cotangent)[1][argument],)

    at, tolerances = (pair(dtype)[argument],), {"atol": 1e-7, "rtol": 1e-5, "eps": 1e-5}
    with jax.enable_x64(True):
        # These are check_grads's two modes, given passes that both arguments share.
        check_jvp(function, jvp, at, **tolerances)
        check_vjp(function, vjp, at, **tolerances)


@pytest.mark.parametrize("case", ["zero data", "zero query", "both zero", "no match"])
@pytest.mark.parametrize("dtype", DOUBLE)
def test_gradients_are_finite(dtype, case):
    x, y = pair(dtype)
    inputs = {
        "zero data": (0 * x, y),
        "zero query": (x, 0 * y),
        "both zero": (0 * x, 0 * y),
        "no match": pair(dtype, block=1),
    }[case]
    with jax.enable_x64(True):
        values, forward = jax.jvp(quick_jit(differentiable), inputs, (x, y))
        backward = reverse_mode(differentiable)(*inputs, np.ones(values.shape))
        chex.assert_tree_all_finite(jax.device_get((values, forward, backward)))


def losses(x, y):
    s = jm.sketch(PLAN, x)
    return jnp.stack([jm.retrieval_loss(PLAN, s, y, STARTS), jm.retrieval_loss(PLAN, s, y)])


@pytest.mark.parametrize("scales", [(1e-20, 1), (1e18, 1), (1, 1e-20), (1, 1e18), (0, 1), (1, 0)])
@pytest.mark.parametrize("dtype", SINGLE)
def test_loss_ignores_scale_and_has_finite_gradients_in_single_precision(dtype, scales):
    x, y = pair(dtype)
    backward = functools.partial(reverse_mode(losses), cotangent=np.ones(2, np.float32))
    values, gradients = backward(x * scales[0], y * scales[1])
    np.testing.assert_allclose(values, backward(x, y)[0] if all(scales) else 0, atol=1e-4)
    chex.assert_tree_all_finite(jax.device_get(gradients))


def test_loss_reads_as_sigmas_and_skips_padding():
    _, y = pair("float32")
    s = jitted_results("float32")["sketch"]
    loss = functools.partial(quick_jit(jm.retrieval_loss), PLAN, s, y)
    alone = loss(np.array([STARTS[0], -1], np.int32))
    assert alone == pytest.approx(loss(STARTS[[0, 0]]))
    assert loss(np.array([-1, -1], np.int32)) == 0
    # The measured noise includes the peak itself, which adds 1 / reals to its variance.
    reals = 2 * s.coefficients.size
    noise = ((LENGTH / QUERY_LENGTH + 1) / reals) ** 0.5
    assert np.sinh(-alone) == pytest.approx(1 / noise, rel=0.15)


@pytest.mark.parametrize(("which", "strength"), [(0, 0.03), (1, 0.2)], ids=["labels", "label-free"])
def test_loss_points_to_a_match_that_is_too_weak_to_decode(which, strength):
    x, y = pair("float32")
    rng = np.random.default_rng(1)
    for _ in range(8):
        weak = strength * y + rng.standard_normal(y.size, np.float32)
        assert not quick_jit(everything)(x, weak)["matches"]["coherent"].valid.any()
        _, (_, gradient) = reverse_mode(losses)(
            x, weak, cotangent=np.eye(2, dtype=np.float32)[which]
        )
        assert np.dot(gradient, y) < 0
