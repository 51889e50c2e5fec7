"""An index follows files that change: update, remove, list and compact."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
import soundfile
from oracles import QUERY_LENGTH, RATE, sound

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.api import file_sketching
from jaxmatch.index import appending
from jaxmatch.readers import raw
from jaxmatch.storage import manifest, parts

M = QUERY_LENGTH
SETTINGS = ["--query-length", M, "--mismatch-rate", RATE]
QUERY = hashlib.shake_256(b"query").digest(M)


@pytest.fixture
def write(rng):
    """Write a file that has the query at `start`."""

    def write(name, start=1000, after=90_000):
        Path(name).parent.mkdir(exist_ok=True, parents=True)
        Path(name).write_bytes(rng.bytes(start) + QUERY + rng.bytes(after))

    return write


@pytest.fixture
def logs(command, write):
    """Three files in `logs`, indexed in `ix`."""
    for name in "abc":
        write(f"logs/{name}.bin")
    assert command("index", "logs", "-o", "ix", *SETTINGS)[0] == 0


@pytest.fixture
def sketched(monkeypatch):
    """The names of the records that are sketched from now on."""
    names, sketch = [], appending.sketch_segment

    def spy(segment, devices):
        names.extend(entry.name for entry in segment.stream.entries)
        return sketch(segment, devices)

    monkeypatch.setattr(appending, "sketch_segment", spy)
    return names


@pytest.fixture
def opened(monkeypatch):
    """The `.bin` files that are opened from now on."""
    names, open_path = [], Path.open

    def spy(path, *arguments, **keywords):
        names.extend([path.name] * (path.suffix == ".bin"))
        return open_path(path, *arguments, **keywords)

    monkeypatch.setattr(Path, "open", spy)
    return names


def places(index="ix", verified=True):
    hits = (jm.Index.load(index) if isinstance(index, str) else index).search(QUERY)
    assert (hits.verified, hits.complete, hits.dense_fraction) == (verified, True, 0)
    return sorted((hit.record, hit.position) for hit in hits)


def at_1000(*names):
    return [(f"{name}.bin", 1000) for name in names]


@pytest.mark.parametrize("through", ["command", "library"])
def test_update_follows_new_grown_renamed_and_deleted_files(
    logs, command, write, sketched, through
):
    with open("logs/a.bin", "ab") as file:
        file.write(QUERY)
    Path("logs/b.bin").rename("logs/moved.bin")
    Path("logs/c.bin").unlink()
    write("logs/d.bin")
    if through == "command":
        status, _, messages = command("update", "ix", "logs", "--prune")
        assert (status, "1 added, 1 replaced, 1 moved, 1 pruned" in messages) == (0, True)
    else:
        index = jm.Index.load("ix")
        index.update("logs", prune=True)
        index.save("ix")
    grown = [("logs/a.bin", 1000), ("logs/a.bin", 91_000 + M)]
    assert places() == [*grown, *at_1000("logs/d", "logs/moved")]
    assert sketched == ["logs/a.bin", "logs/d.bin"]


def test_an_update_of_unchanged_files_opens_none_and_writes_nothing(logs, command, opened):
    before = Path("ix/jaxmatch.json").stat()
    assert "3 unchanged" in command("update", "ix", "logs")[2]
    assert (opened, Path("ix/jaxmatch.json").stat().st_ino) == ([], before.st_ino)


def test_a_missing_file_is_dropped_only_by_pruning_its_own_folder(logs, command, write):
    write("other/d.bin")
    command("update", "ix", "other")
    shutil.rmtree("logs")
    for flags in (["logs"], ["other", "--prune"]):
        status, _, messages = command("update", "ix", *flags)
        assert (status, "a.bin" in messages, len(jm.Index.load("ix").records)) == (0, True, 4)
    assert command("update", "ix", "misspelt", "--prune")[0] == 2
    assert command("update", "ix", "logs", "--prune")[0] == 0
    assert places() == at_1000("other/d")


@pytest.mark.parametrize("words", ["update ix renamed --prune", "index renamed -o ix --append"])
def test_a_renamed_folder_is_followed_without_sketching(logs, command, sketched, words):
    Path("logs").rename("renamed")
    if "--prune" in words:
        Path("renamed/c.bin").unlink()
    assert command(*words.split())[0] == 0
    assert places() == at_1000(
        *(f"renamed/{path.stem}" for path in sorted(Path("renamed").iterdir()))
    )
    assert sketched == []


def test_rotated_and_swapped_files_are_followed_but_a_copy_is_new(logs, command, write, sketched):
    Path("logs/a.bin").rename("logs/a.bin.1")
    write("logs/a.bin", start=7)
    for old, new in ("bx", "cb", "xc"):
        Path(f"logs/{old}.bin").rename(f"logs/{new}.bin")
    shutil.copy("logs/b.bin", "logs/copy.bin")
    command("update", "ix", "logs")
    rest = at_1000("logs/b", "logs/c", "logs/copy")
    assert places() == [("logs/a.bin", 7), ("logs/a.bin.1", 1000), *rest]
    assert sorted(sketched) == ["logs/a.bin", "logs/copy.bin"]


def test_a_grown_file_appended_again_has_each_hit_once(logs, command):
    with open("logs/a.bin", "ab") as file:
        file.write(b"more")
    command("index", "logs", "-o", "ix", "--append")
    assert places() == at_1000("logs/a", "logs/b", "logs/c")


@pytest.mark.parametrize("grows", [False, True])
def test_two_writers_adding_one_file_give_each_hit_once(logs, write, grows):
    first, second = jm.Index.load("ix"), jm.Index.load("ix")
    write("logs/d.bin")
    first.add(Path("logs/d.bin"))
    if grows:
        with open("logs/d.bin", "ab") as file:
            file.write(b"more")
    second.add(Path("logs/d.bin"))
    for writer in (first, second, first):
        writer.save("ix")
    assert places() == at_1000("logs/a", "logs/b", "logs/c", "logs/d")


def test_indexes_of_two_machines_may_share_a_path(command, write):
    nodes = []
    for start in (1, 2):
        write("log.bin", start, after=280_000)
        nodes.append(jm.Index.from_files("log.bin", M, RATE))
    assert jm.Index.merge(nodes).search(QUERY, verify=False).positions.tolist() == [1, 2]


@pytest.mark.parametrize("compacts", ["neither", "first", "second", "both"])
def test_the_changes_of_two_writers_both_hold(logs, write, compacts):
    first, second = jm.Index.load("ix"), jm.Index.load("ix")
    first.remove("logs/a.bin")
    Path("logs/b.bin").rename("logs/moved.bin")
    first.update("logs/moved.bin")
    write("logs/d.bin")
    second.remove(["logs/c.bin"])
    with pytest.warns(UserWarning, match="missing"):
        second.add(Path("logs/d.bin"))
    if compacts in ("first", "both"):
        first.compact()
    if compacts in ("second", "both"):
        with pytest.warns(UserWarning, match="kept as they are"):
            second.compact()
    for writer in (first, second, first):
        writer.save("ix")
    assert places() == at_1000("logs/d", "logs/moved")


def test_a_merge_with_an_earlier_state_brings_nothing_back_and_says_so(logs):
    earlier, later = jm.Index.load("ix"), jm.Index.load("ix")
    later.remove("logs/a.bin")
    later.compact()
    with pytest.warns(UserWarning, match="removed from one"):
        assert places(jm.Index.merge([earlier, later])) == at_1000("logs/b", "logs/c")


def test_a_touched_file_is_hashed_once(command, write, opened, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    write("a.bin", after=2**20)
    jm.Index.from_files("a.bin", M, RATE).save("ix")
    hashed, file_digest = [], hashlib.file_digest
    monkeypatch.setattr(hashlib, "file_digest", lambda f, n: hashed.append(n) or file_digest(f, n))
    os.chmod("a.bin", 0o400)
    os.utime("a.bin", (1, 1))
    assert [places(), places(), len(hashed)] == [at_1000("a"), at_1000("a"), 1]
    # An update stores what was learnt, so that the cache is not needed.
    command("update", "ix", "a.bin")
    shutil.rmtree(tmp_path / "cache")
    assert [places(), len(hashed)] == [at_1000("a"), 1]


def test_list_and_remove(logs, command):
    assert command("remove", "ix", "logs/b.bin", "logs/nothing.bin")[0] == 2
    assert command("remove", "ix", "")[0] == 2
    assert command("remove", "ix", "logs/b.bin")[0] == 0
    listed = json.loads(command("list", "ix", "--format=json")[1])["records"]
    rows = [(f"logs/{n}.bin", 91_000 + M, None, os.path.realpath(f"logs/{n}.bin")) for n in "ac"]
    assert [tuple(record.values())[:4] for record in listed] == jm.Index.load("ix").records == rows
    assert len(command("list", "ix")[1].splitlines()) == 3
    assert places() == at_1000("logs/a", "logs/c")
    assert json.loads(command("info", "ix", "--format=json")[1])["records"] == 2


def test_info_and_list_do_not_import_jax(logs):
    code = """import sys
