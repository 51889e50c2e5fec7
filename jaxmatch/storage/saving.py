"""Saving an index from memory, from one process or from several hosts at once.

The first host holds the lock and decides what is to be written. Each host writes its own share of
each new sketch. Only when all have done so does the first one commit the manifest.
"""

import contextlib
from pathlib import Path
from typing import Any

from jaxmatch.backend.devices import Devices
from jaxmatch.index.hosts import host_number, together
from jaxmatch.index.state import IndexState, merged
from jaxmatch.readers.listing import INDEX_MANIFEST
from jaxmatch.storage import folder as disk
from jaxmatch.storage import manifest
from jaxmatch.storage.writer import Writer, write_share


def save(folder: Path, state: IndexState, devices: Devices, overwrite: bool) -> None:
    """Store `state`. If it grew from the stored index, other writers' changes are kept too."""
    host, writer, wanted = host_number(devices), Writer(folder), state

    def begin() -> dict[str, list[str]]:
        nonlocal wanted
        if not overwrite and not disk.is_in_use(folder):
            disk.refuse_to_overwrite(folder)
        stack.enter_context(disk.locked(folder))
        if overwrite:
            writer.salvage(state.segments)
        else:
            wanted = _reconciled(writer, state)
        new = filter(writer.lacks, wanted.segments)
        return {segment.name: disk.fresh_names(folder, ".npy", devices.hosts) for segment in new}

    def write() -> dict[str, Any]:
        return {
            segment.name: write_share(folder / names[segment.name][host], segment)
            for segment in state.segments
            if segment.name in names and len(segment.rows)
        }

    def commit() -> None:
        for name in names:
            writer.adopt(name, [of_host[name] for of_host in shares if name in of_host])
        writer.commit(wanted)
        if wanted is state:  # It replaces whatever was being built here.
            disk.drop_draft(folder)

    with contextlib.ExitStack() as stack:
        # The other hosts have nothing to do in the first and last steps, and just call `dict`.
        names = together(devices, begin if host == 0 else dict)[0]
        shares = together(devices, write)
        together(devices, commit if host == 0 else dict)


def _reconciled(writer: Writer, state: IndexState) -> IndexState:
    """`state`, with whatever other writers have done to the index that it grew from."""
    folder = writer.folder
    is_stored = (folder / INDEX_MANIFEST).exists()
    if not is_stored or manifest.read(folder)["history"][0] not in state.history:
        disk.refuse_to_overwrite(folder)
        return state
    stored = writer.read()
    both = merged([stored, state], on_one_disk=True)
    if set(stored.history).issubset(state.history):
        # No other writer has added anything, so the records keep the order that they have here.
        order = {segment.name: number for number, segment in enumerate(state.segments)}
        return both.holding(sorted(both.segments, key=lambda part: order.get(part.name, -1)))
    return both
