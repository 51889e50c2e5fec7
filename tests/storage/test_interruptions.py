"""Each command that writes is stopped at every step, by a kill and by a full disk."""

import errno
import itertools
import os
import shutil
import threading
from pathlib import Path

import pytest
from oracles import QUERY_LENGTH, RATE

import jaxmatch as jm
from jaxmatch.api import describing, file_sketching
from jaxmatch.storage import manifest, tables

M = QUERY_LENGTH
SETTINGS = f"--query-length {M} --mismatch-rate {RATE}"
COMMANDS = {
    "index": f"index logs -o out {SETTINGS}",
    "overwrite": f"index logs -o out --overwrite {SETTINGS}",
    "append": "index logs -o out --append",
    "update": "update out logs --prune",
    "remove": "remove out logs/a",
    "compact": "compact out",
    "merge": "merge one two -o out",
    "merge-over": "merge two out -o out --overwrite",
}


@pytest.fixture(params=COMMANDS)
def words(request, command, rng, monkeypatch, no_flushing):
    """A command line, with `start` holding what its folder `out` is to begin as."""
    Path("logs").mkdir()
    for name in "abcz":
        Path("logs", name).write_bytes(rng.bytes(140_000))
    command(*f"index logs/a logs/b -o one {SETTINGS}".split())
    command(*f"index logs/z -o two {SETTINGS}".split())
    command("update", "one", "logs/c")
    if request.param != "compact":
        Path("logs/b").write_bytes(rng.bytes(150_000))
        Path("logs/c").rename("logs/d")
    if request.param not in ("index", "merge"):
        shutil.copytree("one", "start")
    monkeypatch.setattr(
        file_sketching, "_MAX_BATCH_FILES", 3 if "--query" in COMMANDS[request.param] else 1
    )
    return COMMANDS[request.param].split()


def restore(snapshot):
    shutil.rmtree("out", ignore_errors=True)
    if Path(snapshot).exists():
        shutil.copytree(snapshot, "out")


def state():
    """What the index holds, with every checksum verified; None if there is none."""
    if not Path("out/jaxmatch.json").exists():
        return None
    return sorted(jm.Index.load("out").records), len(manifest.read(Path("out"))["history"])


def litter():
    listed = {part["file"] for part in manifest.parts_of(manifest.read(Path("out"))["segments"])}
    return set(os.listdir("out")) - listed - {"jaxmatch.json", "jaxmatch.lock"}


def before_each_step(patch, action, steps=("fsync", "replace", "unlink")):
    def stepping(function):
        def step(*arguments, **keywords):
            action()
            return function(*arguments, **keywords)

        return step

    for name in steps:
        patch.setattr(os, name, stepping(getattr(os, name)))


def test_a_kill_at_any_step_leaves_the_old_or_the_new_and_the_command_finishes(
    words, command, monkeypatch
):
    restore("start")
    old, snapshots = state(), []

    # A kill leaves just what is in the folder at that moment.
    def photograph():
        if Path("out/jaxmatch.journal").exists():
            snapshots.append(shutil.copytree("out", f"killed-{len(snapshots)}"))

    with monkeypatch.context() as patch:
        before_each_step(patch, photograph)
        assert command(*words)[0] == 0
    new, seen = state(), []
    for snapshot in snapshots:
        restore(snapshot)
        seen.append(state())
        assert command(*words)[0] == 0
        assert (state()[0], litter()) == (new[0], set())
    assert [key for key, _ in itertools.groupby(seen)] == [old, new]


def test_a_full_disk_at_any_step_leaves_the_old_or_the_new(words, command, monkeypatch):
    restore("start")
    old = state()
    command(*words)
    new, failures = state(), 0
    for room in itertools.count():
        steps = itertools.count()

        def fill(steps=steps, room=room):
            if next(steps) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")

        restore("start")
        with monkeypatch.context() as patch:
            before_each_step(patch, fill, ["fsync"])
            status, _, messages = command(*words)
        if status == 0:
            break
        failures += 1
        assert (status, "No space left" in messages) == (2, True)
        assert state() == (old if "unchanged" in messages else new)
        assert command(*words)[0] == 0
        assert (state()[0], litter()) == (new[0], set())
    assert failures >= 4


@pytest.mark.parametrize(
    "read", [lambda: jm.Index.load("out").records, lambda: describing.records(Path("out"))]
)
def test_a_reader_whose_files_are_taken_away_gets_the_new_index(
    command, monkeypatch, build, data, read
):
    build(data, name="old").save("out")
    new, read_table = build(data, name="new"), tables.read

    def overtaken(*arguments):
        monkeypatch.setattr(tables, "read", read_table)
        new.save("out", overwrite=True)
        return read_table(*arguments)

    monkeypatch.setattr(tables, "read", overtaken)
    assert [row.name for row in read()] == ["new"]


def test_readers_see_no_error_while_an_index_is_changed_and_compacted(command, build, data):
    index = build({"kept": data[:140_000], "0": data[:M]})
    index.save("out")

    def write():
        for number in range(15):
            index.add(data[:M], str(number + 1))
            index.remove(str(number))
            index.compact()
            index.save("out")

    writer, seen = threading.Thread(target=write), set()
    writer.start()
    try:
        while writer.is_alive():
            assert describing.describe(Path("out"), check=True)["records"] == 2
            seen.add(tuple(jm.Index.load("out").search(data[:M]).records))
    finally:
        writer.join()
    assert (len(seen) > 1, {(names[0], len(names)) for names in seen}) == (True, {("kept", 2)})
