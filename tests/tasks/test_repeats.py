"""What occurs more than once: against a brute-force oracle, and against planted answers."""

import json

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.signal
import soundfile
import soxr
from oracles import QUERY_LENGTH, exact_repeats

import jaxmatch as jm
from jaxmatch.cli import searching
from jaxmatch.engine.search import Search
from jaxmatch.tasks.repeats.linking import Linker
from jaxmatch.tasks.repeats.roots import Link, Roots

RATE = 8000


def groups_of(found):
    spans = np.stack([found.positions, found.ends], axis=1)
    return [spans[found.groups == group].tolist() for group in np.unique(found.groups)]


def assert_groups(found, expected, within):
    """Each group's spans, in any order of the groups."""
    ours = sorted(groups_of(found))
    assert [*map(len, ours)] == [*map(len, sorted(expected))], ours
    for group, spans in zip(ours, sorted(expected), strict=True):
        np.testing.assert_allclose(group, spans, atol=within)
    assert found.complete


def letters(rng, count):
    return rng.integers(256, size=count, dtype="u1")


def bases(rng, count):
    return "".join(rng.choice(list("ACGT"), count))


def other_strand(text):
    return text[::-1].translate(str.maketrans("ACGT", "TGCA"))


def sound(rng, seconds):
    count = round(seconds * RATE)
    level = np.repeat(rng.uniform(0.2, 1, count // 800 + 1), 800)[:count]
    return 0.05 * level * scipy.signal.lfilter([1], [1, -0.8], rng.standard_normal(count))


def recurring_words(seed, phrases):
    """Phrases of four random words, each after some unrelated bytes."""
    rng = np.random.default_rng(seed)
    words = [letters(rng, count) for count in rng.integers(600, 900, 4)]
    parts = [
        part
        for phrase in phrases
        for part in (letters(rng, rng.integers(350, 500)), *(words[word] for word in phrase))
    ]
    return np.concatenate(parts)


@hypothesis.settings(max_examples=15)
@hypothesis.given(
    st.integers(0, 2**32),
    st.lists(st.lists(st.integers(0, 3), min_size=1, max_size=2), min_size=2, max_size=6),
    st.sampled_from(["symbols", "signal"]),
)
def test_repeats_agree_with_brute_force(seed, phrases, kind):
    data = recurring_words(seed, phrases)
    # A signal's ends are estimated from its correlation, to within a few dozen samples.
    within = {"symbols": 25, "signal": 50}[kind]
    assert_groups(jm.repeats(data, 560, kind=kind), exact_repeats(data, 560), within)


@pytest.mark.parametrize(
    "seed, phrases",
    [
        (0, [[0], [0, 0]]),  # The 32 samples before these copies correlate at 0.3.
        (63178, [[3], [0], [2], [2], [3, 1]]),  # Here 68 samples do.
        (0, [[1], [0], [0, 2]]),  # And here the 42 after one correlate at 0.56.
    ],
)
def test_chance_agreement_beside_an_exact_copy_is_no_part_of_it(seed, phrases):
    data = recurring_words(seed, phrases)
    assert_groups(jm.repeats(data, 560, kind="signal"), exact_repeats(data, 560), 25)


def test_groups_are_numbered_by_size_and_chosen_by_count_and_record(rng):
    long, short = letters(rng, 5000), letters(rng, 1500)

    def record(*words):
        return np.concatenate([part for word in words for part in (letters(rng, 1000), word)])

    data = {"a": record(short, long, long), "b": record(short, short)}
    found = jm.repeats(data, 1000)
    assert [(row.group, row.record) for row in found] == [
        *zip([0, 0, 1, 1, 1], "aaabb", strict=True)
    ]
    assert isinstance(found, jm.Repeats) and "5 occurrences" in repr(found)
    assert found.scores.tolist() == [1] * 5 and found.seconds is found.strands is None
    for chosen in (jm.repeats(data, 1000, 3), jm.repeats(data, 1000, across=True)):
        assert [(row.group, row.record) for row in chosen] == [(0, "a"), (0, "b"), (0, "b")]


@pytest.mark.smoke
@pytest.mark.parametrize(
    ("kind", "shape", "length", "within"),
    [("signal", (), 3000, 60), ("signal", (3,), 2000, 60), ("vectors", (12,), 100, 8)],
)
def test_noisy_copies_have_their_true_ends(rng, kind, shape, length, within):
    data = rng.standard_normal((20 * length, *shape))
    motif, starts = (
        rng.standard_normal((3 * length // 2, *shape)),
        [7, 9 * length + 3, 37 * length // 2],
    )
    for start in starts:
        data[start : start + len(motif)] = motif + 0.4 * rng.standard_normal(motif.shape)
    expected = [[(start, start + len(motif)) for start in starts]]
    assert_groups(jm.repeats(data, length, kind=kind), expected, within)
    assert len(jm.repeats(data, length, kind=kind, min_score=0.95)) == 0


def test_a_smooth_motif_in_noise_is_found_and_a_random_walk_has_none(rng):
    motif = scipy.signal.resample(rng.standard_normal(150), 6000)
    data = 0.3 * rng.standard_normal(40_000)
    data[5000:11_000] += motif
    data[25_000:31_000] += motif
    assert_groups(jm.repeats(data, 4000), [[(5000, 11_000), (25_000, 31_000)]], 300)
    assert len(jm.repeats(rng.standard_normal(20_000).cumsum(), 4000)) == 0


def test_an_edited_copy_on_the_other_strand_is_one_occurrence(rng):
    gene = bases(rng, 5000)
    edited = other_strand(gene[:3000] + "GATTACA" + gene[3000:4000] + gene[4030:])
    found = jm.repeats(bases(rng, 900) + gene + bases(rng, 8000) + edited, 2000, kind="dna")
    assert_groups(found, [[(900, 5900), (13_900, 18_877)]], 15)
    assert found.strands.tolist() == ["+", "-"]


def test_a_repeat_that_many_cuts_would_leave_too_short_is_kept(rng):
    word = letters(rng, 1500)
    parts = [word, letters(rng, 500), word[:1100], letters(rng, 500), word[400:]]
    found = jm.repeats(np.concatenate(parts), 1000)
    assert_groups(found, [[(0, 1100), (2000, 3100)], [(400, 1500), (3600, 4700)]], 10)


@pytest.mark.parametrize("value", [0, np.nan])
def test_silence_is_no_repeat_and_no_part_of_one(rng, value):
    pause, motif, noise = np.full(5000, value), rng.standard_normal(3000), rng.standard_normal
    data = np.concatenate([pause, motif, pause, noise(900), pause, motif, pause, noise(50)])
    assert_groups(jm.repeats(data, 2000, kind="signal"), [[(5000, 8000), (18_900, 21_900)]], 40)


def test_a_constant_run_of_symbols_is_no_repeat(rng):
    assert len(jm.repeats(bytes(5000) + rng.bytes(3000) + bytes(9000), 1000)) == 0
    assert len(jm.repeats("N" * 5000 + bases(rng, 3000) + "N" * 4000, 1000, kind="dna")) == 0


@pytest.mark.parametrize("period", [2, 171, 700, 2500])
@pytest.mark.parametrize("kind", ["dna", "signal"])
def test_a_loop_is_one_group(rng, kind, period):
    if kind == "dna":
        unit = bases(rng, period) if period > 2 else "AT"
        data = bases(rng, 3000) + (unit * 10_000)[:16_000] + bases(rng, 3000)
    else:
        data = rng.standard_normal(22_000)
        data[3000:19_000] = np.resize(rng.standard_normal(period), 16_000)
    (spans,) = map(np.array, groups_of(jm.repeats(data, 1000, kind=kind)))
    lengths = spans[:, 1] - spans[:, 0]
    assert abs(spans[0, 0] - 3000) < 40 and 18_000 < spans[-1, 1] < 19_040
    assert np.abs(spans[1:, 0] - spans[:-1, 1]).max() < 20 and lengths.min() >= 900
    assert abs(lengths[0] - period * round(lengths[0] / period)) <= 2


def test_two_arrays_of_one_unit_are_one_group(rng):
    unit = bases(rng, 171)
    data = (unit * 40)[:6000] + bases(rng, 3000) + (unit * 90)[77:12_000]
    (spans,) = groups_of(jm.repeats(data, 1000, kind="dna"))
    assert np.diff(spans).sum() > 14_000


@pytest.mark.parametrize("length", [800, 1500])
def test_many_copies_are_each_followed_once(rng, length, monkeypatch):
    word, links, calls = letters(rng, length), Linker.links, []
    data = np.concatenate([part for _ in range(30) for part in (word, letters(rng, 437))])
    monkeypatch.setattr(Linker, "links", lambda *a: calls.append(1) or links(*a))
    assert len(jm.repeats(data, 1000)) == (30 if length > 1000 else 0) and len(calls) <= 30


def test_an_index_answers_from_its_sketch_without_its_removed_records(data, build, monkeypatch):
    word = data[100_000 : 100_000 + 3 * QUERY_LENGTH]
    data[400_001 : 400_001 + len(word)] = word
    index = build({"whole": data, "part": word, "gone": word})
    index.remove("gone")
    propose, passes = Search.propose, []
    monkeypatch.setattr(Search, "propose", lambda *a: passes.append(1) or propose(*a))
    found = index.repeats()
    assert_groups(found, [[(start, start + len(word)) for start in (100_000, 400_001, 0)]], 5)
    assert found.dense_fraction == 0 and len(passes) <= 1 + len(data) // QUERY_LENGTH // 60


def test_an_index_says_when_it_scans_and_needs_its_data(rng, build, tmp_path):
    index = build(np.tile(letters(rng, 3000), 2))
    found = index.repeats(1000)
    assert len(found) == 2 and "scanned" in found.reason and found.complete
    index.save(tmp_path / "index")
    with pytest.raises(ValueError, match="not at hand"):
        jm.Index.load(tmp_path / "index").repeats()


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((), {}, "needs min_length"),
        ((10,), {}, "at least 128"),
        (("2s",), {}, "no sample rate"),
        ((1000, 1), {}, "min_count"),
        ((1000,), {"kind": "symbols", "min_score": 0.5}, "min_score does not apply"),
    ],
)
def test_bad_arguments_are_named(rng, arguments, options, words):
    with pytest.raises(ValueError, match=words):
        jm.repeats(letters(rng, 5000), *arguments, **options)


def test_short_data_has_no_repeats_and_bad_data_is_reported(rng):
    assert len(jm.repeats(b"short", 1000)) == len(jm.repeats(np.zeros(0), 1000)) == 0
    found = jm.repeats(bases(rng, 700) + "!" + bases(rng, 3000), 1000, kind="dna")
    assert not found.complete and "'!'" in found.reason


@pytest.mark.parametrize("kind", ["audio", "spectrogram"])
def test_the_command_finds_an_advert_in_recordings_of_two_rates(rng, command, kind, monkeypatch):
    advert = sound(rng, 7)
    soundfile.write("=a.wav", np.concatenate([sound(rng, 3), advert, sound(rng, 4)]), RATE)
    later = np.concatenate([sound(rng, 9.01), advert / 2, sound(rng, 1)])
    soundfile.write("b.wav", soxr.resample(later, RATE, 11_025), 11_025)
    arguments = "repeats", "=a.wav", "b.wav", "--min-length", "5s", "--kind", kind
    status, out, err = command(*arguments, "--format", "json")
    rows = [(r["group"], r["start_seconds"], r["end_seconds"]) for r in json.loads(out)["hits"]]
    np.testing.assert_allclose(rows, [(0, 3, 10), (0, 9.01, 16.01)], atol=0.2)
    assert (status, err) == (0, "")
    monkeypatch.setattr(searching, "_MIN_ANNOUNCED_SECONDS", 0)
    monkeypatch.setattr(searching, "_TIME_UNITS", [(1e-9, "nanoseconds")])
    _, out, err = command(*arguments, "--format", "bed")
    assert [line.split("\t")[::3] for line in out.splitlines()] == [
        ["'=a.wav", "0"],
        ["b.wav", "0"],
    ]
    assert "will take roughly" in err


def test_the_command_prints_tables_and_a_plot(rng, command, tmp_path):
    gene = bases(rng, 2000)
    (tmp_path / "g.fa").write_text(f">$x^$\n{gene}{bases(rng, 900)}\n>y\n{other_strand(gene)}\n")
    status, out, _ = command("repeats", "g.fa", "--min-length", "1k", "--plot")
    assert status == 0 and (tmp_path / "repeats.png").stat().st_size > 5000
    assert [line.split()[:6] for line in out.splitlines()] == [
        ["group", "record", "start", "end", "score", "strand"],
        ["0", "$x^$", "0", "2000", "1.0000", "+"],
        ["0", "y", "0", "2000", "1.0000", "-"],
    ]
    status, out, err = command("repeats", "g.fa", "--min-length", "3k", "--format", "tsv", "--plot")
    assert status == 1 and out.startswith("group\trecord") and "no repeats" in err


@pytest.mark.parametrize(("arm", "spacer"), [(1000, 120), (1500, 20), (2000, 0)])
def test_a_hairpin_is_two_arms(rng, arm, spacer):
    gene = bases(rng, arm)
    data = bases(rng, 500) + gene + bases(rng, spacer) + other_strand(gene) + bases(rng, 500)
    found, second = jm.repeats(data, 1000, kind="dna"), 500 + arm + spacer
    assert_groups(found, [[(500, 500 + arm), (second, second + arm)]], 15)
    assert found.strands.tolist() == ["+", "-"]


def test_copies_at_even_steps_keep_their_own_ends(rng):
    word = letters(rng, 800)
    data = np.concatenate([part for _ in range(4) for part in (word, letters(rng, 200))])
    assert_groups(jm.repeats(data, 500), [[(at, at + 800) for at in range(0, 4000, 1000)]], 3)
    assert len(jm.repeats(data, 1000)) == 0


def test_a_duplicate_loses_only_slivers_however_its_inner_repeats_cut_it(rng):
    smooth = scipy.signal.butter(4, 0.002, output="sos")
    data = scipy.signal.sosfilt(smooth, rng.standard_normal(24_000))
    covered = np.zeros(len(data), bool)
    for row in jm.repeats({"a": data, "b": data}, 2000):
        covered[row.position : row.end] |= row.record == "b"
    assert np.diff(np.flatnonzero(np.r_[True, covered, True])).max() < 2000


def test_an_exact_copy_scores_one_and_sparse_data_gets_a_reason(rng):
    data = rng.standard_normal(9000)
    data[5000:7000] = data[100:2100]
    assert jm.repeats(data, 1600).scores == pytest.approx([1, 1], abs=0.01)
    assert "silence" in jm.repeats(data * (np.arange(9000) % 900 == 0), 1600).reason


def test_a_file_that_an_index_holds_is_no_copy_of_itself(rng, build, tmp_path):
    (path := tmp_path / "data").write_bytes(rng.bytes(5000))
    assert len(jm.repeats([build(path), path], 1000)) == 0


def test_a_replaced_stretch_parts_two_groups(rng):
    one = rng.standard_normal(9000)
    two = np.concatenate([one[:4000], rng.standard_normal(500), one[4500:]])
    assert_groups(jm.repeats({"a": one, "b": two}, 2000), [[(0, 4000)] * 2, [(4500, 9000)] * 2], 30)


@pytest.mark.parametrize("centre", [500.0, 500.2, 500.5])
def test_the_centre_of_a_hairpin_is_its_own_root(centre):
    roots = Roots(100)
    roots.add(Link(np.array([0.0, 500.0]), np.array([1000.0, 500.0]), 1.0))
    assert roots.root(centre) == pytest.approx(500, abs=1)


def test_links_that_fold_a_sliver_onto_itself_are_joined():
    roots = Roots(100)
    for source, target in [
        ([263.44, 596.21], [596.2, 928.98]),
        ([211.89, 819.7], [1481.69, 873.88]),
        ([425.97, 1025.37], [503.63, 1103.03]),
        ([564.69, 691.36], [944.69, 818.01]),
    ]:
        roots.add(Link(np.array(source), np.array(target), 1.0))
    assert roots.root(1400) < 600 and list(roots.occurrences())
