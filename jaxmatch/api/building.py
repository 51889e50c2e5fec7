"""The first build of an index, from arrays or from files."""

from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch.api import opening_data
from jaxmatch.api.file_choice import BadFiles, FileChooser
from jaxmatch.api.file_diff import FileDiff
from jaxmatch.api.file_sketching import Sink, sketch_files
from jaxmatch.api.opening_data import DataForm
from jaxmatch.backend.devices import Devices
from jaxmatch.engine.candidates import compiling
from jaxmatch.index import appending
from jaxmatch.index.settings import Settings, make_settings
from jaxmatch.index.sources import Entry
from jaxmatch.index.state import IndexState
from jaxmatch.kinds.guessing import Hints
from jaxmatch.readers import Reading, pipes


class Builder(NamedTuple):
    """Builds an index as a caller asked. The fields are `Index.build`'s arguments, grouped."""

    query_length: int | str
    hints: Hints
    reading: Reading
    plan_options: dict[str, Any]
    devices: Devices

    def from_arrays(self, data: Any, name: str | None) -> IndexState:
        """Sketch one array, or a mapping of them. The search compiles in the meantime."""
        form, entries = opening_data.open_data(data, None, self.hints, self.reading, name)
        settings = self._settings(form, entries[0])
        segments = appending.sketched(entries, settings, self.devices, on_planned=compiling.prepare)
        return IndexState(settings).with_segments(segments)

    def from_files(
        self, paths: list[Path], skip_errors: bool, sink: Sink | None = None
    ) -> IndexState:
        """Sketch files and folders into memory, or into a sink that writes them to disk.

        The result lacks the segments that such a sink has taken.
        """
        bad_files = BadFiles(skip_errors)
        found = bad_files.readable(bad_files.list_files(paths).values())
        with pipes.forgotten_on_failure():
            form = opening_data.form_of(found, None, self.hints, self.reading)
        chooser = FileChooser(form.kind, form.reading, self.hints.sample_rate, bad_files)
        chosen = chooser.choose(found, paths)
        empty = IndexState(self._settings(form, chooser.first_record(chosen)))
        # An index that goes straight to disk is not about to be searched.
        on_planned = None if sink else compiling.prepare
        return sketch_files(
            FileDiff(empty, chosen), chooser, self.devices, sink or Sink(), on_planned
        )

    def _settings(self, form: DataForm, first: Entry) -> Settings:
        """Return the settings, with the query length counted at the first record's sample rate."""
        length = form.kind.takes.parse_length("query_length", self.query_length, first.sample_rate)
        return make_settings(form.kind.name, length, form.threshold, self.plan_options)
