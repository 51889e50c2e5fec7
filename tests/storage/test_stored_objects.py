"""Watchers, plans and exports that an earlier release stored still open, and go on working."""

import gzip
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from stored_specimens import WATCHED, exported_inputs, made_plan, watched

import jaxmatch as jm

STORED = Path(__file__).parents[1] / "stored" / "a21a16e"


@pytest.mark.parametrize("name", WATCHED)
@pytest.mark.parametrize("folder", [STORED, STORED.parent / "watcher_format_2"], ids=["1", "2"])
def test_a_watcher_pickled_in_mid_stream_gives_each_remaining_hit_once(folder, name):
    stream, split, places, _ = watched(name)
    lines = (line.split(": ") for line in (folder / "given.txt").read_text().splitlines())
    given = dict(lines)[name].split(", ")
    watcher = pickle.loads(gzip.decompress((folder / f"watcher_{name}.pickle.gz").read_bytes()))
    watcher = pickle.loads(pickle.dumps(watcher))
    rows = watcher.feed(stream[split:]) + watcher.close()
    assert sorted([*given, *(row.query for row in rows)]) == sorted(places)
    # A spectrogram places a hit to within one frame.
    tolerance = 256 if name == "spectrogram" else 0
    assert all(abs(row.position - places[row.query].start) <= tolerance for row in rows)


def test_a_plan_saved_as_json_reads_the_sketch_that_was_made_with_it():
    plan = jm.Plan.from_json((STORED / "plan.json").read_text())
    data, place, _ = exported_inputs("signal")
    found = jm.match(plan, jm.Sketch(np.load(STORED / "sketch.npy")), data[place])
    assert plan == made_plan()
    assert found.positions[found.valid].tolist() == [place.start]


@pytest.mark.parametrize("kind", ["symbols", "signal"])
def test_a_serialised_export_takes_a_newly_frozen_index(kind):
    data, place, options = exported_inputs(kind)
    frozen = jm.Index.build(data, 2048, **options).freeze()
    content = gzip.decompress((STORED / f"locate_{kind}.export.gz").read_bytes())
    found = jax.export.deserialize(bytearray(content)).call(frozen, data[place])
    assert found.positions[found.valid].tolist() == [place.start]
    assert found.status == jm.Status.OK
