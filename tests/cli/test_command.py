"""The `jaxmatch` command, on files that the tests write."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from oracles import QUERY_LENGTH, bases, changed, coloured, reverse_complement, sound

from jaxmatch.cli import demo, terminal

M = QUERY_LENGTH
SETTINGS = ("--query-length", M, "--mismatch-rate", 0.1)
INFO_FIELDS = (
    "format_version kind query_length mismatch_rate miss_rate sample_gain seed stages branches "
    "geometry segments records samples blocks bytes checksums_verified"
)


@pytest.fixture
def files(rng, data, command):
    Path("data.bin").write_bytes(data.tobytes())
    Path("query.bin").write_bytes(changed(rng, data[400_000:][:M], 321).tobytes())
    Path("absent.bin").write_bytes(rng.bytes(M))


def hits_of(result):
    status, output, messages = result
    assert status == 0, messages
    return json.loads(output)["hits"]


def process(*arguments, **environment):
    """Run the command as its own process, with JAX's cache left to it."""
    inherited = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    command = [sys.executable, "-X", "importtime", "-m", "jaxmatch", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=inherited | environment)


@pytest.mark.smoke
def test_find_in_every_format(files, command):
    def output(style):
        flags = "--mismatch-rate", 0.1, "--format", style
        status, text, _ = command("find", "query.bin", "data.bin", *flags)
        assert status == 0
        return text

    place = {"query": "query.bin", "record": "data.bin", "start": 400_000, "end": 400_000 + M}
    hit = {**place, "score": 1 - 321 / M, "mismatches": 321}
    answer = {"hits": [hit], "verified": True, "complete": True, "reason": ""}
    assert json.loads(output("json")) == answer
    table = [[*hit], [*map(str, place.values()), "0.9216", "321"]]
    assert [line.split("\t") for line in output("tsv").splitlines()] == table
    assert [line.split() for line in output("table").splitlines()] == table
    assert output("bed") == "data.bin\t400000\t404096\tquery.bin\t922\t.\n"


def test_exit_statuses(files, command):
    assert command("index", "data.bin", "-o", "index", *SETTINGS)[0] == 0
    assert command("search", "index", "query.bin")[0] == 0
    assert command("search", "index", "absent.bin")[:2] == (1, "")
    assert command("search", "index", "missing.bin")[0] == 2
    Path("short.bin").write_bytes(b"abc")
    status, _, messages = command("search", "index", "short.bin", "--no-verify")
    assert (status, "shorter" in messages) == (3, True)
    Path("empty.bin").touch()
    status, _, messages = command("find", "empty.bin", "data.bin")
    assert (status, "empty.bin: the query is empty" in messages) == (2, True)


def test_index_append_merge_and_info(files, data, command):
    Path("more.bin").write_bytes(data[399_000:].tobytes())
    command("index", "data.bin", "-o", "a", *SETTINGS)
    command("index", "more.bin", "-o", "b", *SETTINGS)
    assert command("merge", "a", "b", "-o", "merged")[0] == 0
    assert (
        "--mismatch-rate"
        in command("index", "more.bin", "-o", "a", "--append", "--mismatch-rate=0")[2]
    )
    assert command("index", "data.bin", "more.bin", "-o", "a", "--append")[0] == 0
    for folder in ("a", "merged"):
        hits = hits_of(command("search", folder, "query.bin", "--format=json"))
        assert [(hit["record"], hit["start"]) for hit in hits] == [
            ("data.bin", 400_000),
            ("more.bin", 1000),
        ]
        facts = json.loads(command("info", folder, "--check", "--format=json")[1])
        assert " ".join(facts) == INFO_FIELDS
        assert (facts["records"], facts["samples"]) == (2, 2 * len(data) - 399_000)
    assert len(hits_of(command("search", "a", "query.bin", "--top-k=1", "--format=json"))) == 1


def test_index_overwrites_only_when_told_to(files, command):
    Path("notes").mkdir()
    Path("notes/keep.txt").write_text("mine")
    command("index", "data.bin", "-o", "index", *SETTINGS)
    for target in ("index", "notes", "query.bin"):
        assert command("index", "data.bin", "-o", target, *SETTINGS)[0] == 2
    for target in ("index", "notes"):
        assert command("index", "data.bin", "-o", target, "--overwrite", *SETTINGS)[0] == 0
    assert Path("notes/keep.txt").read_text() == "mine"


def test_an_unreadable_file_is_named_and_nothing_is_written(rng, command):
    Path("songs").mkdir()
    soundfile.write("songs/good.wav", sound(rng, 5, 8000), 8000)
    Path("songs/bad one.wav").write_bytes(b"RIFF")
    status, _, messages = command("index", "songs", "-o", "index", "--query-length", "4s")
    assert (status, "bad one.wav" in messages, Path("index").exists()) == (2, True, False)


