"""Plan how a stream is watched: how often it is searched, and how each query is sought.

The stream is searched each time that it has grown by a *step*. Before a match is reported, it waits
for the samples after it on which its score depends (the *context*), for any better neighbour (the
*lookahead*), and for the step to end. So the step is chosen such that

    context + lookahead + step <= max_delay.

Queries of similar length form a *length group*. A small group is sought by a scan, which compares
every window with the data. For a large group it is quicker to sketch each step's block of the
stream once, and to scan only where that sketch shows a peak. A *pattern* is one strand of a query,
ready to be compared.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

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
from jaxmatch.tasks.watch.prepared import PreparedProbes
from jaxmatch.units import Amount


@dataclasses.dataclass(frozen=True)
class _WatchTuning:
    """The tuning values of a watch."""

    default_delay_lengths: int = 2
    """The default `max_delay`, in lengths of the longest query. A third of each block is then
    overlap with the one before."""

    max_step_lengths: int = 8
    """The longest step, in lengths of the longest query. A longer step would save less than an
    eighth of the work, and hold more samples."""

    max_length_ratio: int = 2
    """The most by which a group's longest query may exceed its shortest, as a ratio. The group's
    sketch is sized for the shortest."""

    min_patterns_to_sketch: int = 8
    """The fewest patterns in a group for which a sketch is considered. Fewer are scanned a hundred
    times faster than sound plays, with nothing to compile."""

    unscreened_score_fraction: float = 0.5
    """The fraction of a match's score that the sketch is planned for, if the metric has no
    screening stage. A lower score makes a larger sketch.

    An index's sketch of such data is so small that nearly every block is decoded. A watcher stores
    no sketch, and a larger one lets the screen rule out most queries: benchmarks/watch.py ran music
    five times as fast.
    """

    cached_queries: int = 8
    """Queries of a sketched group whose patterns are kept, ready to verify a peak. A pattern is as
    large as its query, so the others are made again when they are needed."""


_TUNING = _WatchTuning()


class WatchedStrand(NamedTuple):
    """One strand of one query.

    Attributes:
        query: The query's number.
        strand: The strand's place among the query's patterns.
        window: The length of a match, in the stream's own samples.
    """

    query: int
    strand: int
    window: int


@dataclasses.dataclass(frozen=True, eq=False)
class LengthGroup:
    """Strands of similar length, which are sought together.

    Attributes:
        queries: All the queries of the watch, not only this group's.
        encoder: What makes their patterns.
        members: This group's strands, from the shortest to the longest.
        probes: The members' sketches. If None, the whole stream is scanned for them.
    """

    queries: Sequence[Query]
    encoder: Encoder
    members: list[WatchedStrand]
    probes: PreparedProbes | None = None

    def pattern(self, member: WatchedStrand) -> Pattern:
        """Return a member's pattern, which is made again if it is not cached."""
        return self._cached_patterns(member.query)[member.strand]

    @functools.cached_property
    def longest(self) -> int:
        """The longest member's window."""
        return max(member.window for member in self.members)

    @functools.cached_property
    def _cached_patterns(self) -> Callable[[int], list[Pattern]]:
        """A caching function from a query's number to its patterns."""
        # A group that is scanned needs every pattern at every step, so it keeps them all.
        size = _TUNING.cached_queries if self.probes else None
        queries, encoder = self.queries, self.encoder  # Closing over `self` would make a cycle.
        return functools.lru_cache(size)(lambda number: _patterns(queries[number], encoder))


