"""JAX arrays are searched where they lie, in an accelerator's sizes too, with NumPy's answers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from oracles import QUERY_LENGTH, RATE, bases, changed, coloured, hamming_search, reverse_complement

import jaxmatch as jm
from jaxmatch.backend import platforms
from jaxmatch.data import sources
from jaxmatch.index.sketching import Sketching, sketch_block
from jaxmatch.metrics.hamming.alphabets import Alphabet, keys
from jaxmatch.metrics.pearson.encodings import Normalising
from jaxmatch.metrics.tiling import Tiling

M = QUERY_LENGTH


@pytest.fixture
def on_cpu_device(monkeypatch):
    """Even a test's small jobs go to XLA."""
    monkeypatch.setattr(platforms, "CPU", platforms.CPU._replace(numpy_seconds=0))


@pytest.fixture
def on_accelerator(monkeypatch):
    """Its branches and batches, at sizes that a test can afford."""
    sizes = {"group_blocks": 4, "batch_coefficients": 2**16, "scan_samples": 2**18}
    small = platforms.ACCELERATOR._replace(probes_per_batch=4, calls_at_once=2, **sizes)
    monkeypatch.setattr(platforms, "ACCELERATOR", small)
    monkeypatch.setenv(platforms.VARIABLE, "accelerator")


@pytest.fixture
def fetched(monkeypatch):
    """The length of each slice of a device's array that is brought to the host."""
    lengths, fetch = [], sources.DeviceArray.__getitem__

    def spy(self, span):
        lengths.append(len(values := fetch(self, span)))
        return values

    monkeypatch.setattr(sources, "_host_view", lambda _: None)
    monkeypatch.setattr(sources.DeviceArray, "__getitem__", spy)
    return lengths


def assert_same(ours, expected):
    assert sum(map(len, expected))
    for hits, wanted in zip(ours, expected, strict=True):
        assert (hits.positions.tolist(), hits.complete) == (wanted.positions.tolist(), True)
        assert hits.dense_fraction == wanted.dense_fraction
        np.testing.assert_allclose(hits.scores, wanted.scores, atol=2e-5)


def test_a_signal_stays_on_an_accelerator(rng, request, fetched):
    data = coloured(rng, 1_200_000, 0.5).astype("f4").reshape(-1, 2)
    data[300_100:300_300], data[400_000], data[500_000:520_000] = np.nan, 1e7, 2
    starts = 0, 300_000, 400_001, len(data) - M
    queries = [data[start:][:M] + rng.standard_normal((M, 2), "f4") / 2 for start in starts]
    masks = [None, None, np.arange(M) < 40, None]
    index = jm.Index.build(data, M)
    expected = [index.search_many(queries, masks=masks, scan=scan) for scan in (False, True)]

    request.getfixturevalue("on_accelerator")
    index = jm.Index.build(jnp.asarray(data), M)
    assert 0 < sum(fetched) < len(data) / 4  # The stretches that an encoder is fitted to.
    fetched.clear()
    for scan, answers in enumerate(expected):
        assert_same(index.search_many(map(jnp.asarray, queries), masks=masks, scan=scan), answers)
    assert fetched == []


@pytest.mark.usefixtures("on_cpu_device")
@pytest.mark.parametrize("rate", [0.002, RATE])
def test_symbols_are_sketched_and_scanned_on_the_device(rng, rate, fetched, build, data):
    allowed = int(rate * M)
    queries = [changed(rng, data[start:][:M], allowed) for start in (0, 260_000, len(data) - M)]
    queries.append(changed(rng, data[99:][:M], allowed + 1))
    index = build({"short": jnp.asarray(data[:7]), "long": jnp.asarray(data)})
    fetched.clear()
    for scan in (False, True):
        answers = index.search_many(jnp.asarray(np.stack(queries)), mismatch_rate=rate, scan=scan)
        assert [hits.positions.tolist() for hits in answers] == [
            [0],
            [260_000],
            [len(data) - M],
            [],
        ]
        assert {hits.dense_fraction for hits in answers} == {float(scan)}
        assert [hits.mismatches.tolist() for hits in answers[:3]] == [[allowed]] * 3
    assert fetched == []


