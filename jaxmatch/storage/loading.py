"""Reading a stored index. Nothing in it is trusted: every size is checked before it is used."""

import math
from pathlib import Path
from typing import Any

from jaxmatch import checks
from jaxmatch.backend.devices import Devices
from jaxmatch.core.decimation import decimation
from jaxmatch.core.plan import Plan, checked_plan, coefficient_count
from jaxmatch.errors import InputError
from jaxmatch.index import quantize
from jaxmatch.index.hosts import run_on_all_hosts
from jaxmatch.index.segment import Segment, Stream
from jaxmatch.index.settings import MAX_BLOCK_LENGTH, Layout
from jaxmatch.index.state import IndexState
from jaxmatch.kinds import kind_named
from jaxmatch.old_formats.signals import stored_encoder
from jaxmatch.storage import manifest, sketches, tables

_MOST_FOLDED_ROWS = 2**22
"""A block's length over a stage's. It bounds the memory that a damaged plan can ask for."""

_MOST_ATTEMPTS = 8
"""Loads tried until all hosts see one manifest. After so many, a race is an unlikely cause."""


def load(folder: Path, devices: Devices) -> IndexState:
    """What is stored, with the rows that this process holds. All that is read is verified."""
    loaded: list[IndexState] = []

    def attempt(stored: dict[str, Any]) -> str:
        loaded[:] = [state_of(folder, stored, devices)]
        return manifest.checksum(stored)

    # A writer may commit between one host's reading and another's.
    for _ in range(_MOST_ATTEMPTS):
        if (
            len(
                set(
                    run_on_all_hosts(
                        devices, lambda: manifest.with_stable_manifest(folder, attempt)
                    )
                )
            )
            == 1
        ):
            return loaded[0]
    raise InputError(f"the hosts see different indexes at {str(folder)!r}")


def state_of(folder: Path, stored: dict[str, Any], devices: Devices | None) -> IndexState:
    """What a manifest lists. Without `devices`, the rows are left on disk."""
    settings = tables.settings_of(folder, stored)
    segments = [segment_of(folder, listed, settings.kind, devices) for listed in stored["segments"]]
    return IndexState(settings, tuple(segments), tuple(stored["history"]))


def segment_of(
    folder: Path, listed: manifest.Listing, kind: str, devices: Devices | None
) -> Segment:
    """One segment of a manifest, whose kind has this name. `devices` is as for `state_of`."""
    entries = tables.read(folder, listed, kind_named(kind))
    with tables.distrusting(folder):
        encoder = stored_encoder(kind_named(kind), listed["encoder"])
        plan = checked_plan(listed["plan"], MAX_BLOCK_LENGTH, _MOST_FOLDED_ROWS)
        _check_rows(plan, encoder.metric.row_width)
        overlap = checks.whole_number(
            "overlap", listed["overlap"], 2 * plan.query_length, plan.length // 2
        )
        origin = checks.whole_number("origin", listed["origin"], 0, 2 * plan.length)
        stream, blocks = Stream(entries, encoder.stream_length, origin), listed["blocks"]
        layout = Layout(len(stream), plan.length, overlap)
        layout = layout if layout.blocks == blocks else layout.open_ended()
        if layout.blocks != blocks:
            raise InputError(f"its plan and records call for {layout.blocks} blocks, not {blocks}")
        held = devices.held(blocks) if devices else range(0)
        width = quantize.row_bytes(coefficient_count(plan, encoder.is_complex))
        rows = sketches.read(folder, listed["sketch"], width, held)
    links = listed.get("follows"), bool(listed.get("is_cut"))
    return Segment(
        listed["name"], stream, encoder, layout, plan, rows if devices else None, held.start, *links
    )


def _check_rows(plan: Plan, width: int) -> None:
    factor = decimation(plan)
    shared = math.gcd(width // factor, math.prod(plan.stage_lengths) // factor**plan.stages)
    if plan.channels != 1 or width % factor or shared != 1:
        raise InputError(f"its plan does not fit rows of {width} numbers")