class Watch(NamedTuple):
    """All that stays the same while a stream is watched. Lengths count the stream's own samples.

    Attributes:
        groups: All the queries, from the shortest group to the longest.
        sample_rate: The stream's, if it has one.
        step: The stream is searched each time that it has grown by this.
        context: The samples after a window that are needed to tell whether it is a match.
        lookahead: How long a match waits for a better neighbour.
    """

    groups: list[LengthGroup]
    sample_rate: float | None
    step: int
    context: int
    lookahead: int

    @classmethod
    def of(
        cls, kind: Kind, queries: list[Query], stream: Entry, max_delay: Amount | None
    ) -> "Watch":
        """Plan a watch for a stream with the type and rate of `stream`, which may be empty."""
        rate = stream.sample_rate
        encoder = Encoder.unsampled(kind, [stream], queries[0].threshold)
        members = [
            WatchedStrand(number, strand, pattern.window(rate))
            for number, query in enumerate(tracked(queries, "reading queries", len(queries)))
            for strand, pattern in enumerate(_patterns(query, encoder))
        ]
        members.sort(key=lambda member: member.window)
        longest = members[-1].window

        _, context = kind.front_end.margins(rate)
        default_delay = max(_TUNING.default_delay_lengths * longest, 2 * context)
        delay = max_delay.samples(rate) if max_delay else default_delay
        if delay <= context:
            least = f"{context / rate:.2g}s" if rate and context > 1 else "one sample"
            raise InputError(f"max_delay must be over {least}, on which a match's score depends")
        lookahead = min(int(encoder.kind.defaults.exclusion * longest), (delay - context) // 2)
        step = min(delay - context - lookahead, _TUNING.max_step_lengths * longest)

        watch = cls([], rate, step, context, lookahead)
        while members:
            max_window = _TUNING.max_length_ratio * members[0].window
            count = sum(member.window <= max_window for member in members)
            group = LengthGroup(queries, encoder, members[:count])
            watch.groups.append(watch._with_probes(kind, group, stream) or group)
            members = members[count:]
        return watch

    def _with_probes(self, kind: Kind, group: LengthGroup, stream: Entry) -> LengthGroup | None:
        """Return the group set up to be sought by a sketch, or None if a scan is the better way."""
        members = group.members
        if len(members) < _TUNING.min_patterns_to_sketch:
            return None
        if (planned := self._plan_sketch(kind, group, stream)) is None:
            return None
        segment, score_fraction = planned
        fitted = dataclasses.replace(group, encoder=segment.encoder)
        cost = costs.of_search(
            segment, fitted.pattern(members[0]), 1 / score_fraction, len(members)
        )
        # The sketch's cost is counted for each new value, but a step's scan reads a whole block.
        saving = cost.scan * segment.layout.block_length - cost.sketch * segment.layout.hop
        if len(members) * saving < costs.PER_QUERY:
            return None
        patterns = (
            _patterns(group.queries[member.query], segment.encoder)[member.strand]
            for member in tracked(members, "preparing", len(members))
        )
        return dataclasses.replace(fitted, probes=PreparedProbes.of(segment, patterns))

    def _plan_sketch(
        self, kind: Kind, group: LengthGroup, stream: Entry
    ) -> tuple[Segment, float] | None:
        """Plan the sketch of one step's block of the stream, for a group's queries.

        Returns:
            A segment with no data, which carries the encoder, layout and plan; and the fraction of
            a match's score that was planned for. None if the queries are too short for a sketch,
            or the block is too long.
        """
        rate = self.sample_rate
        threshold = group.queries[0].threshold
        shortest_window = group.members[0].window
        query_length = math.floor(shortest_window / kind.takes.samples_per_unit(rate))
        if query_length < kind.defaults.align.min_repeat_length:
            return None
        block_samples = self.step + self.context + group.longest + 1
        if group.encoder.stream_length(block_samples, rate) > MAX_QUERY_LENGTH:
            return None

        # None of the stream has been seen yet, so the encoder is fitted to the queries instead.
        entries = [
            _as_record(group.encoder.metric.decoded_query(group.queries[member.query]))
            for member in group.members
        ]
        samples = samples_of(entries, kind, query_length, Devices(None))
        encoder, score = Encoder.fit(kind, [stream], samples, query_length, threshold)
        sizing, channels = encoder.metric.sizing, encoder.metric.channels
        shortest, longest, block_length = (
            encoder.stream_length(count, rate)
            for count in (shortest_window, group.longest, block_samples)
        )
        reals_per_value = budget.reals_needed(
            1, shortest, score * sizing.headroom, Settings.miss_rate
        )
        if reals_per_value > 1:
            return None
        score_fraction = 1.0
        if not sizing.has_screening_stage:
            # A sketch's size goes as 1 / score^2. The root keeps it no larger than the block.
            score_fraction = max(_TUNING.unscreened_score_fraction, math.sqrt(reals_per_value))

        # Rounding to the stream's rate may add a sample to the block, and to a query.
        layout = Layout(0, block_length + 2 * channels, longest + channels)
        settings = Settings(kind.name, query_length, threshold)
        plan = plan_for(layout, shortest, settings, encoder, score_fraction * score)
        segment = Segment("", Stream([stream], encoder.stream_length), encoder, layout, plan, None)
        return segment, score_fraction


def _patterns(query: Query, encoder: Encoder) -> list[Pattern]:
    """Return a query's pattern on each strand. Errors are given the query's name."""
    with errors_named_after(query.name):
        if not len(query.data):
            raise InputError("the query is empty")
        # A copy is used, so that the query itself does not hold on to what is read for this.
        return encoder.patterns(dataclasses.replace(query))


def _as_record(query: Query) -> Entry:
    return Entry(query.name, len(query.data), query.sample_rate, array=query.data)
