"""A kind of data: a front end, a metric, and the defaults that suit the two together."""

import dataclasses
from collections.abc import Hashable
from typing import Any

from jaxmatch.data.sources import Source
from jaxmatch.errors import InputError
from jaxmatch.frontends.base import ConvertedSource, FrontEnd
from jaxmatch.frontends.inputs import FileRules, InputType
from jaxmatch.kinds.defaults import Defaults
from jaxmatch.metrics.metric import Metric
from jaxmatch.spelling import suggestion

KINDS: dict[str, "Kind"] = {}
"""Every kind, by name. The package's `__init__` fills it in."""


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    """One kind of data. `name` is what callers give as `kind=`, and what an index stores."""

    name: str
    front_end: FrontEnd
    metric: type[Metric]
    defaults: Defaults

    @property
    def takes(self) -> InputType:
        """The type of data that the user gives."""
        return self.front_end.takes

    @property
    def files(self) -> FileRules:
        """Which files hold that data, and how they are read."""
        return self.takes.files

    @property
    def columns(self) -> frozenset[str]:
        """Which of "mismatches", "edits" and "strand" its results have."""
        return self.metric.columns | ({"strand"} if any(self.front_end.strands) else set())

    def converted(self, source: Source) -> Source:
        """Return a record as the metric sees it."""
        return ConvertedSource(self.front_end, source)

    def sort_of(self, source: Source) -> Hashable:
        """Return what records must agree in to share an encoder: being text, or being complex."""
        return self.metric.sort_of(self.converted(source))

    def rough_score(self, threshold: float) -> float:
        """Return about the score that a sketch is planned for, before any data has been seen."""
        return self.metric.sizing.headroom * self.metric.rough_score(threshold)

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return kind_named, (self.name,)


def kind_named(name: Any) -> Kind:
    """Return the kind that a caller or a stored index names."""
    if not isinstance(name, str) or name not in KINDS:
        choices = ", ".join(map(repr, KINDS))
        raise InputError(f"kind must be one of {choices}, not {name!r}{suggestion(name, KINDS)}")
    return KINDS[name]
