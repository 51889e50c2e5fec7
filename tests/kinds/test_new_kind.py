"""A new kind needs only a front end, an existing metric and defaults. Every verb then works."""

import numpy as np

import jaxmatch as jm
from jaxmatch.data.sources import LazyArray, read
from jaxmatch.frontends import inputs
from jaxmatch.frontends.base import FrontEnd
from jaxmatch.kinds import KINDS, Kind, defaults
from jaxmatch.metrics.pearson.metric import SignalPearson

HOP, COPY, FIRST, SECOND = 8, 32_000, 160_000, 640_000


class Envelope(FrontEnd):
    """Gives a signal's mean magnitude in each hop, so that its carrier does not matter."""

    takes = inputs.SAMPLES

    def step(self, sample_rate):
        return HOP

    def convert(self, source):
        def levels(start, stop):
            return np.abs(read(source.data, start * HOP, stop * HOP)).reshape(-1, HOP).mean(axis=1)

        return LazyArray((len(source.data) // HOP,), source.data.dtype, levels)


def test_every_verb_works_on_a_new_kind(rng, monkeypatch, tmp_path):
    monkeypatch.setitem(
        KINDS, "envelope", Kind("envelope", Envelope(), SignalPearson, defaults.SIGNAL)
    )
    levels = np.repeat(rng.uniform(size=120_000), HOP).astype("f4")
    levels[SECOND:][:COPY] = levels[FIRST:][:COPY]
    # Each copy has a carrier of its own, so as plain signals they share nothing.
    data, other = levels * rng.choice(np.float32([-1, 1]), (2, len(levels)))
    query, copies = other[FIRST:][:COPY], [FIRST, SECOND]
    assert not jm.find(data, query, kind="signal")

    assert jm.find(data, query, kind="envelope").positions.tolist() == copies
    jm.Index.build(data, COPY, kind="envelope").save(tmp_path)
    hits = jm.Index.load(tmp_path, data).search(query)
    assert (hits.positions.tolist(), hits.complete, hits.dense_fraction) == (copies, True, 0)
    for rows in jm.align(data, query, kind="envelope"), jm.repeats(data, 24_000, kind="envelope"):
        spans = sorted([row.position, row.end] for row in rows)
        np.testing.assert_allclose(
            spans, [[start, start + COPY] for start in copies], atol=COPY / 50
        )
    watcher = jm.Watcher({"query": query}, kind="envelope")
    seen = [row for chunk in np.array_split(data, 7) for row in watcher.feed(chunk)]
    assert [row.position for row in seen + watcher.close()] == copies