from jaxmatch.cli.flags import make_parser
from jaxmatch.cli.main import main
assert [main(make_parser().parse_args([name, "ix"])) for name in ("info", "list")] == [0, 0]
assert "jax" not in sys.modules"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_namesakes_are_removed_by_file_and_sequences_keep_their_names(command, rng):
    for name in "ab":
        bases = "".join(rng.choice(list("ACGT"), 500))
        Path(f"{name}.fa").write_text(f">chr1\n{bases}\n>chr2\n{bases[::-1]}\n")
    index = jm.Index.from_files(["a.fa", "b.fa"], M, RATE)
    index.remove([Path("a.fa"), "chr2"])
    Path("b.fa").rename("c.fasta")
    index.update("c.fasta")
    assert [(row.name, Path(row.file).name) for row in index.records] == [("chr1", "c.fasta")]


def test_an_index_that_is_emptied_still_lives(logs, command):
    assert command("remove", "ix", *sorted(Path("logs").iterdir()))[0] == 0
    with pytest.warns(UserWarning, match="holds no records"):
        assert places() == []
    assert command("compact", "ix")[0] == 0
    assert b"logs" not in b"".join(path.read_bytes() for path in Path("ix").iterdir())
    assert (command("list", "ix")[:2], jm.Index.load("ix").records) == ((0, ""), [])
    command("update", "ix", "logs")
    assert places() == at_1000("logs/a", "logs/b", "logs/c")


