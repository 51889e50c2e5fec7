"""Data that is any mix of indexes and of records that have none, as `align` and `repeats` take."""

from typing import Any, NamedTuple

from jaxmatch.api import opening_data
from jaxmatch.api.index_contents import IndexContents, contents_of
from jaxmatch.api.keywords import Keywords
from jaxmatch.api.opening_data import DataForm
from jaxmatch.backend.devices import Devices
from jaxmatch.errors import InputError
from jaxmatch.index.segment import Segment
from jaxmatch.index.sources import Entry


class MixedData(NamedTuple):
    """The data of one call.

    Attributes:
        form: The kind and the threshold, which all of it shares.
        indexes: The indexes. Those with equal settings have been merged.
        unindexed: The records that have no index.
        devices: Where to work.
    """

    form: DataForm
    indexes: list[IndexContents]
    unindexed: list[Entry]
    devices: Devices

    @classmethod
    def open(cls, data: Any, query: Any, keywords: Keywords) -> "MixedData":
        """Open the caller's data. The query, if not None, helps to tell its kind.

        If there are indexes, the first one gives the kind, the default threshold and the devices.
        """
        indexes, rest = _indexes_and_the_rest(data)
        hints, mesh = keywords.hints, keywords.mesh
        devices = indexes[0].devices if indexes and mesh is None else Devices(mesh)
        for index in indexes:
            if hints.kind not in (None, index.kind.name):
                first = next((repr(entry.name) for entry in index.state.entries), "nothing")
                raise InputError(
                    f"the index of {first} holds {index.kind.name} data, not {hints.kind}"
                )
            hints = hints._replace(kind=index.kind.name)
        stored_form = indexes[0].form(keywords) if indexes else None
        if stored_form and rest is None:
            return cls(stored_form, indexes, [], devices)
        form, unindexed = opening_data.open_data(rest, query, hints, keywords.reading)
        if stored_form:
            form = form._replace(threshold=stored_form.threshold)
        return cls(form, indexes, unindexed, devices)

    @property
    def segments(self) -> list[Segment]:
        """The indexes' segments, each once."""
        return list({part.name: part for each in self.indexes for part in each.segments}.values())

    @property
    def entries(self) -> list[Entry]:
        """The indexes' records, and then the unindexed ones."""
        indexed = (entry for part in self.segments for entry in part.stream.entries)
        return [*indexed, *self.unindexed]


def _indexes_and_the_rest(data: Any) -> tuple[list[IndexContents], Any]:
    """Return the indexes among `data`, merged where they can be, and the other data or None."""
    items = data if isinstance(data, list | tuple) else [data]
    mergeable: dict[object, list[IndexContents]] = {}
    for index in filter(None, map(contents_of, items)):
        mergeable.setdefault((index.settings, index.channels), []).append(index)
    if not mergeable:
        return [], data
    indexes = [
        IndexContents.merged(group) if len(group) > 1 else group[0] for group in mergeable.values()
    ]
    return indexes, [item for item in items if contents_of(item) is None] or None
