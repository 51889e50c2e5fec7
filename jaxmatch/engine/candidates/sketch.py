"""The Fourier sketch as a source of candidates.

Each pattern is cut into pieces, and each piece gives a probe. `anchors` correlates the probes with
the sketch of every block. A peak proposes one start, and a block whose decoding proves nothing is
proposed whole.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmatch.backend.runner import run_each
from jaxmatch.engine.candidates.anchors import Findings, ProbedPattern, find_anchors, rescore
from jaxmatch.engine.candidates.ranges import (
    Candidates,
    IsWanted,
    Proposal,
    RangeFinder,
    UncoveredBlock,
)
from jaxmatch.engine.causes import Cause
from jaxmatch.engine.view import IndexView, SegmentInScope
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.metrics.prepared import Probe


class SketchRequest(NamedTuple):
    """A pattern to seek, and how it stands to what the sketch was planned for.

    Attributes:
        pattern: What is sought.
        is_short: Whether it is shorter than the planned query length.
        is_loose: Whether its threshold is looser than the planned one.
    """

    pattern: Pattern
    is_short: bool
    is_loose: bool


class SketchSource:
    """Reads the sketches of an index's segments. It makes each pattern's probes only once."""

    def __init__(self, view: IndexView) -> None:
        self._view = view
        self._probes: dict[tuple[Pattern, int], list[Probe]] = {}

    def propose(self, part: SegmentInScope, requests: Sequence[SketchRequest]) -> list[Proposal]:
        """Return a proposal for each request, from one pass over a segment's sketch."""
        view = self._view
        probed = self._with_probes(
            [request.pattern for request in requests], part.segment.layout.overlap
        )
        results = find_anchors(
            part.segment, part.blocks, probed, view.devices, view.verified, len(requests)
        )
        return [
            _SketchProposal(view, part, request, *result)
            for request, result in zip(requests, results, strict=True)
        ]

    def _with_probes(self, patterns: list[Pattern], longest: int) -> Iterator[ProbedPattern]:
        """Yield each pattern with its probes, which are at most `longest` values of the stream.

        They are made a batch at a time, so that the device can work on the batch before.
        """
        size = self._view.devices.platform.probes_per_batch
        for first in range(0, len(patterns), size):
            batch = patterns[first : first + size]
            new = [pattern for pattern in batch if (pattern, longest) not in self._probes]
            calls = [
                (pattern.prepared.runner, pattern.prepared.probing(longest)) for pattern in new
            ]
            for pattern, probes in zip(new, run_each(calls), strict=True):
                self._probes[pattern, longest] = probes.listed()
            yield from (ProbedPattern(pattern, self._probes[pattern, longest]) for pattern in batch)


class _SketchProposal(Proposal):
    """One pattern's peaks in a segment's sketch, and the blocks that the sketch does not cover."""

    def __init__(
        self,
        view: IndexView,
        part: SegmentInScope,
        request: SketchRequest,
        probed: ProbedPattern,
        findings: Findings,
    ) -> None:
        self.pattern = request.pattern
        self.is_dense = request.is_short or not probed.probes
        self._view = view
        self._part = part
        self._request = request
        self._probed = probed
        self._findings = findings

    def candidates(self, is_wanted: IsWanted | None) -> Candidates:
        view, segment, probed = self._view, self._part.segment, self._probed
        heights: dict[int, float] = {}
        for anchor in self._findings.anchors:
            start = anchor.position - probed.probes[anchor.piece].offset
            heights[start] = max(heights.get(start, 0.0), anchor.score, key=abs)
        finder = RangeFinder(view, segment, self.pattern, probed.radius)
        candidates = finder.candidates(self._uncovered_blocks(), heights, is_wanted)
        if view.verified:
            return candidates

        # Without the data, the sketch's own height has to serve as the score.
        starts = finder.unverifiable(heights)
        if len(probed.probes) > 1:
            heights = rescore(segment, probed, starts, view.devices)
        kept = {start: heights[start] for start in starts if start in heights}
        return candidates._replace(estimates=finder.estimates(kept))

    def _uncovered_blocks(self) -> Iterator[UncoveredBlock]:
        """Yield the blocks in which the sketch could have missed a match, with the root cause."""
        held, prepared = self._part.held, self.pattern.prepared
        if self.is_dense:
            cause = Cause.SHORT if self._request.is_short else Cause.BLIND
            yield from (UncoveredBlock(block, cause) for block in held.tolist())
            return
        for block, piece, cause in self._findings.uncovered:
            if cause is Cause.NOISY and self._request.is_loose:
                cause = Cause.LOOSE
            offset = 0 if piece is None else self._probed.probes[piece].offset
            yield UncoveredBlock(block, cause, offset)
        dead = self._part.segment.blocks_with_dropouts(
            prepared.varying_channels, prepared.stream_length
        )
        for block in np.intersect1d(dead, held).tolist():
            yield UncoveredBlock(block, Cause.DEAD_CHANNEL)
