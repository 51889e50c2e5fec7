"""Sequences of vectors against a slow mean cosine, and sound by its spectrogram."""

import dataclasses
import json
import pickle

import h5py
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import scipy.interpolate
import scipy.signal
import soundfile
import soxr

import jaxmatch as jm
from jaxmatch.core import bins, vectors
from jaxmatch.core.decimation import decimation
from jaxmatch.core.plan import flat_plan
from jaxmatch.core.planner import with_screening_stage
from jaxmatch.frontends import spectrogram_frames as spectrogram

M, WIDTH, RATE = 200, 32, 8000


def embeddings(rng, count, width=WIDTH):
    white = rng.standard_normal((count, width))
    return scipy.signal.lfilter([0.6], [1, -0.8], white, axis=0).astype("f4")


def units(rows):
    with np.errstate(all="ignore"):
        rows = rows.astype(float)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def at_cosine(rng, rows, cosine):
    rows, other = units(rows), embeddings(rng, *rows.shape)
    other = units(other - rows * (rows * other).sum(axis=1, keepdims=True))
    return cosine * rows + (1 - cosine**2) ** 0.5 * other


def slow_matches(data, query, min_score):
    """Each local maximum that reaches the threshold, with its score, a window at a time."""
    data, query = units(data), units(query)
    size, scores, evidence = np.isfinite(query).all(axis=1).sum(), [], [0]
    for start in range(len(data) - len(query) + 1):
        cosines = (data[start : start + len(query)] * query).sum(axis=1)
        cosines = cosines[np.isfinite(cosines)]
        scores.append(cosines.sum() / max(len(cosines), 1))
        evidence.append(cosines.sum() / max(len(cosines), 0.9 * size) * (len(cosines) >= size / 4))
    triples = zip(evidence, evidence[1:], [*evidence[2:], 0], strict=False)
    return {n: scores[n] for n, (a, b, c) in enumerate(triples) if a < b >= max(c, min_score)}


def assert_hits(hits, expected):
    assert hits.complete and hits.positions.tolist() == list(expected)
    assert hits.scores == pytest.approx(list(expected.values()), abs=1e-5)


@pytest.fixture(scope="module")
def film():
    """Two blocks of rows that share a mean, and their index."""
    rng = np.random.default_rng(1)
    rows = embeddings(rng, 12_007) + 0.4 * rng.standard_normal(WIDTH).astype("f4")
    rows[5000:5010], rows[5010:5015, 3] = 0, np.nan
    return rows, jm.Index.build(rows, M, kind="vectors")


@pytest.mark.smoke
@hypothesis.settings(max_examples=25)
@hypothesis.given(st.integers(0, 2**32), st.integers(2, 9), st.integers(4, 60), st.floats(0, 0.3))
def test_a_scan_gives_the_slow_mean_cosines(seed, width, length, gaps):
    rng = np.random.default_rng(seed)
    data = embeddings(rng, 400, width) * 10.0 ** rng.integers(-60, 60, (400, 1))
    query = units(data[rng.integers(400 - length) :][:length]) + 0.1 * embeddings(
        rng, length, width
    )
    data[rng.random(400) < gaps], query[1:][rng.random(length - 1) < gaps] = 0, np.nan
    hits = jm.find(data, query, kind="vectors", min_score=0.6, exclusion=0)
    assert_hits(hits, slow_matches(data, query, 0.6))


@pytest.mark.parametrize("length", [M, 2 * M + 3])
def test_the_sketch_finds_copies_just_above_the_threshold(rng, film, length):
    rows, index = film
    assert decimation(index.plan) > 1
    starts = [0, 6000, *rng.integers(6000, 11_000, 12), len(rows) - length]
    queries = [at_cosine(rng, rows[start : start + length], 0.701) for start in starts]
    for start, hits in zip(starts, map(index.search, queries), strict=True):
        assert_hits(hits, {start: 0.701})
        assert hits.dense_fraction == 0
    assert len(index.search(at_cosine(rng, rows[:length], 0.699))) == 0


def test_gaps_wildcards_signs_and_estimates(rng, film):
    rows, index = film
    query, mask = at_cosine(rng, np.nan_to_num(rows[4900:5100]) + 1e-9, 0.8), np.arange(M) % 9 == 0
    expected = slow_matches(rows[4800:5200], np.where(mask[:, None], np.nan, query), 0.7)
    assert_hits(index.search(query, mask=mask), {4900: expected[100]})
    assert len(index.search(-rows[:M])) == 0
    assert_hits(index.search(-rows[:M], either_sign=True), {0: -1})
    (hit,) = index.search(at_cosine(rng, rows[700:900], 0.85), verify=False)
    assert (hit.position, hit.score) == (700, pytest.approx(0.85, abs=0.12))


