"""Rows of `align` are true all along, and short pieces find what long ones cannot."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.signal

import jaxmatch as jm
from jaxmatch.api.align import align_all
from jaxmatch.api.keywords import Keywords
from jaxmatch.api.opening_queries import EachRecord
from jaxmatch.metrics.hamming.diagonals import DiagonalComparison
from jaxmatch.tasks.align import probing

RATE = 8000
BASES = np.frombuffer(b"ACGT", np.uint8)


def sound(rng, count):
    level = np.repeat(rng.uniform(0.4, 1, count // 800 + 1), 800)[:count]
    return 0.05 * level * scipy.signal.lfilter([1], [1, -0.8], rng.standard_normal(count))


def other_strand(bases):
    return np.frombuffer(bases[::-1].tobytes().translate(bytes.maketrans(b"ACGT", b"TGCA")), "u1")


# For each kind: its data; a part's length; the manual's tolerances for an unshared stretch and,
# where a row is a line, for that line.
KINDS = {
    "symbols": (lambda rng, n: rng.integers(256, size=n, dtype="u1"), 2000, 300, None),
    "dna": (lambda rng, n: rng.choice(BASES, n), 2000, 300, None),
    "signal": (lambda rng, n: rng.standard_normal(n), 4000, 1.5 * 16_384 / 20, 3),
    "audio": (sound, 3 * RATE, 0.75 * RATE, 6),
    "vectors": (lambda rng, n: rng.standard_normal((n, 16)), 200, 1.5 * 256 / 20, 1.5),
    "spectrogram": (sound, 6 * RATE, 0.75 * RATE, 1.5 * 256),
}
EDITS = st.tuples(st.sampled_from(["splice", "replace", "invert", "drop"]), st.floats(0.01, 1))


def edited(rng, kind, edits):
    """A record and a query; for each sample of that, its place in the record, or -1; its strand."""
    make, part, *_ = KINDS[kind]
    record = make(rng, 9 * part)
    places, strands, start = [np.arange(part)], [np.ones(part)], part
    for edit, share in edits:
        count = int(share * part)
        middle = {
            "splice": np.arange(count) + 8 * part,
            "replace": np.full(count, -1),
            "invert": np.arange(start, start + count)[::-1],
            "drop": np.arange(0),
        }[edit]
        start += count * (edit != "splice")
        places += [middle, np.arange(start, start + part)]
        strands += [np.full(len(middle), -1 if edit == "invert" else 1), np.ones(part)]
        start += part
    places, strands = np.concatenate(places), np.concatenate(strands)
    query = record[places]
    query[places < 0] = make(rng, len(query))[places < 0]
    if kind == "dna":
        query[strands < 0] = other_strand(query[strands < 0])[::-1]
    return record, query, places, strands


def longest_run(flags):
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return np.diff(edges)[::2].max(initial=0)


@pytest.mark.parametrize("kind", KINDS)
@hypothesis.settings(max_examples=6)
@hypothesis.given(seed=st.integers(0, 2**32), edits=st.lists(EDITS, min_size=2, max_size=3))
def test_no_row_spans_what_is_not_shared_and_each_keeps_to_its_line(kind, seed, edits):
    record, query, places, strands = edited(np.random.default_rng(seed), kind, edits)
    _, part, unshared, off_line = KINDS[kind]
    rate = {"sample_rate": RATE} if off_line else {}
    covered = np.zeros(len(query), bool)
    for row in jm.align(record, query, kind=kind, **rate):
        span = np.arange(row.query_start, row.query_end)
        is_true = strands[span] == (-1 if row.strand == "-" else 1)
        if off_line:
            line = RATE * row.offset_seconds + row.speed * span
            is_true &= (places[span] >= 0) & (np.abs(places[span] - line) <= off_line)
        else:
            is_true &= (places[span] >= row.position) & (places[span] < row.end)
            assert np.diff(np.sort(places[span][is_true])).max() <= unshared + 1
        assert longest_run(~is_true) <= unshared, row
        covered[span[is_true]] = True
    assert covered.sum() > 0.85 * part * (len(edits) + 1)


def test_the_ends_of_two_clear_copies_do_not_pass_for_one_faint_copy():
    """With this seed, the unshared rows between the first two copies agree a little by chance."""
    edits = [("replace", 0.999), ("replace", 1.0), ("drop", 1.0)]
    record, query, _, _ = edited(np.random.default_rng(59475), "vectors", edits)
    rows = jm.align(record, query, kind="vectors")
    spans = sorted((row.query_start, row.query_end) for row in rows)
    assert spans == [(0, 200), (399, 599), (799, 999), (999, 1199)]


@pytest.fixture(scope="module")
def show():
    samples = sound(np.random.default_rng(1), 60 * RATE)
    return samples, jm.Index.build(samples, "10s", sample_rate=RATE)


@pytest.mark.parametrize("fault", ["lost packets", "moving microphone"])
def test_a_clip_that_keeps_its_waveform_only_briefly_is_found(show, fault):
    (samples, index), times = show, np.arange(10 * RATE)
    if fault == "lost packets":
        places = times[times % RATE >= RATE // 50]
    else:
        places = times + 15 * np.sin(times * 0.002 / 15)
    fine = scipy.signal.resample_poly(samples[30 * RATE : 41 * RATE], 8, 1)
    found = index.align(np.interp(8 * places, np.arange(len(fine)), fine))
    assert (found.query_ends - found.query_starts).sum() > 9 * RATE
    middles = (found.query_starts + found.query_ends) // 2
    line = found.offset_seconds + found.speeds * middles / RATE
    np.testing.assert_allclose(line, 30 + places[middles] / RATE, atol=1e-3)


def test_a_lull_under_each_recorders_own_noise_does_not_end_a_row(rng):
    scene = sound(rng, 20 * RATE)
    scene[8 * RATE : 9 * RATE] = 0
    one, two = (scene + 0.6 * sound(rng, len(scene)) for _ in "ab")
    assert [row[1:3] for row in jm.align(one, two, sample_rate=RATE)] == [(0, 20 * RATE)]


def test_min_length_finds_a_short_stretch_and_leaves_out_shorter_rows(rng, show):
    samples, index = show
    parts = [samples[5 * RATE :][:RATE], sound(rng, 9 * RATE), samples[40 * RATE :][: 6 * RATE]]
    query = np.concatenate([sound(rng, 12 * RATE), *parts])
    assert index.align(query, min_length="1s").seconds.round().tolist() == [5, 40]
    assert index.align(query, min_length="3s").seconds.round().tolist() == [40]
    with pytest.raises(ValueError, match="min_length"):
        index.align(query, min_length="soon")


@pytest.mark.parametrize("joint", ["\r\n", "\n    ", "\n# "])
def test_a_long_text_is_found_with_something_added_to_each_line(rng, joint):
    letters = list("etaoin shrdlu cmfwyp")
    lines = ["".join(rng.choice(letters, count)) for count in rng.integers(50, 78, 400)]
    text = "\n".join(lines[100:300])
    found = jm.align(joint.join(lines), text)
    assert (found.query_ends - found.query_starts).sum() > 0.98 * len(text)


def test_a_tandem_array_is_not_followed_along_every_shift(rng, monkeypatch):
    array = np.resize(rng.choice(BASES, 171), 30_000)
    array = np.where(rng.random(len(array)) < 0.02, rng.choice(BASES, len(array)), array)
    follow, calls = DiagonalComparison.follow, []
    monkeypatch.setattr(DiagonalComparison, "follow", lambda *a: calls.append(1) or follow(*a))
    (row,) = jm.align(array, array, kind="dna")
    assert row[1:7] == (0, 30_000, 0, 30_000, 1, 0) and len(calls) < 50


def test_the_true_offset_over_a_looped_backing_comes_first(rng):
    song = np.tile(sound(rng, 2 * RATE), 15) + 0.25 * sound(rng, 30 * RATE)
    take = song[11 * RATE :] + sound(rng, 19 * RATE)
    (row,) = jm.align(song[: 25 * RATE], take, sample_rate=RATE, top_k=1)
    assert row.offset_seconds == pytest.approx(11, abs=1e-3)


def test_short_queries_share_a_pass_and_get_the_rows_that_each_would(rng, tmp_path, monkeypatch):
    genome = rng.choice(BASES, 100_000).tobytes().decode()
    reads = [genome[start:][:2000] for start in range(0, 90_000, 9000)]
    path = tmp_path / "reads.fa"
    path.write_text("".join(f">{number}\n{read}\n" for number, read in enumerate(reads)))
    index, find, passes = jm.Index.build(genome, 2000, 0.1, kind="dna"), probing.find_anchors, []
    alone = [[*index.align(read)] for read in reads]
    monkeypatch.setattr(probing, "find_anchors", lambda *a: passes.append(1) or find(*a))
    together = align_all(index, EachRecord([path]), Keywords.from_flags({}))
    assert [[*table] for table in together.tables] == alone
    assert len(passes) == 1 and all(len(rows) == 1 for rows in alone)


def test_a_hint_never_names_an_option_at_its_limit(rng, tmp_path):
    data, other = (rng.standard_normal(2 * count).view(complex) for count in (2000, 256))
    np.save(tmp_path / "other.npy", other)
    query = EachRecord([tmp_path / "other.npy"])
    usual, widest = (
        " ".join(align_all(data, query, Keywords.from_flags({}), None, f).remedy) for f in (0, 0.5)
    )
    assert "--max-frequency-offset" in usual and "--max-frequency-offset" not in widest
    assert "swapped" in widest


@pytest.mark.parametrize(("start", "stop"), [(8000, 10_000), (5600, 7500)])
def test_a_row_ends_where_the_sign_changes(rng, start, stop):
    data = rng.standard_normal(60_000)
    query = data[10_000:30_000].copy()
    query[start:stop] *= -1
    found = jm.align(data, query)
    ends = np.c_[found.query_starts, found.query_ends]
    np.testing.assert_allclose(ends, [[0, start], [stop, 20_000]], atol=100)


@pytest.mark.parametrize("lost", [8, 12, 24])
def test_a_few_lost_samples_are_no_speed(rng, lost):
    data = sound(rng, 20 * RATE)
    query = np.delete(data[2 * RATE : 18 * RATE], np.s_[53_300 : 53_300 + lost])
    found = jm.align(data, query, sample_rate=RATE)
    assert found.positions - found.query_starts - 2 * RATE == pytest.approx([0, lost], abs=2)
    assert np.abs(found.speeds - 1).max() < 2e-5


@pytest.mark.parametrize(("unit", "redrawn"), [(2000, 0.02), (500, 0.01)])
def test_an_exact_part_of_a_tandem_array_comes_first(rng, unit, redrawn):
    array = np.resize(rng.choice(BASES, unit), 40_000)
    array = np.where(rng.random(len(array)) < redrawn, rng.choice(BASES, len(array)), array)
    (row,) = jm.align(array, array[5000:30_000], kind="dna", top_k=1)
    assert (row.position, row.end, row.edits) == (5000, 30_000, 0)


@pytest.mark.parametrize(("kind", "length"), [("dna", 128), ("signal", 512), ("vectors", 32)])
def test_a_stretch_of_just_the_least_min_length_is_found_anywhere(rng, kind, length):
    make = KINDS[kind][0]
    data = make(rng, 5000)
    for start in range(3 * length, 4 * length, length // 4 - 1):
        query = make(rng, 8 * length)
        query[start : start + length] = data[100 : 100 + length]
        (row,) = jm.align(data, query, kind=kind, min_length=length)
        assert row.position - row.query_start == 100 - start


def test_a_stretch_far_shorter_than_an_indexs_pieces_is_found_on_request(rng, show):
    data, index = show
    query = np.r_[sound(rng, RATE), data[80_000:84_000], sound(rng, RATE)]
    (row,) = index.align(query, min_length="0.5s")
    assert (row.position, row.end) == pytest.approx((80_000, 84_000), abs=100)


def test_an_empty_answer_names_min_length(rng, command, tmp_path):
    (tmp_path / "data").write_bytes(rng.bytes(1000))
    status, _, messages = command("align", "data", "data", "--min-length", 5000)
    assert (status, "lower --min-length" in messages) == (1, True)