def test_compact_rebuilds_what_is_at_hand_and_keeps_the_rest(command, write):
    write("logs/huge.bin", after=2_000_000)
    write("logs/lost.bin")
    command("index", "logs", "-o", "ix", *SETTINGS)
    command("remove", "ix", "logs/huge.bin")
    before = jm.Index.load("ix").nbytes
    Path("logs/lost.bin").rename("away")
    status, _, messages = command("compact", "ix")
    assert (status, "lost.bin" in messages) == (0, True)
    assert jm.Index.load("ix").nbytes <= before * 2 / 9
    write("logs/new.bin")
    command("update", "ix", "logs/new.bin")
    with pytest.warns(UserWarning, match="missing"):
        assert places(verified=False) == at_1000("logs/lost", "logs/new")
    Path("away").rename("logs/lost.bin")
    command("compact", "ix")
    assert places() == at_1000("logs/lost", "logs/new")
    assert (
        jm.Index.load("ix").nbytes
        == jm.Index.from_files(["logs/lost.bin", "logs/new.bin"], M, RATE).nbytes
    )


def test_one_lost_file_does_not_keep_its_removed_neighbours(command, write):
    for name in "abcdefg":
        write(f"logs/{name}.bin", after=700_000 if name in "bf" else 140_000)
    index = jm.Index.from_files("logs", M, RATE)
    before = index.nbytes
    index.remove(["logs/b.bin", "logs/f.bin"])
    Path("logs/d.bin").rename("away")
    with pytest.warns(UserWarning, match="d.bin"):
        index.compact()
    Path("away").rename("logs/d.bin")
    assert [row.name for row in index.records] == [f"logs/{name}.bin" for name in "acdeg"]
    assert (places(index), index.nbytes < before) == (
        at_1000(*(f"logs/{n}" for n in "acdeg")),
        True,
    )


def test_new_files_are_read_as_their_like_were(command, rng):
    Path("traces").mkdir()
    values = rng.integers(0, 2**15, (2, 150_000), np.int16)
    values[0].tofile("traces/a.raw")
    command("index", "traces", "-o", "ix", "--dtype=int16", *SETTINGS)
    values[1].tofile("traces/b.raw")
    command("update", "ix", "traces")
    assert [row.length for row in jm.Index.load("ix").records] == [150_000] * 2