def test_rows_on_a_device_give_the_same_hits(monkeypatch, film):
    rows, _ = film
    monkeypatch.setenv("JAXMATCH_PLATFORM", "accelerator")
    index = jm.Index.build(jnp.asarray(rows[:3000]), M, kind="vectors")
    for scan in (False, True):
        assert_hits(index.search(jnp.asarray(rows[2790:3000]), scan=scan), {2790: 1})


def test_locate_gives_the_hits_of_search_and_their_gradients(rng, film):
    rows, index = film
    frozen, query = index.freeze(), at_cosine(rng, rows[9000:9200], 0.75).astype("f4")

    def best(data, y):
        found = jm.locate(dataclasses.replace(frozen, data=data), y, max_matches=2)
        return found.scores[0], found

    (of_data, of_query), found = jax.jit(jax.grad(best, (0, 1), has_aux=True))(frozen.data, query)
    assert (found.positions.tolist(), int(found.status)) == ([9000, -1], jm.Status.OK)
    assert found.scores[0] == pytest.approx(0.75, abs=1e-5)
    assert np.allclose(of_query, (units(rows[9000:9200]) - 0.75 * query) / M, atol=1e-6)
    assert np.flatnonzero(np.any(of_data, axis=1)).tolist() == list(range(9000, 9200))


def test_the_core_counts_rows(rng):
    x, plan = rng.standard_normal((3000, 6), np.float32), jm.make_plan(3000, 300, channels=6)
    assert jm.Plan.from_json(plan.to_json()) == plan
    assert all(np.gcd(size, 6) == 1 for size in plan.stage_lengths)
    parts = (jm.sketch(plan, x[at : at + 1500], offset=at) for at in (0, 1500))
    s, y = jax.tree.map(jnp.add, *parts), x[2700:]
    found = jm.match(plan, s, y)
    assert (found.positions[found.valid].tolist(), int(found.status)) == ([2700], jm.Status.OK)
    assert jm.score_at(plan, s, y, np.array([2700, 9])) == pytest.approx([1, 0], abs=0.3)
    assert np.sinh(-jm.retrieval_loss(plan, s, y, 2700)) > 9
    with pytest.raises(ValueError, match=r"shape \(rows, 6\)"):
        jm.match(plan, s, y[:, :5])


def test_decimated_bins_are_the_aliased_dense_correlation_at_whole_rows(rng):
    plan = flat_plan(with_screening_stage(jm.make_plan(12_000, 80, channels=4), 0, 4))
    x, y = rng.standard_normal(plan.length, np.float32), rng.standard_normal(320, np.float32)
    multipliers = np.conj(jm.sketch(plan, y).coefficients)
    found = jax.jit(bins.make_bins)(plan, jm.sketch(plan, x), multipliers)
    assert found.unit == 4
    shifts, size = np.arange(1 - len(y), len(x)), plan.stage_lengths[0]
    expected = np.bincount(shifts % size, np.correlate(x, y, "full"))[::4]
    assert np.allclose(found.values[0, 0], expected, atol=0.01)


@pytest.mark.smoke
@pytest.mark.parametrize("speed", [1, 1.03])
def test_part_of_a_clip_is_aligned_from_the_sketch_and_by_a_scan(rng, film, speed):
    rows, index = film
    copy = scipy.interpolate.interp1d(np.arange(len(rows)), rows, axis=0)(
        7000 + speed * np.arange(600)
    )
    query = np.concatenate([embeddings(rng, 300), at_cosine(rng, copy, 0.8)])
    for found in (
        index.align(query, 0.03),
        jm.align(rows, query, kind="vectors", max_speed_change=0.03),
    ):
        (row,) = found
        assert row[1:5] == pytest.approx((7000, 7000 + 600 * speed, 300, 900), abs=8)
        assert (row.speed, row.score) == pytest.approx((speed, 0.8), abs=0.02) and not found.reason
    assert len(index.align(embeddings(rng, 600) + rows[:5000].mean(axis=0))) == 0


def test_an_index_of_vectors_takes_every_change(tmp_path, film):
    rows, index = film
    grown, extra = jm.Index.merge([index]), rows[:5000][::-1]
    grown.add(extra, "more")
    grown.save(tmp_path / "index")
    loaded = pickle.loads(pickle.dumps(jm.Index.load(tmp_path / "index", [rows, extra])))
    assert [hit[:2] for hit in loaded.search(extra[-M:])] == [("more", 4800)]
    with pytest.raises(ValueError, match="as many channels"):
        grown.add(rows[:, :8])


def write_npy(path, rows):
    np.save(path, np.asfortranarray(rows) if len(rows) % 2 else rows)


def write_hdf5(path, rows):
    with h5py.File(path, "w") as file:
        file["embeddings"], file["loudness"] = rows, rows[:, 0]


