"""Slips at the command are answered in the command's own terms."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxmatch as jm


@pytest.fixture
def files(command, rng):
    """A signal, a query from it, and some bytes, in the folder where the command runs."""
    signal = rng.standard_normal(5000)
    np.save("data.npy", signal)
    np.save("query.npy", signal[:500])
    Path("data.bin").write_bytes(rng.bytes(5000))


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("serach a b", "search"),
        ("--verison", "--version"),
        ("find a b --minscore 0.5", "--min-score"),
        ("find --top_k=3 a b", "--top-k"),
        ("align a b --max-speed 5%", "--max-speed-change"),
        ("index a --ouput b", "--output"),
        ("find a b --kind vector", "vectors"),
        ("list a --format jsno", "json"),
    ],
)
def test_a_misspelt_word_is_answered_with_the_nearest(command, capsys, line, meant):
    with pytest.raises(SystemExit) as raised:
        command(*line.split())
    assert raised.value.code == 2
    assert capsys.readouterr().err.endswith(f"did you mean '{meant}'?\n")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("find query.npy data.npy --min-score 7", "--min-score must lie in"),
        ("find query.npy data.npy --top-k 0", "--top-k must be at least 1"),
        ("find query.npy data.npy --exclusion 5s", "--exclusion of 5s is a duration"),
        ("find query.npy data.npy --kind signal --mismatch-rate 0.1", "give --min-score"),
        ("find query.npy data.npy --kind audio", "use --kind signal"),
        ("find data.bin data.bin --either-sign", "--either-sign does not apply"),
        ("find data.bin data.bin --dtype flaot32", "did you mean 'float32'?"),
        ("find data.bin data.bin --records top_k", "no record named 'top_k'"),
        ("align query.npy data.npy --max-speed-change 50%", "--max-speed-change must be"),
        ("repeats data.npy", "repeats needs --min-length,"),
        ("repeats data.npy --min-length 2", " samples, to tell a repeat"),
        ("index data.bin -o out --query-length 1G", "--query-length must be at most 16,777,216 sy"),
        ("index data.bin -o out --query-length 1k --sample-gain 0.5", "it was planned for\n"),
        ("search data.npy query.npy", "use `jaxmatch find`"),
        ("info data.npy", "an index is a folder, which `jaxmatch index` writes"),
    ],
)
def test_errors_speak_of_flags_and_give_units(command, files, line, message):
    status, _, messages = command(*line.split())
    assert status == 2
    assert message in messages


def test_a_file_that_is_named_like_a_keyword_keeps_its_name(command, files):
    Path("min_score").write_text("not, a number\n")
    status, _, messages = command("find", "query.npy", "min_score", "--column", "1")
    assert status == 2
    assert "min_score" in messages and "--min-score" not in messages


@pytest.mark.parametrize("specimen", ["2/vectors", "2/spectrogram", "2/channels", "1/audio"])
def test_info_shows_the_gain_that_the_library_does(command, specimen):
    folder = Path(__file__).parents[1] / "indexes" / specimen
    shown = json.loads(command("info", folder, "--format", "json")[1])["sample_gain"]
    assert shown == pytest.approx(jm.Index.load(folder).sample_gain, rel=0.01, abs=0.05)
