"""Read a stored index. Nothing in it is trusted: every size is checked before it is used.

The folder's *manifest* holds the settings, and a *listing* for each segment. A listing gives the
segment's encoder and plan, and names the files of its packed sketch and its table of records.
"""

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

_MAX_FOLD_RATIO = 2**22
"""The largest ratio of a block's length to a stage's length that a stored plan may have. It bounds
the memory that a damaged plan can ask for."""

_MAX_LOAD_ATTEMPTS = 8
"""How many times the hosts try to load the same manifest. If they still differ after so many, a
race with a writer is an unlikely cause."""


def load(folder: Path, devices: Devices) -> IndexState:
    """Return the stored index, with this process's share of the sketch. All it reads is checked.

    All hosts must call this together.
    """
    # Only the checksum goes between hosts, so the latest attempt leaves its state here.
    loaded: list[IndexState] = []

    def attempt(stored: dict[str, Any]) -> str:
        loaded[:] = [state_of(folder, stored, devices)]
        return manifest.checksum(stored)

    # A writer may commit between one host's reading and another's.
    for _ in range(_MAX_LOAD_ATTEMPTS):
        checksums = run_on_all_hosts(
            devices, lambda: manifest.with_stable_manifest(folder, attempt)
        )
        if len(set(checksums)) == 1:
            return loaded[0]
    raise InputError(f"the hosts see different indexes at {str(folder)!r}")


def state_of(folder: Path, stored: dict[str, Any], devices: Devices | None) -> IndexState:
    """Return the index that a manifest describes. Without `devices`, sketches are left on disk."""
    settings = tables.settings_of(folder, stored)
    segments = [segment_of(folder, listed, settings.kind, devices) for listed in stored["segments"]]
    return IndexState(settings, tuple(segments), tuple(stored["history"]))


def segment_of(
    folder: Path, listed: manifest.Listing, kind: str, devices: Devices | None
) -> Segment:
    """Return the segment that a listing describes, after checking that its sizes agree.

    `kind` is the name of the index's kind. Without `devices`, the sketch is left on disk.
    """
    entries = tables.read(folder, listed, kind_named(kind))
    with tables.distrusting(folder):
        encoder = stored_encoder(kind_named(kind), listed["encoder"])
        plan = checked_plan(listed["plan"], MAX_BLOCK_LENGTH, _MAX_FOLD_RATIO)
        _check_plan_fits_rows(plan, encoder.metric.row_width)
        overlap = checks.whole_number(
            "overlap", listed["overlap"], 2 * plan.query_length, plan.length // 2
        )
        origin = checks.whole_number("origin", listed["origin"], 0, 2 * plan.length)
        stream = Stream(entries, encoder.stream_length, origin)
        blocks = listed["blocks"]
        layout = Layout(len(stream), plan.length, overlap)
        if layout.blocks != blocks:
            # A segment that another can continue may have one more block.
            layout = layout.open_ended()
        if layout.blocks != blocks:
            raise InputError(f"its plan and records call for {layout.blocks} blocks, not {blocks}")
        held = devices.held(blocks) if devices else range(0)
        bytes_per_block = quantize.packed_size(coefficient_count(plan, encoder.is_complex))
        packed = sketches.read(folder, listed["sketch"], bytes_per_block, held)
    return Segment(
        listed["name"],
        stream,
        encoder,
        layout,
        plan,
        packed if devices else None,
        first_block=held.start,
        follows=listed.get("follows"),
        is_cut=bool(listed.get("is_cut")),
    )


def _check_plan_fits_rows(plan: Plan, width: int) -> None:
    """Raise unless a plan suits a sequence of vectors of `width` numbers, laid end to end.

    The plan's decimation factor must divide the width. Once that factor is divided out of both, the
    width and the stage lengths must have no common divisor.
    """
    factor = decimation(plan)
    shared = math.gcd(width // factor, math.prod(plan.stage_lengths) // factor**plan.stages)
    if plan.channels != 1 or width % factor or shared != 1:
        raise InputError(f"its plan does not fit rows of {width} numbers")
