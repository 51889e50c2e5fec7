"""Saving an index from memory, from one process or from several hosts at once.

The first host holds the lock and decides what is to be written. Each host writes its own share of
each new sketch. Only when all have done so does the first one commit the manifest.
"""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxmatch.backend.devices import Devices
from jaxmatch.index.hosts import host_number, run_on_all_hosts
from jaxmatch.index.state import IndexState, merged
from jaxmatch.readers.listing import INDEX_MANIFEST
from jaxmatch.storage import folder as disk
from jaxmatch.storage import manifest
from jaxmatch.storage.writer import Writer, write_share


def save(folder: Path, state: IndexState, devices: Devices, overwrite: bool) -> None:
    """Write `state` to `folder`. Every host must call this together.

    If `state` derives from the index stored there, other writers' changes are kept too. With
    `overwrite`, whatever is stored is replaced instead.
    """
    host = host_number(devices)
    writer = Writer(folder)
    to_store = state

    def begin() -> dict[str, list[str]]:
        """Take the lock, and return each new segment's file names, one for each host."""
        nonlocal to_store
        if not overwrite and not disk.is_in_use(folder):
            disk.refuse_to_overwrite(folder)
        stack.enter_context(disk.locked(folder))
        if overwrite:
            writer.salvage(state.segments)
        else:
            to_store = _reconciled(writer, state)
        new = filter(writer.lacks, to_store.segments)
        return {segment.name: disk.fresh_names(folder, ".npy", devices.hosts) for segment in new}

    def write() -> dict[str, Any]:
        """Write this host's share of each new sketch, and return the files' descriptions."""
        return {
            segment.name: write_share(folder / file_names[segment.name][host], segment)
            for segment in state.segments
            if segment.name in file_names and len(segment.rows)
        }

    def commit() -> None:
        """Gather the files that all hosts wrote, and replace the manifest."""
        for name in file_names:
            writer.adopt(name, [shares[name] for shares in shares_by_host if name in shares])
        writer.commit(to_store)
        if to_store is state:  # It replaces whatever was being built here.
            disk.drop_draft(folder)

    with contextlib.ExitStack() as stack:
        file_names = _on_first_host(devices, begin)
        shares_by_host = run_on_all_hosts(devices, write)
        _on_first_host(devices, commit)


def _on_first_host(devices: Devices, step: Callable[[], Any]) -> Any:
    """Run `step` on the first host while the others wait, and return its result on all of them."""
    is_first = host_number(devices) == 0
    return run_on_all_hosts(devices, step if is_first else lambda: None)[0]


def _reconciled(writer: Writer, state: IndexState) -> IndexState:
    """Return `state`, merged with what other writers have done to the index that it derives from.

    Raises:
        FileExistsError: If the folder holds an unrelated index, or other files.
    """
    folder = writer.folder
    is_stored = (folder / INDEX_MANIFEST).exists()
    # An index is identified by the first segment that it ever held.
    if not is_stored or manifest.read(folder)["history"][0] not in state.history:
        disk.refuse_to_overwrite(folder)
        return state
    stored = writer.read()
    both = merged([stored, state], on_one_disk=True)
    if set(stored.history).issubset(state.history):
        # No other writer has added anything, so the records keep the order that they have here.
        order = {segment.name: number for number, segment in enumerate(state.segments)}
        return both.with_segments(
            sorted(both.segments, key=lambda segment: order.get(segment.name, -1))
        )
    return both
