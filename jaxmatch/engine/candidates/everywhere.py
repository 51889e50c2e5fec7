"""The simplest source of candidates: every position in scope."""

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


class Everywhere(Proposal):
    """Proposes all of this process's blocks of a segment. `cause` says why nothing better does."""

    is_dense = True

    def __init__(
        self, view: IndexView, part: SegmentInScope, pattern: Pattern, cause: Cause
    ) -> None:
        self.pattern = pattern
        self._finder = RangeFinder(view, part.segment, pattern, pattern.prepared.radius)
        self._blocks = part.held
        self._cause = cause

    def candidates(self, is_wanted: IsWanted | None) -> Candidates:
        blocks = (UncoveredBlock(block, self._cause) for block in self._blocks.tolist())
        return self._finder.candidates(blocks)