def test_genomes_need_no_flag(rng, command):
    genome = bases(rng, 5000)
    Path("génome one.FASTA").write_text(f">a\n{genome.lower()}\n>b\n{reverse_complement(genome)}")
    Path("probe.fa").write_text(f">probe\n{genome[100:400].replace('T', 'U')}\n")
    assert command("find", "probe.fa", "génome one.FASTA", "--format=bed", "--plot=a.png")[:2] == (
        0,
        "a\t100\t400\tprobe\t1000\t+\nb\t4600\t4900\tprobe\t1000\t-\n",
    )
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    hit = hits_of(command("find", "probe.fa", ".", "--format=json"))[0]
    assert [*hit] == ["query", "record", "start", "end", "score", "mismatches", "strand", "file"]
    assert Path(hit["file"]).samefile("génome one.FASTA")


def test_recordings_need_no_flag(rng, command):
    Path("album").mkdir()
    Path("album/notes.txt").write_text("not audio")
    song = sound(rng, 8, 12_000)
    soundfile.write("album/song.flac", song, 12_000)
    soundfile.write("clip.wav", song[30_000:54_000:2], 6000)
    result = command("find", "clip.wav", "album", "--format=json", "--plot=a.png")
    (hit,) = hits_of(result)
    assert [*hit] == ["query", "record", "start", "end", "score", "start_seconds", "end_seconds"]
    assert (hit["start"], hit["start_seconds"]) == (30_000, 2.5)
    assert "notes.txt" in result[2]
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("form", ["npy", "csv", "raw"])
def test_numbers_in_any_form_give_the_same_hit(rng, command, form):
    values = coloured(rng, 3000).astype(np.float32)
    for name, part in (("data", values), ("query", values[1234:1734])):
        np.save(f"{name}.npy", part)
        part.tofile(f"{name}.raw")
        Path(f"{name}.csv").write_text("\n".join(["level", *map(str, part)]).replace(".", ","))
    flags = ["--dtype=float32"] * (form == "raw")
    (hit,) = hits_of(command("find", f"query.{form}", f"data.{form}", "--format=json", *flags))
    assert (hit["start"], hit["score"]) == (1234, pytest.approx(1))


@pytest.mark.parametrize(
    ("encoding", "line_end", "warning"),
    [("utf-8", "\n", None), ("utf-16", "\n", "UTF-16"), ("utf-8", "\r\n", "CRLF")],
)
def test_text_is_matched_as_bytes_with_a_warning_if_forms_differ(
    command, encoding, line_end, warning
):
    Path("data.txt").write_text("déjà vu\nall over\nagain\n", encoding, newline=line_end)
    Path("query.txt").write_bytes(b"all over\nagain")
    status, output, messages = command("find", "query.txt", "data.txt", "--format=bed")
    if warning:
        assert (status, warning in messages) == (1, True)
    else:
        assert (output.split("\t")[1], messages) == ("10", "")


@pytest.mark.parametrize("name", ["a\tb", "a\nb", "\x1b[31mred", "=1+1", "$\\bad{$"])
def test_names_stay_text_on_one_row(command, name):
    Path(name).write_bytes(b"..needle..")
    Path("query").write_bytes(b"needle")
    for style, rows, tabs in (("table", 2, 0), ("tsv", 2, 10), ("bed", 1, 5)):
        output = command("find", "query", name, "--format", style)[1]
        assert (output.count("\n"), output.count("\t"), "\x1b" in output) == (rows, tabs, False)
        assert not any(cell.startswith("=") for cell in output.split("\t"))
    assert (
        hits_of(command("find", "query", name, "--format=json", "--plot=a.svg"))[0]["record"]
        == name
    )


@pytest.mark.smoke
def test_progress_is_drawn_only_on_a_terminal(monkeypatch):
    items = range(3)
    assert terminal.progress_bar(items, "work", 3) is items
    monkeypatch.setattr(
        sys, "stderr", type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    )
    bar = terminal.progress_bar(items, "work", 3)
    assert (bar.desc, list(bar)) == ("work", [0, 1, 2])


def test_help_and_info_do_not_import_jax(files, command):
    command("index", "data.bin", "-o", "index", *SETTINGS)
    for arguments in (["--help"], ["info", "index"]):
        result = process(*arguments)
        imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
        assert (result.returncode, "jaxmatch" in imported, "jax" in imported) == (0, True, False)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_the_cache_is_private_or_unused(files, tmp_path):
    arguments, folder = (
        ("index", "data.bin", "-o", "i", "--overwrite", *SETTINGS),
        tmp_path / "jaxmatch",
    )
    result = process(
        "find", "query.bin", "query.bin", XDG_CACHE_HOME=str(tmp_path), JAXMATCH_CACHE="0"
    )
    assert (result.returncode, folder.exists()) == (0, False)
    assert process(*arguments, XDG_CACHE_HOME=str(tmp_path)).returncode == 0
    assert folder.stat().st_mode & 0o777 == 0o700
    assert any(folder.iterdir())
    folder.chmod(0o777)
    result = process("find", "query.bin", "query.bin", XDG_CACHE_HOME=str(tmp_path))
    assert (result.returncode, "not caching" in result.stderr) == (0, True)


def test_the_demo(command, monkeypatch):
    monkeypatch.setattr(demo, "_DATA_LENGTH", 2**22)
    status, output, _ = command("demo")
    assert (status, output.count("yes"), "overlap-save" in output) == (0, 5, True)
