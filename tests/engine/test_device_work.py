"""What a search asks of the device: which stages it reads, what it sends, and when it compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import QUERY_LENGTH, RATE, assert_from_the_sketch, plant, signs

import jaxmatch as jm
from jaxmatch.backend.devices import Devices
from jaxmatch.core.query import sketch_query
from jaxmatch.core.thresholds import Target
from jaxmatch.engine import costs
from jaxmatch.engine.candidates import screen
from jaxmatch.index import device_cache, quantize

M = QUERY_LENGTH


@pytest.fixture
def sent(monkeypatch):
    """The shapes of the sketch's batches, as they are sent to the device."""
    shapes, place = [], Devices.place

    def spy(self, arrays):
        shapes.extend(array.shape for array in arrays if array.dtype == np.int8 and array.ndim == 2)
        return place(self, arrays)

    monkeypatch.setattr(Devices, "place", spy)
    return shapes


def test_a_second_search_sends_no_sketch(build, data, sent):
    index = build(data)
    index.search(data[:M])
    assert sent
    sent.clear()
    # Only the query goes, and by name: nothing may slip over unasked, on any thread.
    jax.config.update("jax_transfer_guard", "disallow")
    try:
        assert_from_the_sketch(index.search(data[-M:]), [len(data) - M])
    finally:
        jax.config.update("jax_transfer_guard", "allow")
    assert sent == []


def test_search_and_align_share_the_sketch_on_the_device(build, data, sent):
    index = build(data)
    index.search(data[:M])
    sent.clear()
    assert (index.align(data[:M]).positions.tolist(), sent) == ([0], [])


def test_an_index_larger_than_the_device_keeps_what_fits(rng, build, sent, monkeypatch):
    data = np.frombuffer(rng.bytes(20_000_000), np.uint8)
    index = build(data)
    monkeypatch.setattr(device_cache, "_free_bytes", lambda _: 0)
    index.search(data[:M])
    sent.clear()
    assert_from_the_sketch(index.search(data[-M:]), [len(data) - M])
    batches, room = len(sent), [np.prod(sent[0])]
    monkeypatch.setattr(device_cache, "_free_bytes", lambda _: room.pop() if room else 0)
    index.search(data[:M])
    sent.clear()
    assert_from_the_sketch(index.search(data[9 : 9 + M]), [9])
    assert len(sent) == batches - 1 > 0


def test_the_screen_clears_on_its_first_stages_only_with_margin_to_spare(rng):
    plan, query = jm.make_plan(200_000, 5000, min_score=0.35), signs(rng, 5000)
    blocks = np.stack([signs(rng, plan.length) for _ in range(16)])
    for block in blocks[::2]:
        plant(block, query, [rng.integers(195_000)])
    rows = np.array(jax.vmap(lambda x: quantize.pack(jm.sketch(plan, x)))(blocks))
    multipliers = sketch_query(plan, query.astype("f4")).multipliers

    @jax.jit
    def quiet(rows, floor):
        targets = jax.tree.map(jnp.atleast_1d, Target(floor, floor, 5.5, 0, plan.length, False))
        batch = jnp.ones((1, 16), bool), jnp.asarray(multipliers)[None], targets
        return ~screen.screen(plan, False, rows, 0, *batch).is_active[0]

    assert quiet(rows, 1.0).tolist() == [False, True] * 8
    # A loud last stage shows whether it was read. The exponents end the row.
    rows[:, -20:] += 6
    assert quiet(rows, 1.0).tolist() == [False, True] * 8
    assert not quiet(rows, 0.35).any()


def test_find_scans_unless_this_call_alone_repays_compiling(data, monkeypatch, compilations):
    monkeypatch.setattr(costs, "COMPILING", 0.01)
    with compilations() as compiled:
        scanned = [jm.find(data, data[5 : 5 + M], RATE) for _ in range(8)]
    assert (compiled, {(hits.dense_fraction, hits.reason) for hits in scanned}) == ([], {(1, "")})
    monkeypatch.setattr(costs, "COMPILING", 0.001)
    sketched = jm.find(data, data[5 : 5 + M], RATE)
    assert_from_the_sketch(sketched, [5])
    assert list(sketched) == list(scanned[0])


@pytest.mark.parametrize("switch, length", [("1", 1500), ("0", 1510)])
def test_a_build_compiles_all_that_its_first_search_needs_unless_told_not_to(
    rng, compilations, monkeypatch, switch, length
):
    monkeypatch.setenv("JAXMATCH_COMPILE_AHEAD", switch)
    # No other test has this plan, so none has compiled its search.
    index = jm.Index.build(rng.bytes(40_000), length, 0.05, stages=2, branches=2)
    with compilations() as compiled:
        index.search(rng.bytes(length))
    assert bool(compiled) == (switch == "0")


@pytest.mark.parametrize(("length", "dtype"), [(7, "f4"), (9000, "f4"), (3001, "c8")])
def test_a_probes_sketch_on_the_host_is_the_devices(rng, length, dtype):
    plan = jm.make_plan(20_000, 4000)
    query = rng.standard_normal(2 * length, "f4").view(dtype)[:length]
    ours, expected = sketch_query(plan, query), jax.jit(sketch_query)(plan, query)
    tolerance = 1e-4 * np.abs(expected.multipliers).max()
    np.testing.assert_allclose(ours.multipliers, expected.multipliers, atol=tolerance)
    np.testing.assert_allclose(ours.captured, expected.captured, rtol=1e-4)
    assert (ours.multipliers.dtype, ours.captured.dtype) == (np.complex64, np.float32)
