"""A watcher gives what `find` gives on the whole stream, in time, however that is cut."""

import itertools
import pickle

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.signal

import jaxmatch as jm
from jaxmatch.engine import scan as scanning
from jaxmatch.tasks.watch.settling import Candidate, settle

RATE = 8000
BASES = np.frombuffer(b"ACGT", np.uint8)


def sound(rng, count):
    level = np.repeat(rng.uniform(0.4, 1, count // 800 + 1), 800)[:count]
    return 0.05 * level * scipy.signal.lfilter([1], [1, -0.8], rng.standard_normal(count))


# Each sort's data, a query's length, and the options.
SORTS = {
    "bytes": (lambda rng, n: rng.integers(256, size=n, dtype="u1"), 9000, {"mismatch_rate": 0.1}),
    "dna": (lambda rng, n: rng.choice(BASES, n), 9000, {"kind": "dna", "mismatch_rate": 0.1}),
    "floats": (lambda rng, n: rng.standard_normal(n), 12_000, {}),
    "iq": (lambda rng, n: rng.standard_normal(2 * n).view(complex), 12_000, {}),
    "channels": (lambda rng, n: rng.standard_normal((n, 2)), 6000, {}),
    "vectors": (lambda rng, n: rng.standard_normal((n, 64)), 200, {"kind": "vectors"}),
    "audio": (sound, 3 * RATE, {"sample_rate": RATE}),
    "spectrogram": (sound, 4 * RATE, {"sample_rate": RATE, "kind": "spectrogram"}),
}


def planted(rng, make, length, count):
    """Queries, and a stream with noisy copies of them at its start, its end and elsewhere."""
    queries = {f"q{n}": make(rng, length + n * length // 16) for n in range(count)}
    names = rng.choice(list(queries), 5)
    parts = [part for name in names for part in (queries[name], make(rng, rng.integers(length)))]
    stream = np.concatenate(parts[:-1])
    other = make(rng, len(stream))
    if stream.dtype == np.uint8:
        return queries, np.where(rng.random(len(stream)) < 0.05, other, stream)
    return queries, stream + 0.3 * other


def by_find(stream, queries, **options):
    rows = [
        (name, *hit[1:7]) for name in queries for hit in jm.find(stream, queries[name], **options)
    ]
    return sorted(rows, key=lambda row: row[2])


def assert_same(rows, expected):
    assert [(*row[:3], *row[4:]) for row in rows] == [(*row[:3], *row[4:]) for row in expected]
    np.testing.assert_allclose([row[3] for row in rows], [row[3] for row in expected], atol=1e-5)


def watched(watcher, stream, cuts, delay):
    rows = []
    for start, stop in itertools.pairwise([0, *sorted(cuts), len(stream)]):
        rows += (new := watcher.feed(stream[start:stop]))
        assert all(start < row.end + delay for row in new)
    rest = watcher.close()
    assert all(len(stream) < row.end + delay for row in rest)
    return rows + rest


@pytest.mark.smoke
@pytest.mark.parametrize("sort", SORTS)
@hypothesis.settings(max_examples=4)
@hypothesis.given(st.integers(0, 2**32), st.sampled_from([1, 40, 300]), st.sampled_from([0.4, 2]))
def test_a_scanning_watcher_agrees_with_find(sort, seed, cuts, delay):
    (make, length, options), rng = SORTS[sort], np.random.default_rng(seed)
    length = length if "sample_rate" in options else length // 10
    queries, stream = planted(rng, make, length, 2)
    watcher = jm.Watcher(queries, int(delay * length), **options)
    rows = watched(watcher, stream, rng.integers(len(stream), size=cuts), delay * length)
    assert_same(rows, by_find(stream, queries, **options))
    assert len(rows) >= 4


@pytest.mark.parametrize("sort", ["dna", "floats", "vectors", "audio"])
def test_a_sketching_watcher_agrees_with_find_and_scans_little(rng, sort, monkeypatch):
    make, length, options = SORTS[sort]
    queries, stream = planted(rng, make, length, 16)
    expected, scan, scanned = by_find(stream, queries, **options), scanning.scan, []
    monkeypatch.setattr(scanning, "scan", lambda *a: scanned.extend(a[2]) or scan(*a))
    watcher = jm.Watcher(queries, **options)
    for cuts in (0, 100):
        copy = pickle.loads(pickle.dumps(watcher))
        assert_same(
            watched(copy, stream, rng.integers(len(stream), size=cuts), 4 * length), expected
        )
    assert len(expected) == 5 and len(scanned) <= 2 * 8


def test_what_the_sketch_cannot_see_is_scanned_for(rng):
    make, length, _ = SORTS["floats"]
    queries, stream = planted(rng, make, length, 16)
    # A periodic query matches at every period, which crowds its bins.
    queries["q0"] = np.sign(np.sin(np.arange(length) / 9))
    stream = np.concatenate([stream, np.sign(np.sin(np.arange(2 * length) / 9)), make(rng, 500)])
    rows = watched(jm.Watcher(queries), stream, [], 10**6)
    assert_same(rows, by_find(stream, queries))
    assert "q0" in {row.query for row in rows}


@hypothesis.given(
    st.lists(st.tuples(st.integers(0, 200), st.integers(1, 5)), unique_by=lambda p: p[0])
)
def test_exclusion_in_steps_keeps_what_it_would_at_once(pairs):
    candidates = [Candidate(0, "", start, start + 80, score, -1) for start, score in sorted(pairs)]
    expected = []
    for one in sorted(candidates, key=lambda one: -one.score):
        expected += [one] * all(abs(one.end - other.end) >= 10 for other in expected)
    given, kept = [], []
    for horizon in (*range(80, 290, 7), np.inf):
        new = [one for one in candidates if one.end <= horizon]
        candidates = candidates[len(new) :]
        now, kept = settle([*kept, *new], 1 / 8, 10, horizon)
        given += now
    assert sorted(given) == sorted(expected) and not kept


def test_its_state_does_not_grow_and_survives_a_pickle_halfway_through_a_copy(rng):
    query = rng.standard_normal(500)
    watcher, sizes, rows = jm.Watcher({"q": query}), [], []
    for _ in range(30):
        rows += watcher.feed(np.append(rng.standard_normal(3000), query[:200]))
        sizes.append(len(saved := pickle.dumps(watcher)))
        watcher = pickle.loads(saved)
        rows += watcher.feed(query[200:])
    assert [row.position for row in rows + watcher.close()] == [*range(3000, 105_000, 3500)]
    assert max(sizes[15:]) < 1.2 * max(sizes[:15])


@pytest.mark.parametrize(
    ("chunk", "words"),
    [
        ("text", "is text"),
        (np.ones((9, 2)), "2 channel"),
        (np.ones(9, complex), "complex"),
        (3, "int"),
    ],
)
def test_a_refused_chunk_changes_nothing(rng, chunk, words):
    query = rng.standard_normal(300)
    watcher = jm.Watcher({"q": query})
    rows = watcher.feed(query[:100]) + watcher.feed([])
    with pytest.raises((ValueError, TypeError), match=words):
        watcher.feed(chunk)
    assert [row.position for row in rows + watcher.feed(query[100:]) + watcher.close()] == [0]
    assert watcher.close() == []
    with pytest.raises(ValueError, match="closed"):
        watcher.feed(query)


def test_an_interrupted_feed_can_be_repeated(rng, monkeypatch):
    query = rng.standard_normal(300)
    watcher, stream = jm.Watcher({"q": query}), np.append(query, rng.standard_normal(2000))
    watcher.feed(stream[:100])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(scanning, "scan", lambda *_: 1 / 0)
        watcher.feed(-stream[100:])
    assert [row.position for row in watcher.feed(stream[100:])] == [0]


def test_the_stream_may_be_of_another_sort_than_the_queries(rng):
    watcher = jm.Watcher({"word": "café"})
    assert [row[1:3] for row in watcher.feed("é café".encode()) + watcher.close()] == [(3, 8)]
    query = rng.standard_normal(300)
    watcher = jm.Watcher({"real": query})
    assert len(watcher.feed(1j * query) + watcher.close()) == 1


@pytest.mark.parametrize(
    ("queries", "options", "words"),
    [
        ({}, {}, "no queries"),
        ([b"abc"], {}, "mapping"),
        ({"flat": np.ones(99)}, {}, "flat: .*constant"),
        ({"none": b""}, {}, "none: .*empty"),
        ({"a": b"abc"}, {"max_delay": "1s"}, "no sample rate"),
        ({"a": b"abc"}, {"max_delay": 0}, "max_delay must be over"),
        ({"a": np.eye(9)[:, :2], "b": np.eye(9)[:, :3]}, {}, "b: .*channel"),
        ({"a": np.arange(99.0)}, {"kind": "audio"}, "sample_rate"),
    ],
)
def test_bad_queries_are_named(queries, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jm.Watcher(queries, **options)
