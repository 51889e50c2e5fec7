"""What an `Index` holds, and the search of it."""

import abc
from typing import Any, NamedTuple

from jaxmatch import notices
from jaxmatch.api.keywords import Keywords
from jaxmatch.api.opening_data import DataForm
from jaxmatch.api.opening_queries import Queries, QueryOpener
from jaxmatch.backend.devices import Devices
from jaxmatch.engine.search import Search
from jaxmatch.engine.table import Answers
from jaxmatch.errors import InputError
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings, threshold_for
from jaxmatch.index.state import IndexState, checked_merge
from jaxmatch.kinds import Kind, kind_named


class IndexContents(NamedTuple):
    """An index at one moment: its state, and the devices that its sketch is spread over."""

    state: IndexState
    devices: Devices

    @classmethod
    def merged(cls, parts: list["IndexContents"]) -> "IndexContents":
        """Return one index with the records of all, in order. Raises if their settings differ."""
        devices = parts[0].devices
        for part in parts:
            spans_hosts = max(devices.hosts, part.devices.hosts) > 1
            if spans_hosts and devices != part.devices:
                raise InputError("cannot merge indexes whose mesh differs")
        return cls(checked_merge([part.state for part in parts]), devices)

    @property
    def settings(self) -> Settings:
        """What it was planned for."""
        return self.state.settings

    @property
    def kind(self) -> Kind:
        """The kind of its data."""
        return kind_named(self.settings.kind)

    @property
    def channels(self) -> int:
        """How many numbers each element of its records has."""
        return self.state.segments[0].encoder.metric.channels

    @property
    def segments(self) -> list[Segment]:
        """The segments to search: neighbours are joined, unless that moves data between hosts."""
        return self.state.joined if self.devices.hosts == 1 else list(self.state.segments)

    def form(self, keywords: Keywords) -> DataForm:
        """Return the form of its data for one call, whose threshold replaces the index's own."""
        hints = keywords.hints
        threshold = threshold_for(
            self.kind, hints.mismatch_rate, hints.min_score, self.settings.threshold
        )
        return DataForm(self.kind, keywords.reading, threshold)


class HoldsIndex(abc.ABC):
    """The base of `Index`, by which the modules that `Index` imports can recognise one."""

    @property
    @abc.abstractmethod
    def _contents(self) -> IndexContents:
        """What it holds at this moment."""


def contents_of(value: Any) -> IndexContents | None:
    """Return what an `Index` holds, or None for any other value."""
    return value._contents if isinstance(value, HoldsIndex) else None


@notices.counted()
def search_all(index: HoldsIndex, queries: Queries, keywords: Keywords) -> Answers:
    """Search an index for each query, and return the hits with what it takes to report them."""
    contents, options = index._contents, keywords.options
    form = contents.form(keywords)
    search = Search(contents.segments, contents.settings, contents.devices, options)
    opener = QueryOpener(form, contents.state.entries, keywords.hints.sample_rate, options)
    return search.run(opener.open(queries))
