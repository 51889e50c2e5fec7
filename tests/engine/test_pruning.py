"""Outlines, the score to beat and bundles of short records change no answer."""

import hypothesis
import hypothesis.strategies as st
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import bases, coloured, dense_hits, hamming_search, pearson, plant

import jaxmatch as jm
from jaxmatch.backend import platforms
from jaxmatch.engine import bundles, pruning
from jaxmatch.metrics.pearson.outline import STEPS, OutlineKernel
from jaxmatch.metrics.pearson.prepared import PreparedSamples

LENGTH = 60_000


def stepped(rng, count):
    levels = rng.standard_normal(count // 150 + 1)
    return np.repeat(levels, 150)[:count] + 0.05 * rng.standard_normal(count)


def spiky(rng, count):
    return coloured(rng, count, 0.995) + 1e4 * (rng.random(count) < 1e-4)


SERIES = {
    "smooth": lambda rng, n: coloured(rng, n, 0.99),
    "random walk": lambda rng, n: coloured(rng, n, 1),
    "stepped": stepped,
    "spiky": spiky,
    "hum": lambda rng, n: coloured(rng, n, 0.98) + 5 * np.sin(np.arange(n) / 40),
    "paused": lambda rng, n: coloured(rng, n, 0.99) * (np.arange(n) % 20_000 < 15_000),
}


@pytest.fixture
def scanned(monkeypatch):
    """The number of windows in each lot of ranges that pruning leaves to be scanned."""
    counts, scan = [], pruning.scan

    def spy(runner, entries, work, *rest):
        counts.append(sum(stop - start for _, ranges in work for _, start, stop in ranges))
        return scan(runner, entries, work, *rest)

    monkeypatch.setattr(pruning, "scan", spy)
    return counts


def with_step(patch, step):
    """Every query gets an outline of this step, however rough it is; or none at all."""
    patch.setattr(PreparedSamples, "_outline_step", lambda *_: step)


@pytest.mark.parametrize("name", SERIES)
def test_an_outline_finds_the_hits_of_a_dense_search_and_scans_little(rng, scanned, name):
    data = SERIES[name](rng, 8 * LENGTH)
    query = SERIES[name](np.random.default_rng(1), 8000)
    query = np.clip(query, -100, 100)
    for start in 0, 123_457, len(data) - 8000:
        plant(data, 3 * query + query.std() * rng.standard_normal(8000), [start])
    hits = jm.find(data, query, min_score=0.93)
    with np.errstate(all="ignore"):
        assert hits.positions.tolist() == dense_hits(data, query, 0.93)
    assert len(hits) >= 3 and hits.complete and hits.dense_fraction < 1
    assert 0 < sum(scanned) < len(data) / 3


@hypothesis.settings(max_examples=60)
@hypothesis.given(
    seed=st.integers(0, 2**32),
    name=st.sampled_from(list(SERIES)),
    step=st.sampled_from(STEPS[:4]),
    form=st.sampled_from(["f8", "f4", "i2", "offset", "tiny", "huge", "complex", "channels"]),
    gaps=st.sampled_from(["none", "in the data", "in the query", "in both"]),
    either_sign=st.booleans(),
)
def test_no_outline_loses_a_match_at_the_threshold(seed, name, step, form, gaps, either_sign):
    rng, size = np.random.default_rng(seed), 1000 + seed % 2000
    columns = 2 if form in ("complex", "channels") else 1
    data = np.column_stack([SERIES[name](rng, LENGTH) for _ in range(columns)])
    place = rng.integers(14_000 - size)
    query = data[place : place + size].copy()
    query += rng.uniform(0, 0.6) * query.std() * SERIES["smooth"](rng, size)[:, None] / 7
    data *= -1 if either_sign and seed % 2 else 1
    if form == "complex":
        data, query = data @ [1, 1j], query @ [1j, -1]
    data = {
        "f4": lambda: np.float32(data),
        "i2": lambda: np.int16(data * 3e4 / np.abs(data).max()),
        "offset": lambda: np.float32(data / data[place : place + size].std() + 3e6),
        "tiny": lambda: np.float32(data * 1e-22),
        "huge": lambda: np.float32(data * 1e30),
    }.get(form, lambda: data)()
    if gaps in ("in the data", "in both") and form != "i2":
        data[place + rng.integers(size) :][: rng.integers(size // 12)] = np.nan
        data[rng.integers(LENGTH, size=20)] = np.nan
    if gaps in ("in the query", "in both"):
        query[rng.integers(size) :][: rng.integers(size // 5)] = np.nan
    wide = data[place : place + size].astype(query.dtype).reshape(size, -1)
    score = abs(np.mean([*map(pearson, wide.T, query.reshape(size, -1).T)]))

    answers = []
    for forced in step, None:
        with pytest.MonkeyPatch.context() as patch:
            with_step(patch, forced)
            options = {"min_score": score - 1e-6, "either_sign": either_sign, "exclusion": 1}
            answers.append(jm.find(data, query, kind="signal", **options))
    assert answers[0].positions.tolist() == answers[1].positions.tolist()
    assert np.abs(answers[0].positions - place).min() < size


@pytest.mark.parametrize("name, exclusion", [("smooth", 1), ("random walk", None), ("hum", 5000)])
def test_the_best_few_are_the_best_of_all_and_take_less_scanning(rng, scanned, name, exclusion):
    data = {key: SERIES[name](rng, 15 * LENGTH) for key in "abc"}
    query = data["b"][5000:7100] + rng.standard_normal(2100)
    for number, record in enumerate(data.values()):
        plant(record, -(query + (1 + number) * rng.standard_normal(2100)), [400_000])
    everything = jm.find(data, query, min_score=0.2, exclusion=exclusion, either_sign=True)
    work_for_all = sum(scanned)
    best = jm.find(data, query, min_score=0.2, exclusion=exclusion, either_sign=True, top_k=3)
    expected = sorted(sorted(everything, key=lambda hit: -abs(hit.score))[:3])
    assert [hit[:2] for hit in best] == [hit[:2] for hit in expected]
    assert sum(scanned) - work_for_all < work_for_all / 2


def test_cells_that_are_rounded_on_a_large_offset_lose_no_match(rng, monkeypatch):
    with_step(monkeypatch, 64)
    data = np.float32(coloured(rng, 4 * LENGTH, 0.995) / 20 + 1.6e7)
    for start in range(1000, 200_000, 40_000):
        hits = jm.find(data, data[start : start + 20_000], min_score=0.999)
        assert hits.positions.tolist() == [start]


def test_outlines_keep_to_the_range_asked_for_and_serve_a_batch(rng):
    query = coloured(rng, 3000, 0.99)
    data = plant(coloured(rng, 4 * LENGTH, 0.99), query, [9999, 20_000, 150_000, 153_001])
    index = jm.Index.build(data, 3000, min_score=0.9)
    queries = [query, query[:2990], data[70_000:72_000], query[::-1]]
    answers = index.search_many(queries, scan=True, within=(10_000, 156_000))
    positions = [hits.positions.tolist() for hits in answers]
    assert positions == [[20_000, 150_000], [20_000, 150_000, 153_001], [70_000], []]


def test_a_device_prunes_as_the_host_does(rng, monkeypatch):
    monkeypatch.setattr(platforms, "CPU", platforms.CPU._replace(numpy_seconds=0))
    data = np.float32(coloured(rng, 2 * LENGTH, 0.995))
    data[[50_100, 90_000]] = np.nan
    left, scan = {}, OutlineKernel.scan

    def spy(runner, *arguments):
        (ranges,) = scan(runner, *arguments)
        left[runner.compiles] = ranges.starts.tolist()
        return [ranges]

    monkeypatch.setattr(OutlineKernel, "scan", staticmethod(spy))
    monkeypatch.setenv(platforms.VARIABLE, "cpu")
    for given in data, jnp.asarray(data):
        index = jm.Index.build(given, 2048, min_score=0.95)
        assert index.search(data[49_000:51_048], scan=True).positions.tolist() == [49_000]
    assert left[True] == left[False] and len(left[True]) < 10


@hypothesis.settings(max_examples=25)
@hypothesis.given(seed=st.integers(0, 2**32), min_score=st.floats(0.5, 0.99))
def test_bundled_records_have_the_peaks_that_each_has_alone(seed, min_score):
    """The records are cut from one smooth series, so a window across a joint often scores best."""
    rng = np.random.default_rng(seed)
    series = coloured(rng, 5000, 1) + 20 * np.sin(np.arange(5000) / rng.uniform(30, 600))
    cuts = np.cumsum(rng.integers(38, 70, 60))
    records = {str(number): part for number, part in enumerate(np.split(series, cuts)[:-1])}
    query = series[1000:1040] + 0.1 * rng.standard_normal(40)
    hits = jm.find(records, query, min_score=min_score)
    expected = [
        (name, position)
        for name, part in records.items()
        if len(part) >= 40
        for position in dense_hits(part, query, min_score)
    ]
    assert [(hit.record, hit.position) for hit in hits] == expected


def test_scores_that_rise_through_every_joint_give_each_record_its_last_window():
    parts = np.split(np.sqrt(np.arange(1.0, 2001)), 40)
    hits = jm.find({str(number): part for number, part in enumerate(parts)}, np.arange(45.0))
    assert hits.positions.tolist() == [5] * 40


@pytest.mark.parametrize("kind", ["symbols", "text", "dna", "signal", "vectors"])
def test_only_the_neighbourhood_of_a_match_is_scanned_record_by_record(rng, monkeypatch, kind):
    make = {
        "symbols": lambda: rng.integers(0, 9, 90),
        "text": lambda: "".join(rng.choice(list("aéβ日x"), 90)),
        "dna": lambda: bases(rng, 90),
        "signal": lambda: rng.standard_normal((90, 2)),
        "vectors": lambda: rng.standard_normal((90, 8)),
    }[kind]
    records = {f"r{number}": make() for number in range(200)}
    alone, scan = set(), pruning.scan

    def spy(runner, entries, work, *rest):
        alone.update(entries[span.number].name for _, ranges in work for span in ranges)
        return scan(runner, entries, work, *rest)

    monkeypatch.setattr(pruning, "scan", spy)
    for name, start in ("r0", 0), ("r77", 13), ("r199", 30):
        alone.clear()
        query = records[name][start : start + 60]
        hits = jm.find(records, query, kind="symbols" if kind == "text" else kind)
        assert [(hit.record, hit.position) for hit in hits] == [(name, start)]
        assert name in alone and len(alone) <= 4


def test_a_match_across_two_records_is_none_and_unlike_types_are_not_mixed(rng):
    whole = rng.integers(0, 4, 6400)
    parts = np.split(whole, 4 * bundles._MIN_RECORDS_PER_BUNDLE)
    records = {str(n): part.astype("u1" if n % 2 else "f8") for n, part in enumerate(parts)}
    assert not len(jm.find(records, whole[190:220], 0.0))
    hits = jm.find(records, whole[310:318], 0.25)
    expected = [
        (str(number), position)
        for number, part in enumerate(parts)
        for position in hamming_search(part, whole[310:318], 2)[0]
    ]
    assert [(hit.record, hit.position) for hit in hits] == expected
