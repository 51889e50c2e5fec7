"""Killed writers, full disks, rival writers and damaged files."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracles import QUERY_LENGTH

import jaxmatch as jm
from jaxmatch.storage import manifest, parts

M = QUERY_LENGTH
needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and resource limits")


@pytest.fixture
def stored(tmp_path, build, data):
    build(data, name="first").save(tmp_path / "stored")
    return tmp_path / "stored"


@pytest.fixture
def extra(tmp_path, build, data):
    """A stored index of four more segments, each of which holds the data's start."""
    jm.Index.merge(build(data, name=name) for name in "abcd").save(tmp_path / "extra")
    return tmp_path / "extra"


def records_found(folder, data):
    return jm.Index.load(folder).search(data[:M]).records.tolist()


# Loading starts none of JAX's threads, so this process can fork safely.
KILLED_WRITERS = """
import os, random, shutil, signal, sys, time, jaxmatch as jm
stored, extra = sys.argv[1:]
grown = jm.Index.merge([jm.Index.load(stored), jm.Index.load(extra)])
random.seed(0)

def write(number, patience):
    folder = shutil.copytree(stored, f"{stored}-{number}")
    start, child = time.perf_counter(), os.fork()
    if not child:
        grown.save(folder)
        os._exit(0)
    if patience is not None:
        time.sleep(patience)
        os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    return time.perf_counter() - start

for number in range(50):
    write(number, random.uniform(0, 1.2) * write(f"timed{number}", None))
"""


@needs_posix
def test_a_writer_killed_at_50_moments_leaves_a_whole_index(stored, extra, data):
    subprocess.run([sys.executable, "-c", KILLED_WRITERS, stored, extra], check=True)
    grown, interrupted = jm.Index.merge(map(jm.Index.load, (stored, extra))), 0
    for number in range(50):
        folder = stored.with_name(f"stored-{number}")
        found = records_found(folder, data)
        assert found in (["first"], ["first", *"abcd"])
        interrupted += len(found) == 1 and len(list(folder.iterdir())) > 4
        grown.save(folder)
        assert len([path for path in folder.iterdir() if path.suffix != ".lock"]) == 11
    assert interrupted > 0


FULL_DISK = """
import resource, sys, jaxmatch as jm
stored, extra, room = sys.argv[1:]
grown = jm.Index.merge([jm.Index.load(stored), jm.Index.load(extra)])
resource.setrlimit(resource.RLIMIT_FSIZE, (int(room), int(room)))
grown.save(stored)
"""


@needs_posix
def test_a_disk_with_no_room_leaves_the_index_as_it_was(stored, extra, data):
    before = set(stored.iterdir())
    command = [sys.executable, "-c", FULL_DISK, stored, extra, "20000"]
    assert (
        "what was stored is unchanged"
        in subprocess.run(command, capture_output=True, text=True).stderr
    )
    assert set(stored.iterdir()) == before
    assert records_found(stored, data) == ["first"]


def test_writers_at_once_lose_nothing(stored, data):
    writers = [jm.Index.load(stored) for _ in range(6)]
    for name, writer in zip("abcdef", writers, strict=True):
        writer.add(data, name)
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda writer: writer.save(stored), writers))
    assert sorted(records_found(stored, data)) == [*"abcdef", "first"]


@pytest.mark.parametrize("pattern", ["*.npy", "[0-9a-f]*.json", "jaxmatch.json"])
@pytest.mark.parametrize("damage", ["truncated", "flipped", "missing"])
def test_a_damaged_file_is_named(stored, command, pattern, damage):
    (path,) = stored.glob(pattern)
    content = bytearray(path.read_bytes())
    content[content.rindex(b"0", 0, -90)] ^= damage == "flipped"
    path.write_bytes(content[:-9] if damage == "truncated" else content)
    if damage == "missing":
        path.unlink()
    with pytest.raises(ValueError, match=path.name):
        jm.Index.load(stored)
    status, _, messages = command("info", stored, "--check")
    assert (status, path.name in messages) == (2, True)


def test_a_newer_format_asks_for_an_upgrade(stored):
    path = stored / "jaxmatch.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        jm.Index.load(stored)


def rewrite(folder, change):
    """Change the manifest's first segment, and make the manifest's own checksum right again."""
    body = manifest.read(folder)
    change(body["segments"][0])
    (folder / "jaxmatch.json").write_bytes(manifest.encode(body["settings"], body["segments"]))


@pytest.mark.parametrize(
    ("part", "fields"),
    [
        (None, {"blocks": 10**15}),
        (None, {"overlap": 10**12}),
        (None, {"overlap": -1}),
        (None, {"name": "../outside"}),
        (None, {"plan": None}),
        (None, {"origin": 10**12}),
        (None, {"sketch": []}),
        ("records", {"bytes": 10**18}),
        ("records", {"stripe": 0}),
        ("records", {"file": "../outside.json"}),
        ("plan", {"length": 10**15}),
        ("plan", {"stage_lengths": [10**12] * 4}),
        ("plan", {"stage_lengths": [1] * 4}),
        ("plan", {"periods": [10**12] * 4}),
        ("plan", {"shifts": [[0] * 10**4] * 4}),
        ("plan", {"miss_rate": "rare"}),
        ("encoder", {"multiplier": 10**30}),
    ],
)
def test_a_manifest_with_absurd_values_is_refused(stored, part, fields):
    rewrite(stored, lambda segment: (segment[part] if part else segment).update(fields))
    with pytest.raises(ValueError, match="is damaged"):
        jm.Index.load(stored)


def test_a_pickle_in_place_of_a_sketch_is_not_opened(stored):
    (path,) = stored.glob("*.npy")
    np.save(path, np.array([bytes(10**5), None]), allow_pickle=True)
    rewrite(stored, lambda segment: segment["sketch"][0].update(parts.describe(path)))
    with pytest.raises(ValueError, match="Python objects"):
        jm.Index.load(stored)


@needs_posix
@pytest.mark.parametrize("name", ["jaxmatch.lock", "jaxmatch.json"])
def test_a_link_in_an_index_causes_no_write_outside_it(tmp_path, stored, data, name):
    outside = shutil.copy(stored / "jaxmatch.json", tmp_path / "outside")
    before = outside.read_bytes()
    (stored / name).unlink(missing_ok=True)
    (stored / name).symlink_to(outside)
    index = jm.Index.load(stored)
    index.add(data)
    try:
        index.save(stored)
    except OSError:
        assert name == "jaxmatch.lock"
    assert outside.read_bytes() == before
