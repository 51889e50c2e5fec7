"""Additions share blocks and compiled code, and any sequence of changes keeps an index right."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from oracles import QUERY_LENGTH, assert_from_the_sketch
from specimens import collection

import jaxmatch as jm
from jaxmatch.index import appending, joining, quantize

M = QUERY_LENGTH


def random_bytes(rng, count):
    return np.frombuffer(rng.bytes(count), np.uint8).copy()


def coefficients(segment):
    return np.array([quantize.unpack(row, segment.coefficients)[0] for row in segment.rows])


def test_joined_additions_have_the_sketch_of_one_build(rng, build, data):
    hop = 2**18 - 2 * M
    # They end in a block, in the overlap of two, exactly where each begins and ends, and nowhere.
    lengths = [hop - 200_000, 5, 2 * M - 5, 0, hop - 2 * M, 3 * hop + 9, *rng.integers(1, 9000, 30)]
    index = build(data[:200_000])
    for length in lengths:
        index.add(random_bytes(rng, length))
    (joined,) = index._contents.segments
    expected = coefficients(appending.sketch_segment(joined, index._devices))
    errors = np.linalg.norm(coefficients(joined) - expected, axis=1)
    assert (errors <= 0.025 * np.linalg.norm(expected, axis=1)).all()


def test_a_hundred_additions_are_searched_as_one_segment_and_compile_nothing(
    tmp_path, rng, build, data, compilations
):
    index = build(data)
    index.search(data[:M])
    parts = {str(n): random_bytes(rng, int(M * 30 ** rng.random())) for n in range(1, 101)}
    with compilations() as compiled:
        for part in parts.values():
            index.add(part)
        index.save(tmp_path)
        without_data = jm.Index.load(tmp_path)
        for name in ("1", "57", "100"):
            for state in (index, without_data):
                hits = state.search(parts[name][-M:])
                assert_from_the_sketch(hits, [len(parts[name]) - M])
                assert hits.records.tolist() == [name]
    (whole,) = build({"0": data, **parts})._contents.segments
    (joined,) = without_data._contents.segments
    assert (compiled, joined.layout.blocks <= whole.layout.blocks + 1) == ([], True)
    for state in (index, without_data):
        state.compact()
        assert state.nbytes <= 1.1 * whole.nbytes
        assert state.search(parts["57"][:M]).records.tolist() == ["57"]


def test_a_tiny_beginning_does_not_bind_a_large_addition(monkeypatch, rng, build, data):
    monkeypatch.setattr(appending, "_MIN_BLOCKS_FOR_OWN_PLAN", 3)
    index = build(data[:10])
    index.add(data)
    assert index._contents.segments[-1].plan == build(data).plan != index.plan


def test_data_that_the_encoder_is_blind_to_gets_its_own(rng, build, data):
    index = build(data)
    alphabet = index._contents.segments[0].encoder.metric.alphabet
    alike = np.flatnonzero(alphabet.signs(np.arange(256, dtype=np.uint8)) > 0).astype(np.uint8)
    other = rng.choice(alike[:2], 300_000)
    index.add(other)
    assert_from_the_sketch(index.search(other[77 : 77 + M], records=["1"]), [77])


def test_additions_of_three_channels_begin_blocks_and_records_on_the_first(tmp_path, rng):
    parts = [rng.standard_normal((count, 3), np.float32) for count in (9000, 70_001, 8000, 90_002)]
    index = jm.Index.build(parts[0], 4000, min_score=0.9)
    for part in parts[1:]:
        index.add(part)
    assert [segment.stream.origin % 3 for segment in index._state.segments] == [0] * 4
    for name, values in (("odd", parts[1][:, 0]), ("even", parts[0])):
        np.save(tmp_path / name, values)
    with pytest.raises(ValueError, match="channels each: 3, not 1"):
        index.add(parts[1][:, 0])
    with pytest.warns(UserWarning, match=r"skipped .*odd\.npy.*channels"):
        index.update(tmp_path, skip_errors=True)
    assert len(index.records) == 5
    hits = index.search(parts[3][-4000:], verify=False)
    assert ([(hit.record, hit.position) for hit in hits], len(index._contents.segments)) == (
        [("3", 86_002)],
        1,
    )


@pytest.mark.parametrize("kind", ["dna", "iq", "audio"])
def test_every_kind_shares_its_blocks_and_is_compacted_without_its_data(tmp_path, kind):
    specimen = collection(kind)
    index = specimen.index("ab")
    for name in ("c", "again"):
        index.add(specimen.records["c"], name)
    assert [entry.name for entry in index._contents.segments[-1].stream.entries][-2:] == [
        "c",
        "again",
    ]
    index.remove("a")
    index.save(tmp_path)
    index = jm.Index.load(tmp_path)
    index.compact()
    index.save(tmp_path)
    hits = jm.Index.load(tmp_path).search(specimen.query)
    assert [(hit.record, hit.position) for hit in hits] == [("c", 20_000), ("again", 20_000)]


class Model:
    """An index, beside the dict of records that it should hold."""

    def __init__(self, rng, build):
        self.rng, self.build, self.count = rng, build, 0
        self.query = random_bytes(rng, M)
        self.records = {"first": self.values(200_000)}
        self.index, self.has_arrays = build(self.records), True
        self.index.save("ix")
        Path("files").mkdir()

    def values(self, least=0):
        values = random_bytes(self.rng, least + int(1000 * 600 ** self.rng.random()))
        for half in np.array_split(values, 2) if len(values) >= 2 * M else []:
            start = self.rng.choice([0, len(half) - M, self.rng.integers(len(half) - M + 1)])
            half[start : start + M] = self.query
        return values

    def name(self):
        self.count += 1
        return f"r{self.count}"

    def add(self):
        name, values = self.name(), self.values()
        self.index.add(values, name)
        self.records[name] = values

    def remove(self):
        names = [name for name in self.records if self.rng.random() < 0.3]
        self.index.remove(names)
        self.records = {name: self.records[name] for name in self.records if name not in names}

    def update(self):
        for path in sorted(Path("files").iterdir()):
            fate = self.rng.integers(6)
            if fate == 0:
                path.unlink()
            elif fate == 1:
                path.rename(path.with_name(self.name()))
            elif fate == 2:
                path.write_bytes(path.read_bytes() + self.values().tobytes())
        self.values().tofile(Path("files", self.name()))
        self.index.update("files", prune=True)
        self.records = self.arrays()
        self.records |= {str(path): np.fromfile(path, np.uint8) for path in Path("files").iterdir()}

    def merge(self):
        new = {self.name(): self.values(200_000)}
        parts = [self.index, self.build(new), self.index]
        self.index = jm.Index.merge(parts[self.rng.integers(2) :])
        self.records |= new

    def compact(self):
        self.index.compact()

    def save(self):
        self.index.save("ix")

    def load(self):
        self.save()
        self.has_arrays = self.rng.random() < 0.5
        self.index = jm.Index.load("ix", self.arrays() if self.has_arrays else None)

    def rival(self):
        """Another writer makes changes, while this one has some that are not saved."""
        self.save()
        mine, self.index = self.index, jm.Index.load("ix", self.arrays())
        mine.add(values := self.values(), name := self.name())
        for step in self.rng.permutation(["add", "remove", "compact"]):
            getattr(self, step)()
        self.save()
        self.index, self.records[name] = mine, values
        if self.rng.random() < 0.5:
            self.compact()
        self.load()

    def arrays(self):
        return {name: values for name, values in self.records.items() if "files" not in name}

    def dense(self):
        for name, values in self.records.items():
            text, start = values.tobytes(), -1
            while (start := text.find(self.query.tobytes(), start + 1)) >= 0:
                yield name, start

    def check(self):
        rows = sorted((row.name, row.length) for row in self.index.records)
        assert rows == sorted((name, len(values)) for name, values in self.records.items())
        hits = self.index.search(self.query)
        found = sorted((hit.record, hit.position) for hit in hits)
        assert (hits.complete, hits.dense_fraction) == (True, 0)
        assert found == sorted(self.dense())
        assert hits.verified or not self.has_arrays


@pytest.mark.parametrize("seed", range(4))
def test_random_changes_agree_with_a_dict_and_a_dense_search(tmp_path, monkeypatch, build, seed):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(joining, "MAX_JOINED_BYTES", 2 ** (17 + 2 * seed))
    model = Model(np.random.default_rng(seed), build)
    steps = ["add", "add", "remove", "update", "merge", "compact", "save", "load", "rival"]
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "the index holds no records")
        for step in model.rng.choice(steps, 20):
            getattr(model, step)()
            model.check()
