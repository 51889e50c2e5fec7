"""What a watch needs for a sort of stream: the length of its steps, and the queries in squads."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxmatch.backend.devices import Devices
from jaxmatch.core import budget
from jaxmatch.data.query import Query
from jaxmatch.engine import costs
from jaxmatch.errors import InputError, errors_named_after
from jaxmatch.index.planning import plan_for, samples_of
from jaxmatch.index.segment import Segment, Stream
from jaxmatch.index.settings import MAX_QUERY_LENGTH, Layout, Settings
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.progress import tracked
from jaxmatch.tasks.watch.prepared import PreparedBank
from jaxmatch.units import Amount

_DELAY_WINDOWS = 2
"""The default `max_delay`, in lengths of the longest query. A block is then a third overlap."""

_MOST_STEP_WINDOWS = 8
"""The same for the longest step. A longer one would save under an eighth, and hold more."""

_LENGTH_RATIO = 2
"""The longest query of a squad over the shortest, for which its sketch is sized."""

_FEWEST_SKETCHED = 8
"""Patterns in a squad from which it may be sketched. Fewer are scanned a hundred times faster than
sound plays, with nothing to compile."""

_UNSCREENED_HEADROOM = 0.5
"""The share of its score that is planned for, where an index's sketch is so small that nearly every
block is decoded. A watcher stores no sketch, and a larger one lets the screen clear most queries:
benchmarks/watch.py ran music five times as fast. A short query gets only what a sketch can hold."""

_PATTERNS_KEPT = 8
"""Of a sketched squad, ready to verify. Each is as large as its query; others are made again."""


class Watched(NamedTuple):
    """One strand of a query: the query's number, the strand's, and its length in the stream."""

    query: int
    strand: int
    window: int


@dataclasses.dataclass(frozen=True, eq=False)
class Squad:
    """Queries of like length. With no `bank`, all the stream is scanned for them."""

    queries: Sequence[Query]
    encoder: Encoder
    members: list[Watched]
    bank: PreparedBank | None = None

    def pattern(self, member: Watched) -> Pattern:
        return self._patterns(member.query)[member.strand]

    @functools.cached_property
    def longest(self) -> int:
        return max(member.window for member in self.members)

    @functools.cached_property
    def _patterns(self) -> Any:
        size, queries, encoder = _PATTERNS_KEPT if self.bank else None, self.queries, self.encoder
        return functools.lru_cache(size)(lambda number: _patterns(queries[number], encoder))


class Watch(NamedTuple):
    """All that stays the same while a stream is watched. Lengths count its own samples.

    Attributes:
        squads: All the queries.
        sample_rate: The stream's, if it has one.
        step: The stream is searched each time that it has grown by this.
        context: Samples after a window on which its being a match depends.
        ahead: How long a match waits for a better neighbour.
    """

    squads: list[Squad]
    sample_rate: float | None
    step: int
    context: int
    ahead: int

    @classmethod
    def of(
        cls, kind: Kind, queries: list[Query], stream: Entry, max_delay: Amount | None
    ) -> "Watch":
        """For a stream of the sort of this record, which may be empty."""
        rate, threshold = stream.sample_rate, queries[0].threshold
        encoder, members = Encoder.unsampled(kind, [stream], threshold), []
        for number, query in enumerate(tracked(queries, "reading queries", len(queries))):
            patterns = enumerate(_patterns(query, encoder))
            members += [Watched(number, strand, each.window(rate)) for strand, each in patterns]
        members.sort(key=lambda member: member.window)
        longest, context = members[-1].window, kind.front_end.margins(rate)[1]
        delay = max_delay.samples(rate) if max_delay else max(_DELAY_WINDOWS * longest, 2 * context)
        if delay <= context:
            least = f"{context / rate:.2g}s" if rate and context > 1 else "one sample"
            raise InputError(f"max_delay must be over {least}, on which a match's score depends")
        ahead = min(int(encoder.kind.defaults.exclusion * longest), (delay - context) // 2)
        step = min(delay - context - ahead, _MOST_STEP_WINDOWS * longest)
        watch = cls([], rate, step, context, ahead)
        while members:
            count = sum(m.window <= _LENGTH_RATIO * members[0].window for m in members)
            squad, members = Squad(queries, encoder, members[:count]), members[count:]
            watch.squads.append(watch._sketched(kind, squad, stream) or squad)
        return watch

    def _sketched(self, kind: Kind, squad: Squad, stream: Entry) -> Squad | None:
        """The squad with a bank, if that is quicker than a scan. Its encoder suits its queries."""
        rate, threshold, members = self.sample_rate, squad.queries[0].threshold, squad.members
        length = math.floor(members[0].window / kind.takes.samples_per_unit(rate))
        if len(members) < _FEWEST_SKETCHED or length < kind.defaults.align.min_repeat_length:
            return None
        own = self.step + self.context + squad.longest + 1
        if squad.encoder.stream_length(own, rate) > MAX_QUERY_LENGTH:
            return None
        entries = [
            _as_record(squad.encoder.metric.decoded_query(squad.queries[member.query]))
            for member in members
        ]
        samples = samples_of(entries, kind, length, Devices(None))
        encoder, score = Encoder.fit(kind, [stream], samples, length, threshold)
        shortest, longest, block = (
            encoder.stream_length(count, rate) for count in (members[0].window, squad.longest, own)
        )
        reals = budget.reals_needed(
            1, shortest, score * encoder.metric.sizing.headroom, Settings.miss_rate
        )
        if reals > 1:
            return None
        share = (
            1
            if encoder.metric.sizing.has_screening_stage
            else max(_UNSCREENED_HEADROOM, math.sqrt(reals))
        )
        # Rounding to the stream's rate may add a sample to either.
        layout = Layout(0, block + 2 * encoder.metric.channels, longest + encoder.metric.channels)
        settings = Settings(kind.name, length, threshold)
        plan = plan_for(layout, shortest, settings, encoder, share * score)
        segment = Segment("", Stream([stream], encoder.stream_length), encoder, layout, plan, None)
        fitted = dataclasses.replace(squad, encoder=encoder)
        sketch, scan = costs.of_search(segment, fitted.pattern(members[0]), 1 / share, len(members))
        # A scan of one step reads a whole block.
        if len(members) * (scan * layout.block_length - sketch * layout.hop) < costs.PER_QUERY:
            return None
        patterns = (
            _patterns(squad.queries[member.query], encoder)[member.strand]
            for member in tracked(members, "preparing", len(members))
        )
        return dataclasses.replace(fitted, bank=PreparedBank.of(segment, patterns))


def _patterns(query: Query, encoder: Encoder) -> list[Pattern]:
    """They are made from a copy, so that the query itself holds nothing that was read."""
    with errors_named_after(query.name):
        if not len(query.data):
            raise InputError("the query is empty")
        return encoder.patterns(dataclasses.replace(query))


def _as_record(query: Query) -> Entry:
    return Entry(query.name, len(query.data), query.sample_rate, array=query.data)