def test_update_sees_the_data_beside_an_index(command, write):
    write("logs/a.bin")
    write("logs/" + "0" * 32 + ".partial")
    assert command("index", "logs", "-o", "logs", "--overwrite", *SETTINGS)[0] == 0
    write("logs/b.bin")
    assert "1 added, 2 unchanged" in command("update", "logs", "logs", "--prune")[2]
    assert len(places("logs")) == 3


def test_bad_files_are_skipped_on_request(command, rng):
    Path("shows").mkdir()
    soundfile.write("shows/good.wav", sound(rng, 5, 8000), 8000)
    Path("shows/broken.wav").write_bytes(b"RIFF" + bytes(30))
    Path("shows/dangling.wav").symlink_to("nowhere")
    status, _, messages = command(
        "index", "shows", "-o", "ix", "--query-length=4s", "--skip-errors"
    )
    assert (status, messages.count("broken.wav"), messages.count("dangling.wav")) == (3, 1, 1)
    facts = json.loads(command("info", "ix", "--format=json")[1])
    assert (facts["records"], facts["duration_seconds"]) == (1, 5)
    assert "0:00:05" in command("info", "ix")[1]
    # A file that has gone bad keeps its old records.
    Path("shows/good.wav").write_bytes(b"RIFF")
    assert [command("update", "ix", "shows", *f)[0] for f in ([], ["--skip-errors"])] == [2, 3]
    assert [row.name for row in jm.Index.load("ix").records] == ["shows/good.wav"]
    assert command("index", "shows", "-o", "none", "--query-length=4s", "--skip-errors")[0] == 2
    assert not Path("none").exists()


def test_a_file_that_fails_only_as_it_is_read_is_skipped_too(logs, monkeypatch):
    read = raw.FileArray._read

    def failing(array, start, stop):
        if array._path.name == "b.bin" and stop > 50_000:
            raise ValueError(f"{array._path}: Input/output error")
        return read(array, start, stop)

    monkeypatch.setattr(raw.FileArray, "_read", failing)
    with pytest.warns(UserWarning, match="skipped logs/b.bin: Input/output error"):
        index = jm.Index.from_files("logs", M, RATE, skip_errors=True)
    assert places(index) == at_1000("logs/a", "logs/c")


@pytest.mark.parametrize("flags", [[], ["--overwrite"], ["--append"]], ids=str)
def test_a_stopped_build_goes_on_from_what_it_saved(
    logs, command, write, monkeypatch, sketched, flags
):
    monkeypatch.setattr(file_sketching, "_MAX_BATCH_FILES", 2)
    names = [f"logs/{name}" for name in "abcdefghij"]
    for name in names[3:]:
        write(f"{name}.bin")
    target, before = "ix" if flags else "logs/ix", places()
    words = ["index", "logs", "-o", target, *flags, *SETTINGS]
    with monkeypatch.context() as patch:
        read_file = readers.read_file

        def interrupted(path, *arguments):
            if path.name == "i.bin":
                raise KeyboardInterrupt
            return read_file(path, *arguments)

        patch.setattr(readers, "read_file", interrupted)
        assert command(*words)[0] == 2
    assert places() == before if flags else "not finished" in command("info", target)[2]
    saved = set(sketched) - {"logs/e.bin"}
    write("logs/e.bin")
    sketched.clear()
    assert "went on" in command(*words)[2]
    assert (len(saved) >= 3, saved & set(sketched)) == (True, set())
    assert places(target) == at_1000(*names)
    listed = {part["file"] for part in manifest.parts_of(manifest.read(Path(target))["segments"])}
    assert set(os.listdir(target)) - listed <= {"jaxmatch.json", "jaxmatch.lock"}


def test_an_index_made_on_windows_finds_its_files(logs, command, sketched):
    stored = manifest.read(Path("ix"))
    path = Path("ix", stored["segments"][0]["records"]["file"])
    table = json.loads(path.read_text())
    for file in table["files"]:
        file["path"] = str(PureWindowsPath("C:/Users/me", file["label"]))
        file["relative_path"] = str(PureWindowsPath(file["relative_path"]))
    path.write_text(json.dumps(table))
    stored["segments"][0]["records"] = parts.describe(path)
    Path("ix/jaxmatch.json").write_bytes(manifest.encode(stored["settings"], stored["segments"]))
    assert places() == at_1000("logs/a", "logs/b", "logs/c")
    assert ("3 unchanged" in command("update", "ix", "logs")[2], sketched) == (True, [])
