"""Searches of some records or of a range, and the durations that can name it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import QUERY_LENGTH, plant

import jaxmatch as jm
from jaxmatch.index import device_cache
from jaxmatch.units import Amount, clock

M, HOP = QUERY_LENGTH, 2**18 - 2 * QUERY_LENGTH


@pytest.mark.parametrize("options", [{}, {"verify": False}, {"scan": True}])
def test_a_scope_gives_the_whole_answers_hits_that_lie_in_it(rng, build, data, options):
    query = rng.integers(0, 256, M, np.uint8)
    plant(data, query, [0, HOP - 9, 2 * HOP, len(data) - M])
    index = build({"a": data, "b": data, "c": data})
    whole = list(index.search(query, **options))
    assert len(whole) == 12
    ranges = [(None, None), (1, None), (HOP - 9, HOP - 9 + M), (HOP - 8, 2 * HOP + M - 1), (0, M)]
    for records in (None, ["b"], ["c", "a"], []):
        for start, stop in ranges:
            hits = index.search(query, records=records, within=(start, stop), **options)
            assert hits.complete
            assert list(hits) == [
                hit
                for hit in whole
                if (records is None or hit.record in records)
                and (start or 0) <= hit.position <= (stop or len(data)) - M
            ]


def test_a_scope_reads_only_its_own_blocks(rng, build, monkeypatch):
    data = np.frombuffer(rng.bytes(20_000_000), np.uint8)
    index, read, rows = build(data), [], device_cache._padded_sketches
    monkeypatch.setattr(device_cache, "_padded_sketches", lambda *a: read.extend(a[1]) or rows(*a))
    hits = index.search(data[-M:], within=("19.9M", None))
    assert hits.positions.tolist() == [len(data) - M]
    assert 0 < len(read) < len(data) / HOP / 2


def test_durations_count_each_records_own_samples(rng):
    unit = rng.standard_normal(500)
    data = plant(rng.standard_normal(9000), unit, [1000, 1600, 7000])

    def seconds(**options):
        hits = jm.find(data, unit, kind="signal", sample_rate=100, **options)
        return list(zip(hits.seconds.tolist(), hits.end_seconds.tolist(), strict=True))

    assert seconds(within=("15s", "1:15")) == [(16, 21), (70, 75)]
    assert (len(seconds(exclusion="6s")), len(seconds(exclusion="6.01s"))) == (3, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"records": ["z"]}, "no record named 'z'"),
        ({"records": [0]}, "must be names"),
        ({"within": (9, 9)}, "start before"),
        ({"within": 9}, "a pair"),
        ({"within": (-1, 9)}, "at least 0"),
        ({"within": ("1s", None)}, "no sample rate"),
    ],
)
def test_a_bad_scope_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.find({"a": b"haystack"}, b"hay", **options)


@given(st.integers(0, 10**8))
def test_a_clock_time_reads_back(milliseconds):
    assert Amount.parse("time", clock(milliseconds / 1000)).samples(1000) == milliseconds
