"""Searches of symbols, against a brute-force Hamming search and planted answers."""

import pydoc_data.topics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    QUERY_LENGTH,
    RATE,
    assert_from_the_sketch,
    changed,
    hamming_search,
    plant,
    signs,
    spread_out,
)

import jaxmatch as jm

M, ALLOWED = QUERY_LENGTH, int(RATE * QUERY_LENGTH)
HOP = 2**18 - 2 * M


@pytest.fixture
def query(rng):
    return rng.integers(0, 256, M, np.uint8)


@pytest.mark.parametrize("copies", [0, 1, 17, 200])
@pytest.mark.parametrize(
    ("rate", "where"),
    [(0, "random"), *((r, w) for r in (1 / 6, 0.3) for w in ("random", "burst", "even"))],
)
def test_search_equals_brute_force_and_the_sketch_does_the_work(rate, where, copies):
    rng, size = np.random.default_rng([copies, len(where)]), 3000
    data, query, allowed = signs(rng, 620_003), signs(rng, size), int(rate * size)
    for position in spread_out(rng, len(data), size, copies):
        data[position : position + size] = changed(rng, query, allowed, where)
    positions, mismatches = hamming_search(data, query, allowed)
    assert len(positions) == copies
    index = jm.Index.build(data, size, rate)
    hits, alone = index.search(query), index.search(query, verify=False)
    assert_from_the_sketch(hits, positions)
    assert_from_the_sketch(alone, positions)
    assert hits.mismatches.tolist() == mismatches
    assert (hits.verified, alone.verified) == (True, False)


@pytest.mark.filterwarnings("ignore:the query is longer", "ignore:.*wildcards")
@given(st.data())
def test_find_equals_brute_force_on_tiny_alphabets(draw):
    symbols = st.integers(0, draw.draw(st.integers(0, 3)))
    data = np.array(draw.draw(st.lists(symbols, max_size=300)), int)
    query = np.array(draw.draw(st.lists(symbols, min_size=1, max_size=12)))
    mask = np.array([False] + [draw.draw(st.booleans()) for _ in query[1:]])
    rate = draw.draw(st.sampled_from([0, 0.125, 0.25, 0.375]))
    hits = jm.find(data, query, rate, mask=mask)
    expected = hamming_search(data, query, int(rate * len(query)), ~mask)
    assert (hits.positions.tolist(), hits.mismatches.tolist()) == expected


def test_one_mismatch_too_many_is_no_hit(rng, build, data, query):
    plant(data, changed(rng, query, ALLOWED), [1000])
    plant(data, changed(rng, query, ALLOWED + 1), [50_000])
    (hit,) = build(data).search(query)
    assert hit == ("0", 1000, 1000 + M, 1 - ALLOWED / M, ALLOWED, None, None, None)


@pytest.mark.parametrize("verify", [True, False])
@pytest.mark.parametrize("edge", [HOP - M, HOP - 1, HOP, HOP + M + 1, 2**18 - 1, 2 * HOP - 7])
def test_copies_at_the_ends_and_across_a_block_edge(build, data, query, edge, verify):
    positions = [0, edge, len(data) - M]
    hits = build(plant(data, query, positions)).search(query, verify=verify)
    assert_from_the_sketch(hits, positions)
    assert hits.positions.dtype == np.int64


