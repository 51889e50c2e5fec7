"""Ordinary set-ups and natural slips. Each must work, or say what is wrong."""

import json
import pickle
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import QUERY_LENGTH

import jaxmatch as jm
from jaxmatch.backend import devices
from jaxmatch.data import sources

PLAN = jm.make_plan(4000, 1000)

PRELUDE = """
import atexit, json, os, pathlib, signal, sys, threading
import numpy as np
data = np.random.default_rng(0).integers(0, 256, 600_011, np.uint8)
outcomes = {}

def note(name, call):
    try:
        outcomes[name] = call()
    except Exception as error:
        outcomes[name] = f"{type(error).__name__}: {error}"

def in_child(name, call):
    if not os.fork():
        signal.alarm(60)
        outcomes.clear()
        note(name, call)
        print(json.dumps(outcomes), flush=True)
        os._exit(0)
    os.wait()

def build():
    import jaxmatch as jm
    return jm.Index.build(data, 4096, 0.1)

def search(index, **options):
    return index.search(data[7:5007], **options).positions.tolist()
"""

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")


def outcomes_of(script, *arguments):
    """Run a script after PRELUDE, and gather what all its processes noted."""
    command = [sys.executable, "-c", PRELUDE + script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return {name: v for line in done.stdout.splitlines() for name, v in json.loads(line).items()}


@needs_linux
def test_forked_workers_and_late_threads_answer_or_name_spawn(tmp_path):
    script = """
def at_exit():
    note("exit handler", lambda: search(index))
    note("decoded file at exit", lambda: table.search(numbers[9:2009]).positions.tolist())
    print(json.dumps(outcomes))

def after_main_thread():
    threading.main_thread().join()
    note("late thread", lambda: search(build()))

atexit.register(at_exit)  # It runs after JAX's own handler, which is registered later.
import jax
in_child("starter", lambda: jax.devices() and in_child("imported after the fork", build))
import jaxmatch as jm
from jaxmatch.readers import spool
in_child("before JAX", lambda: int(jm.correlate(data[:100], data[7:17]).argmax()))

index, numbers, path = build(), data[:5000], pathlib.Path(sys.argv[1])
search(index)
np.savetxt(path, numbers, "%d", header="value", comments="")
table = jm.Index.from_files(path, 4096, 0.1, column="value")
in_child("search", lambda: search(index))
in_child("build", build)
in_child("align", lambda: index.align(data[:20_000]))
in_child("freeze", index.freeze)
in_child("core", lambda: jm.correlate(data[:100], data[:10]))
in_child("scan", lambda: search(index, scan=True))
with spool.borrow_spool():  # As if another thread were decoding a file at the time of the fork.
    in_child("file", lambda: jm.find(path, numbers[9:2009], column=1).positions.tolist())
threading.Thread(target=after_main_thread).start()
"""
    outcomes = outcomes_of(script, tmp_path / "numbers.csv")
    for name in ("search", "build", "align", "freeze", "core", "imported after the fork"):
        assert "spawn" in outcomes.pop(name)
    assert outcomes == {
        "starter": None,
        "before JAX": 7,
        "scan": [7],
        "file": [9],
        "late thread": [7],
        "exit handler": [7],
        "decoded file at exit": [9],
    }


@pytest.mark.parametrize(
    ("kind", "dtype", "shape"),
    [("signal", ">f4", (6000,)), ("signal", ">i2", (6000,)), ("vectors", ">f4", (900, 4))],
)
def test_an_accelerator_scans_big_endian_samples(rng, monkeypatch, kind, dtype, shape):
    monkeypatch.setenv("JAXMATCH_PLATFORM", "accelerator")
    monkeypatch.setattr(devices, "_MIN_SECONDS_TO_SEND", 0)
    data = rng.integers(-999, 999, shape).astype(dtype)
    assert jm.find(data, data[123:379], kind=kind, scan=True).positions.tolist() == [123]


def test_the_core_takes_big_endian_samples(rng):
    x = rng.standard_normal(PLAN.length, "f4")
    np.testing.assert_array_equal(jm.sketch(PLAN, x.astype(">f4"))[0], jm.sketch(PLAN, x)[0])


def test_a_deleted_array_is_named_as_the_cause(build, data, monkeypatch, tmp_path):
    monkeypatch.setattr(sources, "_host_view", lambda _: None)  # As on an accelerator.
    array, query = jnp.array(data), data[9:][:QUERY_LENGTH]
    index = build(array)
    frozen = index.freeze()
    array.delete()
    for call in (
        lambda: index.search(query),
        lambda: index.search_many([query, query]),
        lambda: index.save(tmp_path / "index"),
        index.freeze,
        lambda: jm.locate(frozen, query),
        lambda: jm.find(array, query),
        lambda: jm.find(data, array),
    ):
        with pytest.raises(jm.InputError, match=r"donated.*array\.copy\(\)") as raised:
            call()
        assert isinstance(raised.value, RuntimeError)
    assert index.search(query, verify=False).positions.tolist() == [9]


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
@pytest.mark.parametrize("first_filled", [None, 1100])
def test_only_a_wholly_empty_column_is_left_out_of_vectors(rng, tmp_path, form, first_filled):
    pandas = pytest.importorskip("pandas")
    rows = rng.standard_normal((1300, 5)).round(4)
    rows[:first_filled, 0] = np.nan
    data = table = pandas.DataFrame(rows, columns=list("vwxyz"))
    if form != "frame":
        data = tmp_path / f"rows.{form}"
        getattr(table, f"to_{form}")(data, index=False)
    query = rows[1200:1250] if first_filled else rows[1200:1250, 1:]
    assert jm.find(data, query, kind="vectors").positions.tolist() == [1200]


def test_an_obspy_stream_of_one_channel_is_a_query(rng):
    obspy = pytest.importorskip("obspy")
    header = {"channel": "BHZ", "sampling_rate": 20}
    day = obspy.Stream([obspy.Trace(rng.standard_normal(8000), header)])
    start = day[0].stats.starttime
    with_gap = day.slice(start + 100, start + 120) + day.slice(start + 121, start + 150)
    assert jm.find(day, with_gap).positions.tolist() == [2000]
    assert jm.find({"day": day}, with_gap).seconds.tolist() == [100]
    watcher = jm.Watcher({"event": with_gap})
    assert [hit.seconds for hit in watcher.feed(day) + watcher.close()] == [100]
    two = day + obspy.Trace(np.ones(50), header | {"channel": "BHN"})
    with pytest.raises(jm.InputError, match=r"2 channels.*stream\.select"):
        jm.find(day, two)


def test_text_and_token_ids_are_not_compared_in_silence(rng, tmp_path):
    text, tokens = "the quick brown fox " * 50, rng.integers(0, 50_000, 5000).astype("u2")
    np.save(tmp_path / "tokens.npy", tokens)
    for data, query in (
        (tokens, text[:100]),
        (tokens, text[:100].encode()),
        (tokens.astype("i8") % 65, text[:100]),
        (tmp_path / "tokens.npy", text[:100]),
        (text, tokens[:100]),
        (text.encode(), tokens[:100].tolist()),
    ):
        with pytest.warns(jm.JaxmatchWarning, match="token ids"):
            jm.find(data, query)


def test_characters_held_as_wide_integers_are_text():
    text = "a line of text\nand then another"
    points = np.array([*map(ord, text)])
    with warnings.catch_warnings(action="error"):
        assert jm.find(points, "then").positions.tolist() == [19]
        assert jm.find(text, points[19:23]).positions.tolist() == [19]


def test_sketches_add(rng):
    a, b = rng.standard_normal((2, PLAN.length), "f4")
    first, second = jm.sketch(PLAN, a), jm.sketch(PLAN, b)
    for total in (first + second, sum([first, second]), jax.jit(lambda s: s + second)(first)):
        assert isinstance(total, jm.Sketch)
        np.testing.assert_allclose(total.coefficients, jm.sketch(PLAN, a + b)[0], atol=1e-2)
    assert len(first + (1,)) == len((1,) + first) == 2  # noqa: RUF005
    with pytest.raises(jm.InputError, match="one plan"):
        first + jm.Sketch(np.zeros(3, "c8"))


def test_a_label_outside_the_block_is_not_taken_in_silence(rng):
    x = rng.standard_normal(PLAN.length, "f4")
    s, y = jm.sketch(PLAN, x), x[700:1700]
    for function in (jm.retrieval_loss, jm.score_at):
        for label in (PLAN.length, [700, 10**7], np.int64(2**32 + 700), jnp.array([10**7])):
            with pytest.raises(jm.InputError, match="beyond the block, which has 4,000 samples"):
                function(PLAN, s, y, label)
        traced = jax.vmap(function, (None, None, None, 0))(PLAN, s, y, np.array([700, 4000, -1]))
        assert np.isnan(traced).tolist() == [False, True, False]
    with pytest.warns(jm.JaxmatchWarning, match="negative"):
        jax.eval_shape(lambda: jm.retrieval_loss(PLAN, s, y, -3300))


@pytest.mark.parametrize("items", [[np.arange(90), np.arange(80)], ["abc", "de"], [b"abc", b"de"]])
def test_a_list_of_records_or_queries_is_told_what_to_be(items):
    for call in (lambda: jm.find(items, [1, 2]), lambda: jm.find("text", items)):
        with pytest.raises((jm.InputError, TypeError), match=r"dict.*search_many"):
            call()


def test_calling_the_class_names_the_ways_to_make_an_index(build, data):
    for call in (
        lambda: jm.Index(data, 1000),
        lambda: jm.Index("saved.index"),
        lambda: jm.Index(data=data, query_length=1000),
    ):
        with pytest.raises(TypeError, match=r"Index\.build.*Index\.load"):
            call()
    assert isinstance(pickle.loads(pickle.dumps(build(data))), jm.Index)


def test_a_misspelt_option_is_answered_with_the_nearest(build, data):
    index = build(data)
    for function, arguments, wrong, right in (
        (jm.find, ("abc", "a"), "minscore", "min_score"),
        (jm.find, ("abc", "a"), "samplegain", "sample_gain"),
        (jm.align, ("abc", "a"), "max_speed", "max_speed_change"),
        (jm.repeats, ("abc",), "min_len", "min_length"),
        (jm.Index.build, ("abc",), "querylength", "query_length"),
        (jm.Index.from_files, ("abc", 10), "columns", "column"),
        (jm.Index.load, ("abc",), "date", "data"),
        (index.add, ("abc",), "names", "name"),
        (index.search, ("abc",), "topk", "top_k"),
        (index.search_many, (["abc"],), "mask", "masks"),
        (index.align, ("abc",), "verfy", "verify"),
        (index.save, ("abc",), "overwite", "overwrite"),
        (jm.make_plan, (100, 10), "mismatch", "mismatch_rate"),
        (jm.sketch, (PLAN, data), "ofset", "offset"),
        (jm.locate, (None, data), "max_match", "max_matches"),
    ):
        with pytest.raises(TypeError, match=f"'{wrong}'.*did you mean '{right}'"):
            function(*arguments, **{wrong: 1})
    with pytest.raises(TypeError, match="it takes path, overwrite"):
        index.save("abc", zzz=1)


def test_a_misspelt_choice_is_answered_with_the_nearest():
    for call, right in (
        (lambda: jm.find("abc", "a", kind="DNA"), "dna"),
        (lambda: jm.Watcher({"a": "abc"}, kind="symbol"), "symbols"),
        (lambda: jm.make_plan(1000, 100, geometry="papre"), "paper"),
        (lambda: jm.find({"monday": "abc"}, "a", records="munday"), "monday"),
    ):
        with pytest.raises(jm.InputError, match=f"did you mean '{right}'"):
            call()


def test_a_path_that_is_not_an_index_is_told_what_is(build, data, tmp_path):
    folder = tmp_path / "shows.index"
    build(data).save(folder)
    (tmp_path / "data.bin").write_bytes(b"abc")
    with pytest.raises(jm.InputError, match="but a file: an index is a folder"):
        jm.Index.load(tmp_path / "data.bin")
    with pytest.raises(jm.InputError, match="give the folder that holds it"):
        jm.Index.load(folder / "jaxmatch.json")
    with pytest.raises(FileNotFoundError, match=r"did you mean .*shows\.index"):
        jm.Index.load(tmp_path / "show.index")


@pytest.mark.parametrize(
    ("shape", "length", "options"),
    [((16_000, 16), 250, {"kind": "vectors"}), ((1_400_000,), "4s", {"sample_rate": 48_000})],
)
def test_half_the_gain_that_an_index_shows_gives_a_larger_sketch(rng, shape, length, options):
    data = rng.standard_normal(shape, "f4")
    index = jm.Index.build(data, length, **options)
    larger = jm.Index.build(data, length, sample_gain=index.sample_gain / 2, **options)
    assert 1.8 < larger.nbytes / index.nbytes < 4


def test_a_watcher_names_a_misspelt_option_and_text_sought_among_token_ids(rng):
    with pytest.raises(TypeError, match="did you mean 'max_delay'"):
        jm.Watcher({"alarm": "out of memory"}, maxdelay=5)
    with pytest.warns(jm.JaxmatchWarning, match="alarm: .* same tokenizer"):
        jm.Watcher({"alarm": "out of memory"}).feed(rng.integers(0, 50_000, 1000))
