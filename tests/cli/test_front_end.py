"""The command is a client of the library: it has its kinds, its answers and its errors."""

from pathlib import Path

import numpy as np
import pytest
from oracles import QUERY_LENGTH, RATE

import jaxmatch as jm
from jaxmatch.cli.dense_peer import Blocking, DensePeer
from jaxmatch.cli.flags import make_parser
from jaxmatch.engine.search import Search
from jaxmatch.kinds import KINDS
from jaxmatch.metrics.hamming.prepared import PreparedSymbols

M = QUERY_LENGTH


def test_the_kind_flag_takes_every_kind():
    parsed = (make_parser().parse_args(["find", "q", "d", "--kind", kind]) for kind in KINDS)
    assert [arguments.kind for arguments in parsed] == list(KINDS)


@pytest.mark.parametrize("owner, method", [(PreparedSymbols, "__init__"), (Search, "finish")])
def test_an_internal_error_is_shown_as_one(command, monkeypatch, owner, method):
    Path("data").write_bytes(b"some bytes")
    monkeypatch.setattr(owner, method, lambda *_: np.ones(2) + np.ones(3))
    status, _, messages = command("find", "data", "data")
    assert (status, "Traceback" in messages, "internal error" in messages) == (2, True, True)
    status, _, messages = command("find", "data", "absent")
    assert (status, messages) == (2, "jaxmatch: error: absent: No such file or directory\n")


def test_the_library_reads_a_query_file_with_a_dtype_as_the_command_does(rng, command):
    tokens = rng.integers(0, 2**15, 50_000, np.int16)
    tokens[777:][:M].tofile("q.raw")
    jm.Index.build(tokens, M, RATE).save("index")
    output = command("search", "index", "q.raw", "--dtype=int16", "--format=bed")[1]
    hits = jm.Index.load("index").search(Path("q.raw"), dtype="int16")
    assert [int(output.split()[1])] == hits.positions.tolist() == [777]


def test_the_library_aligns_with_indexes_and_files_as_the_command_does(rng, command):
    stored, loose = rng.bytes(50_000), rng.bytes(50_000)
    for name, content in {"a": stored, "b": loose, "q": stored[:M] + loose[-M:]}.items():
        Path(name).write_bytes(content)
    index = jm.Index.from_files("a", M, RATE)
    index.save("index")
    output = command("align", "q", "index", "b", "--format=bed")[1]
    rows = [(row.record, str(row.position)) for row in jm.align([index, Path("b")], Path("q"))]
    assert [tuple(line.split()[:2]) for line in output.splitlines()] == rows
    assert rows == [("a", "0"), ("b", str(50_000 - M))]


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("blocking", [None, Blocking(128, 3)])
def test_the_dense_peer_finds_what_numpy_does(rng, is_stored, blocking):
    data, query = rng.integers(-9, 9, 5003, np.int8), rng.integers(-9, 9, 100, np.int8)
    sums = np.correlate(data.astype(int), query.astype(int), "valid")
    found = DensePeer(data, len(query), is_stored, blocking).search(query, 300.5)
    assert found.tolist() == np.flatnonzero(sums > 300).tolist() != []
