"""`Index.freeze` and `locate`, against `search`, Pearson's formula and planted answers."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import PartitionSpec
from oracles import QUERY_LENGTH, RATE, changed, coloured, pearson, plant, spread_out

import jaxmatch as jm

M, LENGTH = QUERY_LENGTH, 600_011


def noise(rng, kind, count):
    if kind == "bytes":
        return rng.integers(0, 256, count, np.uint8)
    if kind == "two complex channels":
        return rng.standard_normal((count, 4), "f4").view("c8")
    return coloured(rng, count, 0.8 * (kind == "coloured")).astype("f4")


@functools.cache
def indexed(kind):
    """Data in which a stretch recurs in growing noise, with its index, frozen, and those places."""
    rng = np.random.default_rng(1)
    data = noise(rng, kind, LENGTH // (2 if kind == "two complex channels" else 1))
    places = [0, *(M + p for p in spread_out(rng, len(data) - 2 * M, M, 10)), len(data) - M]
    for number, place in enumerate(places[1:]):
        if kind == "bytes":
            data[place : place + M] = changed(rng, data[:M], 60 * number)
        else:
            data[place : place + M] = (number + 1) * (
                data[:M] + 0.12 * number * noise(rng, kind, M)
            )
    if kind != "bytes":
        data[places[2] + 50 :][:200], data[places[4] + M + 3] = np.nan, 1e7
    index = jm.Index.build(data, M, *[RATE] * (kind == "bytes"))
    return data, index, index.freeze(), places


def listed(found):
    positions, scores, valid, status = map(np.asarray, found)
    assert (positions[~valid] == -1).all() and not scores[~valid].any()
    return positions[valid].tolist(), scores[valid], jm.Status(int(status))


@pytest.mark.parametrize("kind", ["bytes", "white", "coloured", "two complex channels"])
@given(st.integers(0, 10**6), st.booleans(), st.floats(0, 1), st.booleans())
@settings(max_examples=25)
def test_locate_gives_the_hits_and_scores_of_search(kind, seed, recurs, loudness, has_wildcards):
    (data, index, frozen, places), rng = indexed(kind), np.random.default_rng(seed)
    query = data[rng.choice(places) if recurs else rng.integers(len(data) - M) :][:M].copy()
    if kind == "bytes":
        query = changed(rng, query, int(loudness * 1.2 * RATE * M))
    else:
        query += loudness * np.nanstd(query) * noise(rng, kind, M) / noise(rng, kind, M).std()
        query[rng.integers(M) :][: 30 * has_wildcards] = np.nan
    hits, (positions, scores, status) = index.search(query), listed(jm.locate(frozen, query))
    assert (status == jm.Status.OK) == (hits.dense_fraction == 0)
    if status == jm.Status.OK:
        assert positions == hits.positions.tolist()
    exact = dict(zip(hits.positions.tolist(), hits.scores, strict=True))
    np.testing.assert_allclose(scores, [exact[position] for position in positions], atol=2e-5)


@pytest.mark.parametrize("kind", ["bytes", "white", "coloured", "two complex channels"])
def test_copies_down_to_the_threshold_are_covered(kind):
    data, _, frozen, places = indexed(kind)
    positions, _, status = listed(jm.locate(frozen, data[:M]))
    assert (positions, status) == (places[: 8 if kind == "bytes" else 10], jm.Status.OK)
    assert listed(jm.locate(frozen, data[-M:]))[0][-1] == len(data) - M


def test_a_long_query_is_sought_in_pieces_and_floats_may_stand_for_symbols(rng):
    data, _, frozen, _ = indexed("bytes")
    query = changed(rng, data[250_000:][: 5 * M], M // 2 - 10, "burst").astype("f4")
    query[7], query[9] = np.nan, query[9] + 0.5
    positions, scores, status = listed(jm.locate(frozen, query))
    wrong = np.count_nonzero(np.delete(query != data[250_000:][: 5 * M], 7))
    assert (positions, status) == ([250_000], jm.Status.OK)
    assert scores[0] == pytest.approx(1 - wrong / len(query))


def test_the_status_says_why_search_would_scan_or_refuse():
    data, index, frozen, places = indexed("white")
    burst = np.where(np.arange(M) < 50, 30 * data[:M], data[:M])
    assert index.search(burst).dense_fraction > 0
    swamped = (data[:M] + np.float32(2e7), np.ones(M, "f4"), np.full(M, np.nan, "f4"))
    for query in (burst, *swamped):
        assert listed(jm.locate(frozen, query))[2] == jm.Status.NOISY
    positions, _, status = listed(jm.locate(frozen, data[: M - 1], 2))
    assert (positions, status) == (places[:2], jm.Status.NOISY)


def test_with_too_many_matches_the_best_are_kept():
    data, _, frozen, places = indexed("bytes")
    positions, _, status = listed(jm.locate(frozen, data[:M], max_matches=3))
    assert (positions, status) == (places[:3], jm.Status.OVERFLOW)


def test_a_dead_channel_in_the_data_is_not_covered():
    data = indexed("two complex channels")[0].copy()
    data[100_000:120_000, 1] = 0
    assert listed(jm.locate(jm.Index.build(data, M).freeze(), data[:M]))[2] == jm.Status.NOISY


def test_scores_have_the_gradients_of_the_correlation_under_vmap(rng):
    data, _, frozen, _ = indexed("white")
    starts = 123_456, 400_000
    queries = np.stack([data[start:][:M] + 0.5 * noise(rng, "white", M) for start in starts])
    queries[1, :10] = np.nan

    def total(data, queries):
        search = jax.vmap(jm.locate, (None, 0))
        return search(dataclasses.replace(frozen, data=data), queries).scores.sum()

    def expected(data, queries):
        first = jnp.corrcoef(data[starts[0] :][:M], queries[0])[0, 1]
        return first + jnp.corrcoef(data[starts[1] :][10:M], queries[1, 10:])[0, 1]

    ours, theirs = (jax.jit(jax.grad(f, (0, 1)))(frozen.data, queries) for f in (total, expected))
    for got, wanted in zip(ours, theirs, strict=True):
        assert np.abs(wanted).max() > 1e-4
        np.testing.assert_allclose(got, wanted, atol=1e-7, rtol=1e-2)


@pytest.mark.parametrize("is_explicit", [False, True])
def test_under_a_mesh_the_leaves_stay_sharded(is_explicit):
    data, index, _, _ = indexed("white" if is_explicit else "bytes")
    kind = jax.sharding.AxisType.Explicit if is_explicit else jax.sharding.AxisType.Auto
    mesh = jax.make_mesh((2, 2), ("rows", "columns"), (kind, kind))
    frozen = jm.Index.build(data, M, *[RATE] * (not is_explicit), mesh=mesh).freeze()
    for leaf in jax.tree.leaves(frozen):
        assert [len(shard.data) for shard in leaf.addressable_shards] == [len(leaf) // 4] * 4
    for query in (data[:M], data[LENGTH // 2 - 100 :][:M]):  # The second lies on two devices.
        with jax.set_mesh(mesh):
            positions, scores, status = listed(jm.locate(frozen, query))
        hits = index.search(query)
        assert (positions, status) == (hits.positions.tolist(), jm.Status.OK)
        np.testing.assert_allclose(scores, hits.scores, atol=2e-5)


def test_queries_can_be_shared_out_by_shard_map():
    data, _, frozen, _ = indexed("coloured")
    starts, split = [5000, 111_111, 300_000, 500_000], PartitionSpec("queries")
    mesh = jax.make_mesh((4,), ("queries",))
    queries = jax.device_put(
        np.stack([data[start:][:M] for start in starts]), jax.NamedSharding(mesh, split)
    )
    search = jax.shard_map(
        jax.vmap(jm.locate, (None, 0)),
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
    )
    found = jax.device_get(jax.jit(search)(frozen, queries))
    assert all(start in row for start, row in zip(starts, found.positions, strict=True))


@pytest.mark.smoke
def test_an_exported_locate_survives_serialisation():
    data, index, frozen, _ = indexed("bytes")
    stored = jax.export.export(jm.locate)(frozen, data[:M]).serialize()
    found = jax.export.deserialize(stored).call(frozen, data[:M])
    assert listed(found)[0] == index.search(data[:M]).positions.tolist()


def test_a_record_keeps_its_positions_among_removed_ones(rng, tmp_path, build):
    first, data = rng.integers(0, 256, 300_001), rng.integers(0, 256, LENGTH)
    query = plant(data, data[5:][:M].copy(), [LENGTH - M])[5:][:M]
    index = build({"first": first, "kept": data})
    index.remove("first")
    index.save(tmp_path)
    frozen = jm.Index.load(tmp_path, {"kept": data}).freeze()
    assert frozen.data.dtype == np.uint8
    assert listed(jm.locate(frozen, query))[::2] == ([5, LENGTH - M], jm.Status.OK)
    assert listed(jm.locate(frozen, first[-M:]))[::2] == ([], jm.Status.OK)


def test_wide_symbols_are_found_as_integers_and_not_covered_as_floats(rng, build):
    data = rng.integers(2**31, 2**32, 40_000)
    frozen, query = build(data).freeze(), data[777:][:M]
    assert listed(jm.locate(frozen, query))[::2] == ([777], jm.Status.OK)
    assert listed(jm.locate(frozen, query.astype(float)))[2] == jm.Status.NOISY


def test_double_precision_is_narrowed_only_where_nothing_is_lost(rng):
    signal = rng.standard_normal(100_000)
    np.testing.assert_array_equal(jm.Index.build(signal, M).freeze().data, signal.astype("f4"))
    for moved in (signal + 1e9, signal * 1e-60, signal * 1e60):
        narrow = np.asarray(jm.Index.build(moved, M).freeze().data, float)
        assert pearson(narrow, signal) > 1 - 1e-9
    with pytest.raises(ValueError, match="single precision would lose"):
        jm.Index.build(signal + 1e9 * (np.arange(100_000) > 50_000), M).freeze()


def test_freeze_names_what_it_cannot_take(rng, tmp_path, build, data):
    build(data).save(tmp_path)
    for index, cause in (
        (build({"a": data, "b": data}), "one record, and this has 2"),
        (jm.Index.load(tmp_path), "not at hand"),
        (build(data / 2, kind="symbols"), "whole numbers"),
        (jm.Index.build("ACGT" * 9000, M, kind="dna"), "not of dna"),
        (jm.Index.build(rng.standard_normal(40_000), "1s", sample_rate=8000), "not of audio"),
    ):
        with pytest.raises(ValueError, match=cause):
            index.freeze()


def test_locate_names_what_it_cannot_take():
    data, index, frozen, _ = indexed("white")
    for arguments, error, cause in (
        ((index.plan, data[:M]), TypeError, "Index.freeze"),
        ((frozen, data[:0]), ValueError, "from 1 to"),
        ((frozen, np.zeros(LENGTH + 1)), ValueError, "from 1 to"),
        ((frozen, np.zeros((M, 2))), ValueError, "shape"),
        ((frozen, np.zeros(M, "c8")), TypeError, "complex"),
        ((frozen, data[:M], 0), ValueError, "max_matches"),
    ):
        with pytest.raises(error, match=cause):
            jm.locate(*arguments)
    with pytest.raises(TypeError, match="locate"):
        jax.jit(index.search)(data[:M])