def write_lists(path, rows):
    lists = [None if np.isnan(row).any() else row for row in rows]
    pyarrow.parquet.write_table(pyarrow.table({"loudness": rows[:, 0], "embedding": lists}), path)


def write_columns(path, rows):
    columns = {"frame": np.arange(len(rows))} | {f"e{n}": x for n, x in enumerate(rows.T)}
    pyarrow.parquet.write_table(pyarrow.table(columns), path)


WRITERS = [
    (".npy", write_npy),
    (".h5", write_hdf5),
    (".parquet", write_lists),
    (".parquet", write_columns),
]


@pytest.mark.parametrize(("suffix", "write"), WRITERS)
def test_files_give_rows_along_their_first_axis(rng, command, suffix, write):
    rows = embeddings(rng, 301, 100)
    rows[205] = np.nan
    write(f"film{suffix}", rows)
    write(f"clip{suffix}", rows[200:240])
    arguments = f"clip{suffix}", f"film{suffix}", "--kind", "vectors", "--format", "json"
    for verb in ("find", "align"):
        (hit,) = json.loads(command(verb, *arguments, "--plot", "plot.png")[1])["hits"]
        assert (hit["start"], hit["end"], hit["score"]) == (200, 240, pytest.approx(1))


def test_lists_of_unequal_length_are_refused(command):
    pyarrow.parquet.write_table(pyarrow.table({"e": [[1.0, 2.0], [1.0, 2.0, 3.0]]}), "a.parquet")
    status, _, messages = command("find", "a.parquet", "a.parquet", "--kind", "vectors")
    assert status == 2 and "one length" in messages


@pytest.mark.parametrize("flags", [(), ("--column", "embedding")])
def test_a_column_of_tokens_beside_the_vectors_is_passed_over(rng, command, flags):
    rows = embeddings(rng, 301, 100)
    for name, part in (("film", rows), ("clip", rows[200:240])):
        tokens = [[7] * (1 + number % 3) for number in range(len(part))]
        table = pyarrow.table({"tokens": tokens, "embedding": part.tolist()})
        pyarrow.parquet.write_table(table, f"{name}.parquet")
    arguments = "clip.parquet", "film.parquet", "--kind", "vectors", "--format", "json", *flags
    assert [hit["start"] for hit in json.loads(command("find", *arguments)[1])["hits"]] == [200]


@pytest.mark.parametrize("verb", [jm.find, jm.align])
@pytest.mark.parametrize(
    ("query", "message"),
    [
        (np.ones((50, 7)), "rows have 7 numbers, and the data's have 8"),
        (np.ones(50), r"shape \(rows, d\)"),
        (np.zeros((50, 8)), "every row of the query is a gap"),
        (np.ones((50, 8), complex), "complex"),
    ],
)
def test_a_query_that_does_not_suit_the_rows_is_refused(rng, verb, query, message):
    with pytest.raises((ValueError, TypeError), match=message):
        verb(embeddings(rng, 100, 8), query, kind="vectors")


def test_vectors_are_never_guessed(rng):
    with pytest.raises(ValueError, match='kind="vectors"'):
        jm.Index.build(embeddings(rng, 500, 100), 50)


def melody(pitches, seconds_a_note):
    """Notes with overtones. Two takes at other tempos share their spectrogram, and no waveform."""
    hertz = np.repeat(pitches, round(seconds_a_note * RATE))
    return sum(np.sin(2 * np.pi * np.cumsum(n * hertz) / RATE) / n for n in range(1, 10)) / 10


@pytest.fixture(scope="module")
def song():
    pitches = np.random.default_rng(2).uniform(150, 380, 800)
    samples = melody(pitches, 0.1).astype("f4")
    return pitches, samples, jm.Index.build(samples, "10s", kind="spectrogram", sample_rate=RATE)


def test_features_are_the_same_in_jax_and_ignore_level_and_silence(song):
    samples = song[1][: 40 * spectrogram.HOP + 2 * spectrogram.MARGIN].copy()
    samples[4000:8000] = 0
    rows = spectrogram.features(None, samples)
    assert np.allclose(jax.jit(spectrogram.features)(None, samples), rows, atol=1e-3)
    assert np.allclose(spectrogram.features(None, samples * 1e-20), rows, atol=1e-3)
    assert rows.shape == (40, spectrogram.BANDS) and not rows[14:22].any() and rows[:10].all()


