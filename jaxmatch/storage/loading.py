"""Reading a stored index. Nothing in it is trusted: every size is checked before it is used."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch.core import budget, checks, quantize
from jaxmatch.core.geometry import MAX_BRANCHES, MAX_STAGES
from jaxmatch.core.plan import Plan
from jaxmatch.kinds import ENCODERS
from jaxmatch.kinds.base import Encoder
from jaxmatch.readers import Reading
from jaxmatch.segments.segment import Segment, Stream
from jaxmatch.segments.settings import (
    MAX_BLOCK_LENGTH,
    MAX_QUERY_LENGTH,
    Layout,
    Settings,
    checked_kind,
    threshold_for,
)
from jaxmatch.segments.sources import Entry, SourceFile
from jaxmatch.storage import manifest

_MAPPED_FROM_BYTES = 2**24
"""Smaller segments are read whole, since each map holds a file descriptor."""

_MOST_ROWS = 2**22


def load(folder: Path) -> tuple[Settings, list[Segment]]:
    """What is stored, with every checksum verified."""
    stored = manifest.read(folder)
    for listed in stored["segments"]:
        manifest.check_files(folder, listed, contents=True)
    try:
        settings = Settings(**stored["settings"])
        checks.whole_number("query_length", settings.query_length, 1, MAX_QUERY_LENGTH)
        name = ENCODERS[checked_kind(settings.kind)].threshold_name
        given = {"mismatch_rate": None, "min_score": None, name: settings.threshold}
        threshold_for(settings.kind, **given, default=0)
        return settings, [_segment(folder, settings, listed) for listed in stored["segments"]]
    except (KeyError, IndexError, TypeError, ValueError, OverflowError, EOFError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise manifest.DamagedIndexError(folder, fault) from error


def _segment(folder: Path, settings: Settings, listed: dict[str, Any]) -> Segment:
    encoder, plan = ENCODERS[settings.kind].from_stored(listed["encoder"]), _plan(listed["plan"])
    table = json.loads((folder / f"{listed['name']}.json").read_bytes())
    files = [_source_file(folder, file) for file in table["files"]]
    entries = [_entry(record, files, encoder) for record in table["records"]]
    checks.whole_number("the records' total length", sum(e.length for e in entries), 0, 2**53)
    stream = Stream(entries, encoder)
    overlap = checks.whole_number(
        "overlap", listed["overlap"], 2 * plan.query_length, plan.length // 2
    )
    layout = Layout(len(stream), plan.length, overlap)
    rows = np.load(folder / f"{listed['name']}.npy", mmap_mode="r", allow_pickle=False)
    rows = rows if rows.nbytes >= _MAPPED_FROM_BYTES else np.array(rows)
    segment = Segment(listed["name"], stream, encoder, layout, plan, rows)
    shape = (layout.blocks, quantize.row_bytes(segment.coefficients))
    if not entries or rows.dtype != np.int8 or rows.shape != shape:
        raise ValueError(f"its plan and records call for a sketch of {shape}, not {rows.shape}")
    return segment


def _plan(fields: dict[str, Any]) -> Plan:
    length = checks.whole_number("the block length", fields["length"], 1, MAX_BLOCK_LENGTH)
    checks.whole_number("the number of stages", len(fields["stage_lengths"]), 2, MAX_STAGES)
    branches = checks.whole_number("branches", len(fields["shifts"][0]), 2, MAX_BRANCHES)
    stages = []
    for size, period, shifts in zip(
        fields["stage_lengths"], fields["periods"], fields["shifts"], strict=True
    ):
        size = checks.whole_number("a stage length", size, math.ceil(length / _MOST_ROWS), length)
        period = checks.whole_number("a period", period, 3, max(4 * length // size, 2 * branches))
        shifts = tuple(checks.whole_number("a shift", shift, 0, period) for shift in shifts)
        if len(shifts) != branches or shifts[0] != 0:
            raise ValueError("every stage must have as many shifts, of which the first is 0")
        stages.append((size, period, shifts))
    rates = (budget.LOWEST_MISS_RATE, budget.HIGHEST_MISS_RATE)
    return Plan(
        length,
        checks.whole_number("query_length", fields["query_length"], 1, length),
        checks.number_in("min_score", fields["min_score"], 0, 1, "(]"),
        checks.number_in("miss_rate", fields["miss_rate"], *rates, "[]"),
        *zip(*stages, strict=True),
    )


def _source_file(folder: Path, fields: dict[str, Any]) -> SourceFile:
    """The file beside the index as it was, if both have moved, or else where it was."""
    stamp = [int(number) for number in fields["stamp"]]
    places = dict.fromkeys([(folder / fields["relative_path"]).resolve(), Path(fields["path"])])
    options = [
        SourceFile(
            path, checked_kind(fields["kind"]), Reading.from_stored(fields), stamp, fields["sha256"]
        )
        for path in places
        if path.is_file() or path == Path(fields["path"])
    ]
    if len(options) > 1 and options[0].problem() and not options[1].problem():
        return options[1]
    return options[0]


def _entry(record: dict[str, Any], files: list[SourceFile], encoder: Encoder) -> Entry:
    if not isinstance(record["name"], str):
        raise TypeError("a record's name is not text")
    length = checks.whole_number("a record's length", record["length"], 0)
    rate, start = encoder.checked_rate(record["sample_rate"]), record.get("start_time")
    if start is not None:
        start = checks.whole_number("a start time", start, 1 - 2**63, 2**63 - 1)
    if "file" not in record:
        return Entry(
            record["name"], length, rate, fingerprint=str(record["fingerprint"]), start_time=start
        )
    number = checks.whole_number("a record's number", record["number"], 0)
    return Entry(record["name"], length, rate, files[record["file"]], number, start_time=start)
