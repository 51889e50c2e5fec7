"""The `watch` command: streams of each format through a pipe, and how it ends."""

import gzip
import io
import json
import lzma
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

from jaxmatch.api import watching_streams

pytestmark = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs named pipes")
RATE = 16_000


@pytest.fixture
def air(rng, command):
    """Sound with `jingle.wav` from its third second."""
    samples = soxr.resample(0.1 * rng.standard_normal(7 * 4000), 4000, RATE)
    soundfile.write("jingle.wav", samples[3 * RATE : 5 * RATE], RATE)
    return samples


def saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


@pytest.mark.parametrize("form", ["WAV", "FLAC", "OGG", "MP3", "AU"])
def test_sound_in_any_format_at_another_rate(watch, air, form):
    stereo = np.tile(soxr.resample(air, RATE, 22_050)[:, None], 2)
    status, (row,), err = watch(saved(soundfile.write, stereo, 22_050, format=form), "jingle.wav")
    assert (status, err, row["query"], row["record"]) == (0, "", "jingle.wav", "pipe")
    assert (row["start_seconds"], row["end_seconds"]) == pytest.approx((3, 5), abs=1e-3)


def test_raw_sound_needs_its_rate(watch, air):
    raw = (np.tile(air[:, None], 2) * 2**15).astype("<i2").tobytes()
    options = "jingle.wav", "--dtype", "int16", "--channels", 2
    status, (row,), err = watch(raw + b"x", *options, "--sample-rate", RATE)
    assert (status, row["start"]) == (0, 3 * RATE) and "check the dtype" in err
    status, _, err = watch(raw[:5000], *options)
    assert status == 2 and "--sample-rate" in err


def test_compressed_sound_and_channels_with_no_dtype(watch, air, command):
    packed = gzip.compress(saved(soundfile.write, air, RATE, format="WAV"))
    assert [row["start"] for row in watch(packed, "jingle.wav")[1]] == [3 * RATE]
    assert "--dtype" in command("watch", "jingle.wav", "--channels", 2)[2]


@pytest.mark.parametrize(
    "form", ["raw", "npy", "text", "table", "gzip", "xz", "packed npy", "utf-16"]
)
def test_numbers(watch, rng, form):
    values = rng.standard_normal(3000).astype("f4")
    np.save("q.npy", values[2500:])
    text = "".join(f"{value}\n" for value in values).encode()
    table = "n,level,other\r\n" + "".join(f"{n},{v},{-v}\r\n" for n, v in enumerate(values))
    content, *flags = {
        "raw": (values.tobytes(), "--dtype", "float32"),
        "npy": (saved(np.save, values),),
        "text": (text,),
        "table": (table.encode(), "--column", "level"),
        "gzip": (gzip.compress(text),),
        "packed npy": (gzip.compress(saved(np.save, values)),),
        "utf-16": (text.decode().encode("utf-16"),),
        "xz": (lzma.compress(text),),
    }[form]
    status, rows, err = watch(content, "q.npy", *flags)
    assert (status, [row["start"] for row in rows], err) == (0, [2500], "")


def test_rows_of_vectors_and_iq(watch, rng):
    rows, iq = rng.standard_normal((300, 8)).astype("f4"), rng.integers(256, size=4000, dtype="u1")
    np.save("q.npy", rows[100:150])
    (row,) = watch(rows.tobytes(), "q.npy", "--kind", "vectors", "--dtype", "float32")[1]
    iq[1000:2000].tofile("burst.cu8")
    (burst,) = watch(iq.tobytes(), "burst.cu8", "--dtype", "cu8", "--sample-rate", 1000)[1]
    assert (row["start"], burst["start"], burst["start_seconds"]) == (100, 500, 0.5)


def test_each_sequence_counts_from_its_own_start(watch, rng):
    one, two = ("".join(rng.choice(list("ACGT"), 6000)) for _ in "ab")
    Path("q.fa").write_text(
        f">end\n{one[-100:]}\n>joint\n{one[-50:]}{two[:50]}\n>in\n{two[70:170]}\n"
    )
    wrapped = "\n".join(two[start : start + 60] for start in range(0, 6000, 60))
    fastq = "".join(
        f"@{name}\n{text}\n+\n{'I' * 6000}\n" for name, text in (("a", one), ("b", two))
    )
    for text in (f">a first\n{one}\n>b\n{wrapped}", fastq):
        rows = [(r["query"], r["record"], r["start"]) for r in watch(text.encode(), "q.fa")[1]]
        assert rows == [("end", "a", 5900), ("in", "b", 70)]


def test_pending_rows_come_before_an_error(watch, rng):
    values = rng.standard_normal(600)
    np.save("q.npy", values[100:400])
    text = "".join(f"{value}\n" for value in values)
    status, rows, err = watch(gzip.compress(text.encode() + b"0\n" * 9)[:-9], "q.npy")
    assert (status, len(rows)) == (2, 1) and "pipe: the file is damaged" in err


@pytest.mark.parametrize(("content", "words"), [(b"", "empty"), (b"no sound" * 9, "as audio")])
def test_a_bad_stream_is_named(watch, air, content, words):
    status, _, err = watch(content, "jingle.wav")
    assert status == 2 and words in err and "pipe" in err


def test_a_file_as_a_table_tsv_and_bed(command, air):
    soundfile.write("=air.flac", air, RATE)
    arguments = "watch", "jingle.wav", "--stream", "=air.flac", "--max-delay", "1s", "--format"
    table, tsv, bed = (command(*arguments, style)[1] for style in ("table", "tsv", "bed"))
    assert table.split()[:5] == tsv.split()[:5] == ["query", "record", "start", "end", "score"]
    assert "0:00:03.00000" in table and tsv.split()[7:10] == ["jingle.wav", "'=air.flac", "48000"]
    assert bed == "'=air.flac\t48000\t80000\tjingle.wav\t1000\t.\n"


def test_it_says_when_it_falls_behind(watch, air, monkeypatch):
    seconds = iter(range(0, 10**7, 10))
    monkeypatch.setattr(watching_streams, "monotonic", lambda: next(seconds))
    assert (
        "falling behind" in watch(saved(soundfile.write, air, RATE, format="WAV"), "jingle.wav")[2]
    )


@pytest.mark.parametrize("ending", ["interrupt", "no reader"])
def test_rows_come_while_the_pipe_is_open_and_it_ends_cleanly(tmp_path, ending):
    (tmp_path / "word").write_bytes(b"needle in a haystack")
    arguments = [sys.executable, "-m", "jaxmatch", "watch", tmp_path / "word", "--format", "json"]
    with subprocess.Popen(arguments, 0, None, *[subprocess.PIPE] * 3) as process:
        process.stdin.write(b"needle in a haystack" + bytes(99) + b"needle in a haystack")
        assert json.loads(process.stdout.readline())["start"] == 0
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
            assert json.loads(process.stdout.readline())["start"] == 119
        else:
            process.stdout.close()
        assert (process.wait(60), process.stderr.read()) == (0, b"")
