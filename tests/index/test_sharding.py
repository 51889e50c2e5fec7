"""Blocks shared between virtual devices, and between real processes."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import Mesh
from oracles import QUERY_LENGTH, assert_from_the_sketch, plant, spread_out
from two_hosts import places, planted

import jaxmatch as jm
from jaxmatch.backend import devices
from jaxmatch.engine.candidates import block_search
from jaxmatch.index.build import sketch_block
from jaxmatch.storage import sketches

M, HOP = QUERY_LENGTH, 2**18 - 2 * QUERY_LENGTH


@pytest.fixture
def mesh():
    return Mesh(np.array(jax.devices("cpu")).reshape(2, 2), ("rows", "columns"))


@pytest.mark.parametrize("blocks", [1, 4, 7, 130])
def test_four_devices_give_the_hits_of_one(rng, build, mesh, blocks):
    data, query = np.frombuffer(rng.bytes(blocks * HOP), np.uint8).copy(), rng.bytes(3 * M)
    positions = spread_out(rng, len(data), 3 * M, 12)
    plant(data, np.frombuffer(query, np.uint8), positions)
    single, sharded = build(data), build(data, mesh=mesh)
    for verify in (True, False):
        expected, hits = (index.search(query, verify=verify) for index in (single, sharded))
        assert_from_the_sketch(hits, positions)
        np.testing.assert_allclose(hits.scores, expected.scores, atol=1e-3)


def test_a_stored_index_opens_on_a_mesh(tmp_path, build, data, mesh):
    build(data).save(tmp_path)
    assert_from_the_sketch(jm.Index.load(tmp_path, mesh=mesh).search(data[-M:]), [len(data) - M])


def test_the_compiled_programs_gather_nothing(monkeypatch, build, data, mesh):
    compiled, make_program = {}, devices._program

    def spying_program(function, *options):
        program = make_program(function, *options)

        def run(*arguments):
            compiled[function] = program.lower(*arguments).compile()
            return program(*arguments)

        return run

    monkeypatch.setattr(devices, "_program", spying_program)
    build(data, mesh=mesh).search(data[:M])
    assert set(compiled) == {sketch_block, block_search.search_blocks}
    for program in compiled.values():
        assert not re.search("all-gather|all-reduce|all-to-all|collective", program.as_text())
        blocks = jax.tree.leaves(program.input_shardings)[0]
        assert (len(blocks.device_set), blocks.is_fully_replicated) == (4, False)


def run_two_hosts(job, folder=None):
    """What two processes report. They run in a network of their own that has only loopback."""
    isolate = ["unshare", "--map-root-user", "--net", "--uts"]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"]).returncode:
        pytest.skip("needs Linux network namespaces, since Gloo listens where the host name points")
    script = Path(__file__).parents[1] / "start_two_hosts.py"
    result = subprocess.run(
        [*isolate, sys.executable, script, job], capture_output=True, timeout=200, cwd=folder
    )
    assert result.returncode == 0, result.stderr.decode()
    return json.loads(result.stdout)


@pytest.fixture(scope="module")
def two_hosts():
    return run_two_hosts("searching")


def test_two_processes_give_the_hits_of_one_and_each_reads_only_its_own_blocks(two_hosts):
    first, second = (host["reports"][0] for host in two_hosts)
    for report in (first, second):
        assert report["sharded"] == report["single"]
        assert [len(hits) for hits in report["sharded"]] == [5, 5, 5]
    assert first["read"] == [0, 3 * HOP + 2 * M]
    assert second["read"] == [3 * HOP, 5 * HOP]


def test_when_one_process_dies_the_other_fails_and_gives_no_answer(two_hosts):
    survivor, _ = two_hosts
    assert survivor["status"] != 0
    assert len(survivor["reports"]) == 1
    assert survivor["seconds_alone"] < 60


def test_two_processes_save_an_index_that_one_or_two_load(tmp_path, monkeypatch, build):
    (values, query), folder = planted(), tmp_path.resolve()
    values.tofile(folder / "copy")
    alone = build(values, name="a")
    alone.save(folder / "alone")
    expected = places(alone.search(query))
    changed = [*(["copy", position] for _, position in expected), ["short", 0]]
    survivor, killed = run_two_hosts("saving", folder)
    for (report,) in (survivor["reports"], killed["reports"]):
        for name in ("built", "alone"):
            assert (report[name]["hits"], 0.3 < report[name]["share"] < 0.8) == (expected, True)
        assert (report["changed"], "another index" in report["refusal"]) == (changed, True)
    assert places(jm.Index.load(folder / "changed").search(query)) == changed

    # The second was killed while it wrote its share of a later state into this folder.
    assert (survivor["status"] != 0, killed["status"]) == (True, -9)
    for mapped_from in (2**24, 1):
        monkeypatch.setattr(sketches, "_MIN_MAPPED_BYTES", mapped_from)
        earlier = jm.Index.load(folder / "built", values)
        assert places(earlier.search(query)) == expected
        earlier.save(folder / f"again-{mapped_from}")
        assert places(jm.Index.load(folder / f"again-{mapped_from}").search(query)) == expected
    earlier.save(folder / "built")
    assert len(list((folder / "built").glob("*.npy"))) == 2