@pytest.mark.smoke
@pytest.mark.parametrize("start", [-4000, 300_123, 563_000])
def test_a_clip_at_another_rate_is_found_to_a_frame(rng, song, start):
    _, samples, index = song
    clip = np.pad(samples, 8000)[start + 8000 :][:80_000] + 1e-3 * rng.standard_normal(80_000)
    query = soxr.resample(clip, RATE, 11_025)
    hits = index.search(query, sample_rate=11_025)
    assert hits.positions == pytest.approx([start], abs=140) and hits.dense_fraction == 0
    assert (hits.ends - hits.positions).tolist() == [80_000]
    scanned = index.search(query, sample_rate=11_025, scan=True)
    assert_hits(scanned, dict(zip(hits.positions, hits.scores, strict=True)))


def test_another_tempo_is_aligned_by_its_spectrogram(rng, song):
    pitches, samples, index = song
    query = melody(pitches[400:500], 0.096)
    alone = jm.align(samples, query, sample_rate=RATE, max_speed_change=0.05)
    for (row,) in (index.align(query), alone):
        assert (row.offset_seconds, row.speed) == pytest.approx((40, 1 / 0.96), abs=0.02)
        assert row.query_end - row.query_start > 0.95 * len(query)
    assert "spectrogram" in alone.reason
    assert len(index.align(melody(rng.uniform(150, 380, 100), 0.1))) == 0


def test_an_empty_align_on_an_audio_index_names_the_spectrogram(rng, command):
    for name, seconds in (("show", 3), ("clip", 1)):
        soundfile.write(f"{name}.wav", rng.standard_normal(seconds * RATE) / 8, RATE)
    command("index", "show.wav", "-o", "index", "--query-length", "1s")
    status, _, messages = command("align", "clip.wav", "index", "--scan", "--max-speed-change", "0")
    assert status == 1 and "--kind spectrogram" in messages


def test_what_has_no_spectrogram_is_refused(song):
    with pytest.raises(ValueError, match="silent"):
        song[2].search(np.zeros(80_000))
    with pytest.raises(ValueError, match="not of spectrogram"):
        song[2].freeze()


def shots(rng, count, length, noise):
    """Frames that are each held for about `length` rows."""
    lengths = rng.integers(length // 2, 3 * length // 2, count) if noise else length
    rows = np.repeat(rng.standard_normal((count, WIDTH)), lengths, axis=0)[:count]
    return rows + noise * rng.standard_normal(rows.shape)


@pytest.mark.parametrize(("length", "noise"), [(5, 0), (20, 0), (30, 0.1)])
def test_cuts_that_line_up_by_chance_give_no_row(rng, length, noise):
    data = shots(rng, 4000, length, noise)
    for start in (500, 1700, 3100):
        query = shots(rng, 600, length, noise)
        assert len(jm.align(data, query[:300], kind="vectors")) == 0
        query[150:450] = data[start:][:300]
        (row,) = jm.align(data, query, kind="vectors")
        assert row.position - row.query_start == start - 150
        assert row[3:5] == pytest.approx((150, 450), abs=length)


def test_a_repeat_of_a_few_shots_has_its_true_ends(rng):
    for _ in range(4):
        data = shots(rng, 4000, 40, 0.05)
        data[3000:3300] = data[1000:1300]
        found = jm.repeats(data, 200, kind="vectors")
        assert [*found.positions, *found.ends] == pytest.approx([1000, 3000, 1300, 3300], abs=8)


def test_rows_near_the_limit_of_single_precision_keep_their_direction(rng):
    rows = rng.uniform(-3e38, 3e38, (4, WIDTH)).astype("f4")
    np.testing.assert_allclose(jax.jit(vectors.unit_rows)(rows), units(rows), atol=1e-6)


@pytest.mark.parametrize("kind", ["audio", "spectrogram"])
def test_sound_is_found_under_an_offset_and_beside_a_missing_channel(song, kind):
    song, start = song[1][: 20 * RATE], 8 * spectrogram.HOP * 20
    clip, missing = song[start:][: 5 * RATE], np.full(len(song), np.nan)
    for data in (song.astype(float) + 1e5, np.c_[song, missing], np.c_[missing, song]):
        hits = jm.find(data, clip, kind=kind, sample_rate=RATE)
        assert (hits.positions.tolist(), hits.scores[0] > 0.95) == ([start], True)
    assert jm.align(data, clip, kind=kind, sample_rate=RATE).positions.round(-3) == round(start, -3)


@pytest.mark.parametrize("hertz", [0, 50, 60, 120, 440])
def test_a_steady_hum_is_a_gap_and_no_query(song, hertz):
    hum = np.cos(2 * np.pi * hertz / RATE * np.arange(3 * RATE))
    assert not spectrogram.features(None, hum).any()
    with pytest.raises(ValueError, match="silent, steady"):
        song[2].search(hum)


def test_a_query_of_the_wrong_shape_among_many_is_named(film):
    with pytest.raises(ValueError, match="query 1: as vectors"):
        film[1].search_many([film[0][:M], film[0][0]])
