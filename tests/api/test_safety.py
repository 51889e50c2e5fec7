"""One odd input, flag or surrounding spoils nothing else."""

import io
import json
import os
import platform
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from oracles import QUERY_LENGTH, RATE, bases, hamming_search, sound

import jaxmatch as jm
from jaxmatch import threads
from jaxmatch.api.find import find_all
from jaxmatch.api.keywords import Keywords
from jaxmatch.api.opening_queries import EachRecord
from jaxmatch.cli import main
from jaxmatch.engine import costs
from jaxmatch.engine import select as collecting
from jaxmatch.metrics.hamming import scan, scan_bounds

M = QUERY_LENGTH


def traced(work):
    """The result of `work()`, and the most bytes that it held."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_millions_of_matches_take_only_their_columns_or_with_top_k_less(monkeypatch):
    monkeypatch.setattr(threads, "worker_count", lambda: 1)
    zeros = np.zeros(8_000_000, np.uint8)
    hits, peak = traced(lambda: jm.find(zeros, zeros[:500]))
    assert (len(hits), hits[-1].end) == (len(zeros) - 499, len(zeros))
    assert peak < 1.15 * 56 * len(hits)
    hits, peak = traced(lambda: jm.find(zeros, zeros[:500], top_k=3, exclusion=1000))
    assert (hits.positions.tolist(), peak < 120e6) == ([0, 1000, 2000], True)


@given(st.integers(0, 10**6), st.integers(1, 9), st.integers(0, 12))
def test_pruning_for_top_k_keeps_the_best_of_the_whole_answer(seed, top_k, exclusion):
    rng = np.random.default_rng(seed)
    records = {name: "".join(rng.choice(list("AT"), 200)) for name in "abcdef"}
    options = {"mismatch_rate": 0.4, "kind": "dna", "exclusion": exclusion}
    whole = jm.find(records, "ATTATAAT", **options)
    best = np.sort(np.argsort(-whole.scores, kind="stable")[:top_k])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(collecting, "_MAX_SURPLUS_MATCHES", 0)
        assert list(jm.find(records, "ATTATAAT", top_k=top_k, **options)) == [
            whole[i] for i in best
        ]


def test_a_query_that_cannot_be_searched_for_does_not_stop_the_others(rng, command):
    genome = bases(rng, 9000)
    Path("genome.fa").write_text(f">chr\n{genome}\n")
    Path("q.fa").write_text(f">blank\n\n>good\n{genome[100:600]}\n>gaps\nNNNN\n")
    status, output, messages = command("find", "q.fa", "genome.fa", "--format=bed")
    assert (status, output.split()[:4]) == (3, ["chr", "100", "600", "good"])
    assert "blank: It was left out: the query is empty" in messages
    assert "gaps: It was left out: every position" in messages


def test_search_many_names_what_it_leaves_out(build, data):
    index = build(data)
    with pytest.warns(UserWarning, match="query 0: the query is empty"):
        empty, good = index.search_many([b"", data[7 : 7 + M]])
    assert (empty.complete, len(empty), good.complete, good[0].position) == (False, 0, True, 7)
    with pytest.raises(ValueError, match="empty"):
        index.search_many([b"", b""])


def test_one_short_query_among_long_ones_is_the_only_one_scanned(rng, command, monkeypatch):
    monkeypatch.setattr(costs, "COMPILING", 0)
    genome = bases(rng, 600_000)
    Path("genome.fa").write_text(f">chr\n{genome}\n")
    cuts = [(1000 * n, 20_000) for n in range(6)] + [(500, 40)]
    Path("q.fa").write_text("".join(f">{a}\n{genome[a : a + size]}\n" for a, size in cuts))
    keywords = Keywords.from_flags({"mismatch_rate": RATE})
    answers = find_all(Path("genome.fa"), EachRecord([Path("q.fa")]), keywords).tables
    assert [hits.positions.tolist() for hits in answers] == [[start] for start, _ in cuts]
    assert [hits.dense_fraction for hits in answers] == [0] * 6 + [1]


def test_wildcards_that_let_a_query_match_by_chance_get_a_warning(rng, recwarn):
    genome = bases(rng, 20_000)
    jm.find(genome, genome[:900] + "N" * 100, 0.1, kind="dna")
    assert not recwarn
    with pytest.warns(UserWarning, match="880 of the query's 1,000 positions are wildcards"):
        jm.find(genome, bases(rng, 120) + "N" * 880, 0.1, kind="dna", top_k=1)
    with pytest.warns(UserWarning, match="by chance"):
        jm.find(rng.bytes(9000), rng.bytes(100), 0.1, mask=np.arange(100) > 9)


@pytest.mark.parametrize("rate", [0, 0.005, 0.05, 0.1])
@pytest.mark.parametrize("filled", [3, 150])
def test_data_that_is_mostly_zeros_takes_few_transforms_or_comparisons(
    rng, monkeypatch, rate, filled
):
    data, query = np.zeros(40_000, np.uint8), np.zeros(2000, np.uint8)
    query[701:][:filled] = rng.integers(1, 256, filled)
    data[rng.integers(len(data), size=60)] = rng.integers(1, 256, 60)
    data[30_000:32_000] = query
    work, windows = [], scan_bounds.sliding_window_view

    class Counted:
        def __init__(self, *arguments):
            self.windows = windows(*arguments)

        def __getitem__(self, starts):
            work.append(len(starts) * len(query) / len(data) / 160)
            return self.windows[starts]

    for owner, name in ((scan, "slide"), (scan, "window_sums"), (scan_bounds, "signs_kernel")):
        step = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, step=step: work.append(1) or step(*a))
    monkeypatch.setattr(scan_bounds, "sliding_window_view", Counted)
    hits = jm.find(data, query, rate, scan=True)
    expected = hamming_search(data, query, int(rate * len(query)))
    assert (hits.positions.tolist(), hits.mismatches.tolist()) == expected
    assert 0 < sum(work) <= 3


def test_a_cut_off_cache_entry_is_written_again(tmp_path, build, data):
    build(data).save(tmp_path / "index")
    (tmp_path / "query").write_bytes(data[:M].tobytes())
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    words = [sys.executable, "-m", "jaxmatch", "search", tmp_path / "index", tmp_path / "query"]

    def search():
        done = subprocess.run(
            [*words, "--format=json"],
            env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
            capture_output=True,
        )
        assert (done.returncode, b"cache" in done.stderr) == (0, False)
        return sorted(tmp_path.glob("jaxmatch/*-cache"), key=os.path.getsize)

    largest = search()[-1]
    os.truncate(largest, 500)
    assert search()[-1] == largest
    assert largest.stat().st_size > 10_000


def test_names_are_escaped_on_a_console_that_is_not_utf_8(command, monkeypatch):
    Path("записи.bin").write_bytes(b"..needle..")
    console = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", console)
    assert main.main(main.parse(["jaxmatch", "find", "записи.bin", "записи.bin"])) == 0
    header, row = console.buffer.getvalue().decode().splitlines()
    assert (row.startswith("\\u0437"), len(row)) == (True, len(header))


def test_a_flag_file_that_is_missing_exits_with_2(capsys):
    with pytest.raises(SystemExit) as stopped:
        main.parse(["jaxmatch", "find", "a", "b", "--flagfile=missing"])
    assert (stopped.value.code, "missing" in capsys.readouterr().err) == (2, True)


@pytest.mark.parametrize(
    "flag", ["--plot=a.xyz", "--plot=no/a.png", "--plot=.", "--top-k=0", "--exclusion=soon"]
)
def test_a_bad_flag_is_refused_before_any_file_is_opened(command, flag):
    status, output, messages = command("find", "absent", "absent", flag)
    assert (status, output, "absent" in messages) == (2, "", False)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs affinities")
def test_threads_follow_the_affinity():
    cores = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, [min(cores)])
        assert threads.worker_count() == 1
    finally:
        os.sched_setaffinity(0, cores)
    assert threads.worker_count() == min(len(cores), 8)


@pytest.mark.parametrize(("start", "clipped"), [(0, (0, 15_000)), (26_000, (25_000, 40_000))])
def test_a_hit_that_overhangs_its_record_is_clipped_in_bed(rng, command, start, clipped):
    song = sound(rng, 6, 8000)
    soundfile.write("song.wav", song[1000:41_000], 8000)
    soundfile.write("clip.wav", song[start:][:16_000], 8000)
    cells = command("find", "clip.wav", "song.wav", "--format=bed")[1].split("\t")
    assert (int(cells[1]), int(cells[2])) == clipped
    (hit,) = json.loads(command("find", "clip.wav", "song.wav", "--format=json")[1])["hits"]
    assert (hit["start"], hit["end"]) == (start - 1000, start + 15_000)


def test_swapped_arguments_and_a_file_named_by_a_str_are_explained(tmp_path, rng):
    with pytest.raises(ValueError, match="the data comes first"):
        jm.find(Path(__file__), tmp_path)
    with pytest.raises(TypeError, match=r"pathlib\.Path"):
        jm.find(sound(rng, 1, 8000), "clip.mp3", sample_rate=8000)


def test_nothing_found_says_what_was_asked_and_points_to_align(command):
    Path("data").write_bytes(b"haystack"), Path("query").write_bytes(b"hey")
    status, _, messages = command("find", "query", "data")
    assert (status, messages.count("\n")) == (1, 1)
    assert "--mismatch-rate 0" in messages and "jaxmatch align" in messages


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators have other rules")
def test_a_scan_in_a_fresh_process_reuses_its_memory(monkeypatch):
    monkeypatch.delenv("GLIBC_TUNABLES")
    program = """
import resource, numpy as np, jaxmatch as jm
data = np.random.default_rng(0).standard_normal(2**24, np.float32)
for _ in range(2):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    assert jm.find(data, data[7:100_007], scan=True).positions.tolist() == [7]
print((resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before) * resource.getpagesize())
"""
    faulted_bytes = int(subprocess.check_output([sys.executable, "-c", program]))
    assert faulted_bytes < 2**26
