"""What `jax.export` makes of the core for CPU, GPU and TPU. Nothing here is compiled or run."""

import dataclasses
import functools
import os
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.mlir import ir
from jax.interpreters import mlir
from oracles import coloured

import jaxmatch as jm
from jaxmatch.backend import platforms
from jaxmatch.core.query import sketch_query
from jaxmatch.core.thresholds import Target
from jaxmatch.engine.candidates import block_search
from jaxmatch.index.build import Sketching, sketch_block
from jaxmatch.metrics import tiling
from jaxmatch.metrics.pearson.encodings import Normalising, Whitening

PLAN = jm.make_plan(2**24, 2**16)
PLATFORMS = ("cpu", "cuda", "tpu")


def sketch(x, y):
    return jm.sketch(PLAN, x).coefficients


def match(x, y, decoder="coherent"):
    return tuple(jm.match(PLAN, jm.sketch(PLAN, x), y, decoder=decoder))


def match_as_in_the_paper(x, y):
    return match(x, y, "paper")


@functools.partial(jax.grad, argnums=(0, 1))
def gradient(x, y):
    s = jm.sketch(PLAN, x)
    found = jm.match(PLAN, s, y)
    scores = found.scores + jm.score_at(PLAN, s, y, found.positions)
    losses = jm.retrieval_loss(PLAN, s, y, found.positions) + jm.retrieval_loss(PLAN, s, y)
    return scores.sum() + losses


def whiten(x, y):
    return jax.grad(lambda y: jm.retrieval_loss(PLAN, jm.sketch(PLAN, jm.whiten(x)), jm.whiten(y)))(
        y
    )


def build_and_search(encoding, x, y):
    """An index's two programs, from a raw block to its matches."""
    tiles = tiling.Tiling(encoding, x.size, platforms.current())
    rows = sketch_block(Sketching(PLAN, tiles), jnp.pad(x, (0, tiles.raw_length - x.size)))[None]
    how = block_search.Decoding(PLAN, jnp.iscomplexobj(x), 1, 64, y.size, 8)
    targets = block_search.pack_targets([Target(0.5, 0.5, 6.0, 0, x.size, False)], 1)
    batch = jax.tree.map(lambda leaf: leaf[None], sketch_query(PLAN, y)), jnp.asarray(targets)
    return block_search.search_blocks(how, (rows, jnp.ones(1, bool)), *batch)


def normalised(x, y):
    return build_and_search(Normalising(256, 3), x, y)


def whitened(x, y):
    return build_and_search(Whitening(512), x, y)


@functools.cache
def frozen(dtype):
    """Of coloured data, so that its probes are filtered."""
    values = coloured(np.random.default_rng(0), 2**19)
    data = np.sign(values) if dtype == "int8" else values
    return jm.Index.build(data.astype(dtype), 2**14).freeze()


def locate(x, y):
    shell = frozen(x.dtype.name)
    rows = jnp.resize(x[:100].real.astype("int8"), shell.sketch.shape)

    def total(data, y):
        return jm.locate(dataclasses.replace(shell, sketch=rows, data=data), y).scores.sum()

    return (total if x.dtype == "int8" else jax.grad(total, (0, 1)))(x[: len(shell.data)], y)


def correlate(x, y):
    return jax.grad(lambda y: jm.correlate(x, y).max())(y)


CASES = [(f, dtype) for f in (sketch, match, gradient) for dtype in ("float32", "complex64")]
CASES += [(sketch, "int8"), (match_as_in_the_paper, "float32")]
CASES += [
    (whiten, "float32"),
    (normalised, "complex64"),
    (normalised, "float32"),
    (whitened, "float32"),
    (locate, "float32"),
    (locate, "int8"),
    (correlate, "float32"),
]
every_case = pytest.mark.parametrize(("function", "dtype"), CASES)


@functools.cache
def operations(function, dtype, x64=False):
    """The name, result types and attributes of each operation lowered for any of the platforms."""
    shapes = [jax.ShapeDtypeStruct((n,), dtype) for n in (PLAN.length, PLAN.query_length)]
    if function is locate:
        frozen(dtype)  # An index cannot be built inside a trace.
    sizes = {platforms.VARIABLE: "accelerator"} if function in (locate, correlate) else {}
    with jax.enable_x64(x64), mock.patch.dict(os.environ, sizes):
        exported = jax.export.export(jax.jit(function), platforms=PLATFORMS)(*shapes)
    assert exported.platforms == PLATFORMS
    found = []

    def note(op):
        names = [name for name in ("call_target_name", "precision_config") if name in op.attributes]
        attributes = {name: str(op.attributes[name]) for name in names}
        found.append((op.name, [str(result.type) for result in op.results], attributes))
        return ir.WalkResult.ADVANCE

    with mlir.make_ir_context():
        module = ir.Module.parse(exported.mlir_module())
        module.operation.walk(note)
    return found


def types_in(*case, **options):
    return {kind for _, types, _ in operations(*case, **options) for kind in types}


def running_sum(x, _):
    return jax.numpy.cumsum(x)


@every_case
def test_no_64_bit_arrays(function, dtype):
    types = types_in(function, dtype)
    assert any("complex<f32>" in kind for kind in types)
    # For a GPU, JAX 0.12 gives any running sum a step counter of 64 bits.
    ours = types - types_in(running_sum, "float32")
    assert not {kind for kind in ours if re.search("[fi]64", kind)}


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_x64_does_not_widen_single_precision_arrays(dtype):
    # Python's scalars are 64-bit constants under x64, until they meet an array.
    arrays = {kind for kind in types_in(gradient, dtype, x64=True) if re.match(r"tensor<\d", kind)}
    assert arrays
    assert not {kind for kind in arrays if "f64" in kind}


@every_case
def test_no_host_callback(function, dtype):
    for name, _, attributes in operations(function, dtype):
        assert not re.search("send|recv|infeed|outfeed", name)
        assert "callback" not in attributes.get("call_target_name", "")


@every_case
def test_every_matrix_product_states_its_precision(function, dtype):
    products = [op for op in operations(function, dtype) if re.search(r"\.dot|convolution", op[0])]
    assert products or function is correlate
    for _, _, attributes in products:
        assert attributes.get("precision_config", "").count("HIGHEST") == 2


@pytest.mark.parametrize("decoder", ["coherent", "paper"])
def test_the_decoder_is_a_while_loop(decoder):
    s = jax.eval_shape(jm.sketch, PLAN, jax.ShapeDtypeStruct((PLAN.length,), jnp.float32))
    y = jax.ShapeDtypeStruct((PLAN.query_length,), jnp.float32)
    few, many = (jm.match.trace(PLAN, s, y, count, decoder) for count in (64, 512))
    # Folding's loops are scans, of fixed length; only a decoder's is a while.
    assert "while[" in str(few.jaxpr)
    few, many = (traced.lower(lowering_platforms=PLATFORMS).as_text() for traced in (few, many))
    assert "stablehlo.while" in few
    assert few.count("stablehlo.") == many.count("stablehlo.")
