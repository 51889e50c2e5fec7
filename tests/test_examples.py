"""Each example, run as a user would run it, at a small size.

To add one, write a test that calls `run` with its flags and checks what it prints or writes.
"""

import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path):
    """Run an example in `tmp_path`, with keywords as flags, and return what it printed."""

    def run_example(name, **flags):
        options = [f"--{flag}={value}" for flag, value in flags.items()]
        command = [sys.executable, EXAMPLES / f"{name}.py", *options]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert result.returncode == 0, result.stderr
        return result.stdout

    return run_example


def numbers_after(label, output):
    return [float(number) for number in re.findall(rf"{label} +(-?\d+(?:\.\d+)?)", output)]


def test_learn_front_end(run, tmp_path):
    output = run("learn_front_end", length=2**14, trials=20, plot="curve.png")
    recalls = numbers_after("recall", output)
    assert recalls[0] < 20
    assert recalls[-1] > 90
    assert numbers_after("false hits", output)[-1] == 0
    assert [path.name for path in tmp_path.iterdir()] == ["curve.png"]
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


def test_learn_embedding(run):
    output = run("learn_embedding", frames=3000, steps=100, trials=10)
    assert numbers_after("recall", output) == [0, 100]
    assert numbers_after("false hits", output) == [0, 0]


def test_recover_distortion(run):
    output = run("recover_distortion", length=2**15, recordings=8, steps=100)
    true_offset, _, offset = numbers_after("offset", output)
    assert offset == pytest.approx(true_offset, abs=0.1)
    assert numbers_after("echo error", output)[-1] < 0.2
    assert numbers_after("found", output) == [0, 8]
    assert numbers_after("false hits", output) == [0, 0]


def test_find_image_patch(run):
    output = run("find_image_patch", side=512, patch=96)
    cut, found = re.findall(r"row \d+, column \d+", output)
    assert found == cut
    assert "status OK" in output


def test_sensing_nodes(run):
    output = run("sensing_nodes", nodes=3, length=2 * 10**6)
    heard = re.findall(r"(node \d) heard the beacon at (\d+)", output)
    assert len(heard) == 2
    assert re.findall(r"(node \d) holds it at (\d+)", output) == sorted(heard)
    sent, raw = (int(text.replace(",", "")) for text in re.findall(r"([\d,]+) bytes", output))
    assert 9 * sent < raw


def test_sharded_search(run):
    output = run("sharded_search", length=10**6, query_length=4096)
    planted, sharded, single = re.findall(r"\[.*\]", output)
    assert planted == sharded == single
    assert "4 devices" in output