@pytest.mark.parametrize("verify", [True, False])
def test_overlapping_copies(build, data, query, verify):
    unit = query[: M // 4]
    hits = build(plant(data, np.tile(unit, 10), [9000])).search(np.tile(unit, 4), verify=verify)
    expected = [9000 + k * len(unit) for k in range(7)]
    if verify:
        assert (hits.positions.tolist(), hits.complete) == (expected, True)
    else:
        # The sketch alone also lists the windows that hold two or three of the four units.
        near_misses = {9000 + k * len(unit) for k in (-2, -1, 7, 8)}
        assert (set(hits.positions.tolist()) - near_misses, hits.complete) == (set(expected), True)


def test_hundreds_of_copies_back_to_back(build, query):
    index = build(np.tile(query, 300))
    expected = list(range(0, 300 * M, M))
    hits, alone = index.search(query), index.search(query, verify=False)
    assert (hits.positions.tolist(), hits.complete) == (expected, True)
    assert_from_the_sketch(alone, expected)


def test_an_absent_query(build, data, query):
    hits = build(data).search(query)
    assert_from_the_sketch(hits, [])
    assert (list(hits), repr(hits)) == ([], "Hits(0 hits, verified, complete)")


@pytest.mark.smoke
def test_a_short_query_is_scanned_with_a_notice_or_is_incomplete(build, data):
    index = build(data)
    with pytest.warns(UserWarning, match="shorter than"):
        hits = index.search(data[HOP - 9 : HOP + 51])
    assert (hits.positions.tolist(), hits.complete, hits.dense_fraction) == ([HOP - 9], True, 1)
    alone = index.search(data[100:160], verify=False)
    assert not alone.complete
    assert "shorter" in alone.reason


@pytest.mark.parametrize("where", ["random", "burst"])
@pytest.mark.parametrize("length", [M + 1, 2 * M, 2 * M + 1, 11 * M + 5, 300_000])
def test_long_queries(rng, build, data, length, where):
    query = changed(rng, data[HOP - 3000 :][:length], int(RATE * length), where)
    # A copy of only its first third must not pass for the whole.
    index = build(plant(data, query[: length // 3], [77]))
    for verify in (True, False):
        assert_from_the_sketch(index.search(query, verify=verify), [HOP - 3000])


def test_a_looser_threshold_is_scanned_or_incomplete(rng, build, data, query):
    index = build(plant(data, changed(rng, query, int(0.42 * M)), [HOP + 5]))
    assert index.search(query, mismatch_rate=0.45).positions.tolist() == [HOP + 5]
    alone = index.search(query, mismatch_rate=0.45, verify=False)
    assert not alone.complete
    assert "looser" in alone.reason


def test_a_stricter_threshold_top_k_and_exclusion(rng, build, data, query):
    for position, count in ((100, 300), (10_000, 0), (20_000, 100), (400_000, 200)):
        plant(data, changed(rng, query, count), [position])
    index = build(data)
    assert_from_the_sketch(index.search(query, mismatch_rate=0), [10_000])
    assert_from_the_sketch(index.search(query, top_k=2), [10_000, 20_000])
    assert_from_the_sketch(index.search(query, exclusion=10_001), [10_000, 400_000])


@pytest.mark.smoke
def test_wildcards(rng, build, data):
    query, mask = data[300_000:][: 2 * M].copy(), rng.random(2 * M) < 0.4
    query[mask] += 1
    index = build(data)
    assert len(index.search(query)) == 0
    for hits in (index.search(query, mask=mask), index.search(np.ma.array(query, mask=mask))):
        assert_from_the_sketch(hits, [300_000])
        assert hits.mismatches.tolist() == [0]


@pytest.mark.parametrize("byte", [0, 255])
def test_runs_of_one_byte_spoil_nothing(build, data, query, byte):
    data[5000:500_000] = byte
    positions = [100, 250_000, 550_000]
    index = build(plant(data, query, positions))
    assert_from_the_sketch(index.search(query), positions)
    assert_from_the_sketch(index.search(query, verify=False), positions)


def test_a_query_that_is_one_run(build, data):
    query = np.zeros(M, np.uint8)
    index = build(plant(data, np.zeros(3 * M), [HOP - M]))
    hits = index.search(query)
    assert (hits.positions.tolist(), hits.mismatches.tolist()) == hamming_search(
        data, query, ALLOWED
    )
    assert not index.search(query, verify=False).complete


@pytest.mark.parametrize("verify", [True, False])
def test_records_that_are_empty_short_or_split_a_copy(build, data, query, verify):
    records = {
        "empty": data[:0],
        "head": np.concatenate([data[:9000], query[:-5]]),
        "tail": np.concatenate([query[-5:], data[9000:]]),
        "short": query[:100],
        "whole": query,
    }
    hits = build(records).search(query, verify=verify)
    assert [(hit.record, hit.position) for hit in hits] == [("whole", 0)]


@pytest.mark.parametrize("verify", [True, False])
@pytest.mark.parametrize("length", [0, 10, 200_000])
def test_a_query_longer_than_every_record(build, data, length, verify):
    with pytest.warns(UserWarning, match="longer than every record"):
        assert_from_the_sketch(build(data[:length]).search(data[:200_001], verify=verify), [])


def test_a_str_that_names_a_file_is_text_with_a_warning():
    with pytest.warns(UserWarning, match="pathlib.Path"):
        assert len(jm.find(__file__, ".py")) >= 1


def test_thousands_of_short_records_share_blocks(rng, build):
    records = {f"read {n}": rng.integers(0, 256, M + n % 50, np.uint8) for n in range(2000)}
    index = build(records)
    assert index.sample_gain > 0.9 * index.plan.sample_gain
    (hit,) = index.search(records["read 1234"][7:])
    assert (hit.record, hit.position) == ("read 1234", 7)


ALPHABETS = {
    "bits": lambda rng, n: rng.integers(0, 2, n),
    "bools": lambda rng, n: rng.random(n) < 0.5,
    "float signs": lambda rng, n: signs(rng, n).astype(np.float32),
    "JAX array": lambda rng, n: jax.numpy.asarray(signs(rng, n)),
    "bytes": lambda rng, n: rng.bytes(n),
    "text": lambda rng, n: "".join(rng.choice(list("aé中😀 \n"), n)),
    "tokens": lambda rng, n: rng.integers(0, 2**40, n) << 16,
    "skewed tokens": lambda rng, n: rng.zipf(1.5, n),
    "big-endian, strided": lambda rng, n: rng.integers(0, 9999, 2 * n).astype(">i2")[::2],
}


@pytest.mark.smoke
@pytest.mark.parametrize("alphabet", ALPHABETS)
def test_any_alphabet(rng, build, alphabet):
    data = ALPHABETS[alphabet](rng, 300_000)
    hits = build(data).search(data[271_828 : 271_828 + M], verify=False)
    assert_from_the_sketch(hits, [271_828])


def test_rare_ones_are_found_or_the_answer_says_that_they_may_not_be(rng, build):
    data = (rng.random(300_000) < 0.02).astype(np.uint8)
    index, query = build(data), data[5000 : 5000 + M]
    assert index.search(query, mismatch_rate=0.01).positions.tolist() == [5000]
    assert not index.search(query, verify=False).complete


def test_natural_text(rng, build):
    data = np.frombuffer("".join(pydoc_data.topics.topics.values()).encode(), np.uint8)
    index = build(data)
    starts = rng.integers(len(data) - 2 * M, size=20)
    queries = [changed(rng, data[start : start + 2 * M], 2 * ALLOWED) for start in starts]
    for start, hits in zip(starts, index.search_many(queries, verify=False), strict=True):
        assert start in hits.positions


def test_a_raw_query_file_has_the_sample_type_of_the_data(tmp_path, build, data):
    samples, paths = data[1:].view(np.int16), [tmp_path / "data", tmp_path / "query"]
    samples.tofile(paths[0])
    samples[99 : 99 + M].tofile(paths[1])
    assert jm.find(*paths, dtype="int16").positions.tolist() == [99]
    assert_from_the_sketch(build(paths[0], dtype="int16").search(paths[1]), [99])


def test_text_and_bytes_meet_in_utf_8():
    assert jm.find("naïve café", "café".encode()).positions.tolist() == [6]
    assert jm.find("naïve café".encode(), "café").positions.tolist() == [7]


def test_search_many_keeps_the_order_over_several_passes(build, data):
    starts = range(11, 560_000, 8000)
    answers = build(data).search_many(data[start : start + M] for start in starts)
    assert [hits.positions.tolist() for hits in answers] == [[start] for start in starts]


def test_new_queries_and_more_blocks_compile_nothing(build, data, compilations):
    build(data).search(data[:M])
    longer = np.concatenate([data, data[::-1]])
    with compilations() as compiled:
        hits = build(longer).search(longer[700_000:705_000], mismatch_rate=0.05)
    assert_from_the_sketch(hits, [700_000])
    assert compiled == []


def test_compilations_on_other_threads_are_counted(compilations):
    with compilations() as compiled, ThreadPoolExecutor() as pool:
        pool.submit(jax.jit(lambda x: x + 1), np.zeros(3)).result()
    assert compiled


@pytest.mark.parametrize(
    ("query", "options", "message"),
    [
        (b"", {}, "empty"),
        (b"abc", {"mask": np.ones(3, bool)}, "wildcard"),
        (b"abc", {"mask": [1, 0, 0]}, "mask must be bool"),
        (b"abc", {"min_score": 0.5}, "give mismatch_rate"),
        (b"abc", {"top_k": 0}, "top_k"),
        (np.ones((3, 3)), {}, "shape"),
        (None, {}, "NoneType"),
        (["a", "bc"], {}, "expected numbers"),
    ],
)
def test_bad_queries_are_named(build, data, query, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(data).search(query, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"query_length": 2**24 + 1}, "at most 16,777,216"),
        ({"query_length": 0}, "query_length"),
        ({"query_length": "10s"}, "duration"),
        ({"kind": "video"}, "kind"),
        ({"mis_rate": 0.1}, "unknown option"),
        ({"kind": "audio"}, "sample_rate"),
        ({"mesh": 4}, "Mesh"),
    ],
)
def test_bad_settings_are_named(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.Index.build(data, **{"query_length": M, **options})


PAST_2_31 = """
import jax, numpy as np, jaxmatch as jm
rng = np.random.default_rng(0)
noise, query = np.frombuffer(rng.bytes(2**25), np.uint8), np.frombuffer(rng.bytes(10**5), np.uint8)
PLACE = 2**31 + 12_345_679

class Lazy:
    dtype = np.dtype(np.uint8)
    def __len__(self):
        return 2**31 + 2**25
    def __getitem__(self, span):
        values = noise[span.start % 2**24 :][: span.stop - span.start].copy()
        low, high = max(span.start, PLACE), min(span.stop, PLACE + len(query))
        if low < high:
            values[low - span.start : high - span.start] = query[low - PLACE : high - PLACE]
        return values

hits = jm.Index.build(Lazy(), len(query)).search(query)
assert not jax.config.jax_enable_x64
assert (hits.positions.tolist(), hits.complete, hits.dense_fraction) == ([PLACE], True, 0), hits
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
assert int(peak.split()[1]) * 1024 < 1.5e9, peak
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_a_copy_past_2_to_the_31_in_a_lazy_source(optimised_children):
    subprocess.run([sys.executable, "-c", PAST_2_31], check=True)