@pytest.mark.usefixtures("on_cpu_device")
def test_a_new_query_length_seldom_compiles(build, data, compilations):
    index = build(jnp.asarray(data))
    index.search(data[: M + 1])
    with compilations() as compiled:
        for length in (M + 2, M + 300, M + 1000):
            assert index.search(data[7:][:length]).positions.tolist() == [7]
    assert compiled == []


@pytest.mark.usefixtures("on_cpu_device")
def test_a_step_with_very_many_matches_is_counted_in_full(rng):
    data = (rng.random(40_000) < 0.001).astype(np.int8)
    hits = jm.Index.build(jnp.asarray(data), 3000).search(
        np.zeros(300, int), mismatch_rate=0.004, scan=True
    )
    expected = hamming_search(data, np.zeros(300, np.int8), 1)
    assert (hits.positions.tolist(), hits.mismatches.tolist()) == expected
    assert len(hits) > 10_000


@pytest.mark.usefixtures("on_cpu_device")
def test_both_strands_are_found_in_letters_on_the_device(rng):
    text = bases(rng, 100_000)
    index = jm.Index.build(jnp.asarray(np.frombuffer(text.encode(), np.uint8)), M, kind="dna")
    for scan in (False, True):
        (hit,) = index.search(reverse_complement(text[777:][:M]), scan=scan)
        assert (hit.position, hit.strand) == (777, "-")


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4"])
def test_a_device_hashes_symbols_as_the_host_does(rng, dtype):
    symbols = np.frombuffer(rng.bytes(40_000), "u1" if dtype == "?" else dtype).astype(dtype)
    np.testing.assert_array_equal(jax.jit(keys)(symbols), keys(symbols))


def test_a_small_job_on_a_cpu_compiles_nothing_and_outlives_its_array(build, data, compilations):
    build(data).search(data[:M])
    array, query = jnp.array(data), jnp.asarray(data[9:][:M])
    with compilations() as compiled:
        index = build(array)
        array.delete()
        for copy in (index, pickle.loads(pickle.dumps(index))):
            assert copy.search(query).positions.tolist() == [9]
    assert compiled == []


def test_an_accelerator_encodes_a_block_with_no_branch_and_in_one_step():
    def program(platform):
        plan, tiling = jm.make_plan(2**22, 2**16), Tiling(Normalising(1024, 1), 2**22, platform)
        block = jax.ShapeDtypeStruct((tiling.raw_length,), np.float32)
        jaxpr = jax.make_jaxpr(sketch_block, static_argnums=0)(Sketching(plan, tiling), block)
        return tiling.tiles, "cond[" in str(jaxpr) or "while[" in str(jaxpr)

    assert (program(platforms.CPU), program(platforms.ACCELERATOR)) == ((128, True), (1, False))


def test_an_unknown_platform_is_named(monkeypatch, build, data):
    monkeypatch.setenv(platforms.VARIABLE, "abacus")
    with pytest.raises(ValueError, match=r"JAXMATCH_PLATFORM.*abacus"):
        build(data)


@pytest.mark.usefixtures("on_cpu_device")
def test_close_calls_are_as_on_the_host_whatever_the_checks_for_nan(rng):
    data = scipy.ndimage.gaussian_filter1d(rng.standard_normal(100_000), 300).astype("f4")
    starts = rng.integers(99_000, size=4).tolist()
    index, queries = jm.Index.build(jnp.asarray(data), 1000, min_score=0.9), jnp.asarray(data)
    with jax.debug_nans(True):
        answers = index.search_many([queries[p:][:1000] for p in starts], min_score=1, scan=True)
    assert [hits.positions.tolist() for hits in answers] == [[start] for start in starts]


def test_a_negative_symbol_matches_no_unsigned_one():
    differ = jax.jit(Alphabet().differ)
    unsigned, signed = np.uint32([2**32 - 1, 5]), np.int32([-1, 5])
    assert differ(unsigned, signed).tolist() == differ(signed, unsigned).tolist() == [True, False]
