"""Data that is any mix of indexes and of records that have none, as `align` and `repeats` take."""

from typing import Any, NamedTuple

from jax.sharding import Mesh

from jaxmatch.api import opening_data
from jaxmatch.api.index import Index
from jaxmatch.api.opening_data import DataForm
from jaxmatch.backend.devices import Devices
from jaxmatch.errors import InputError
from jaxmatch.index.segment import Segment
from jaxmatch.index.sources import Entry
from jaxmatch.kinds.guessing import Hints
from jaxmatch.readers import Reading


class MixedData(NamedTuple):
    """The indexes, the `loose` records that have none, their one form, and where to work."""

    form: DataForm
    indexes: list[Index]
    loose: list[Entry]
    devices: Devices

    @classmethod
    def open(
        cls, data: Any, query: Any, hints: Hints, reading: Reading, mesh: Mesh | None
    ) -> "MixedData":
        """The arguments are those of `opening_data.open_data`, and the caller's mesh."""
        indexes, data = _indexes_and_the_rest(data)
        devices, kind = (
            indexes[0]._devices if indexes and mesh is None else Devices(mesh),
            hints.kind,
        )
        for index in indexes:
            if kind not in (None, own := index._settings.kind):
                first = next((repr(row.name) for row in index.records), "nothing")
                raise InputError(f"the index of {first} holds {own} data, not {kind}")
            kind = own
        stored = (
            indexes[0]._form(reading, hints.mismatch_rate, hints.min_score) if indexes else None
        )
        if data is None and stored:
            return cls(stored, indexes, [], devices)
        form, loose = opening_data.open_data(data, query, hints._replace(kind=kind), reading)
        return cls(form._replace(threshold=(stored or form).threshold), indexes, loose, devices)

    @property
    def segments(self) -> list[Segment]:
        """Those of the indexes, each once."""
        return list({part.name: part for each in self.indexes for part in each._segments}.values())

    @property
    def entries(self) -> list[Entry]:
        """The records of those, and then the loose ones."""
        return [*(entry for part in self.segments for entry in part.stream.entries), *self.loose]


def _indexes_and_the_rest(data: Any) -> tuple[list[Index], Any]:
    """The indexes among `data`, with those that can be merged made one; and any other data."""
    items = data if isinstance(data, list | tuple) else [data]
    if not any(isinstance(item, Index) for item in items):
        return [], data
    groups: dict[object, list[Index]] = {}
    for index in (item for item in items if isinstance(item, Index)):
        groups.setdefault((index._settings, index._segments[0].encoder.metric.channels), []).append(
            index
        )
    indexes = [Index.merge(group) if len(group) > 1 else group[0] for group in groups.values()]
    return indexes, [item for item in items if not isinstance(item, Index)] or None
