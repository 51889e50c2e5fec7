"""Whether what an earlier release indexed of a file is what today's readers give of it.

Hits are verified against the file, so an index goes wrong if a reader changes what it gives. Each
file is therefore stored with the `reading.REVISION` that read it. For a file of another revision,
its format's `values_differ` and `layout_may_differ` are asked first, and clear most files cheaply.
For the others, the stored records' lengths, rates and start times are compared with today's.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch.data.content import Content
from jaxmatch.kinds import Kind
from jaxmatch.readers import cache, delimited, files, formats, sound, suffixes
from jaxmatch.readers.formats import Format
from jaxmatch.readers.reading import REVISION, Reading
from jaxmatch.readers.request import Request

_RATE_ROUNDING = 5e-4
"""Relative. A rate or an interval that was written with four digits is off by at most this."""


_START_ROUNDING_NS = 1000
"""Nanoseconds by which start times may differ. float64 seconds since 1970 are good to that."""

_START_ROUNDING_SAMPLES = 0.01
"""Samples by which they may differ, if that is more. It is too little to move any hit."""


_COLUMNS_AS_ONE = "was indexed with its two columns taken for one, so the index lacks its samples"
_OTHER_SAMPLES = "was indexed by an earlier release, which read other samples from it"


class Outline(NamedTuple):
    """What an index knows of one of a file's records.

    Attributes:
        number: Its place among the file's records.
        length: In samples.
        sample_rate: The file's own, or else any that the caller gave.
        start_time: In nanoseconds since 1970 UTC.
    """

    number: int
    length: int
    sample_rate: float | None = None
    start_time: int | None = None


class Misreading(NamedTuple):
    """What is wrong with an index's records of a file.

    Attributes:
        fault: A phrase to follow the file's name.
        is_verifiable: Whether the samples that were indexed can still be read where they were.
    """

    fault: str
    is_verifiable: bool = False


def misreading(
    path: Path, kind: Kind, reading: Reading, stored: Sequence[Outline], is_timed: bool = True
) -> Misreading | None:
    """What an index has wrong or lacks of a file, if other readers than today's made it.

    Args:
        path: The file, unchanged since it was indexed.
        kind: The index's.
        reading: As stored.
        stored: The file's records, with any that were removed.
        is_timed: Whether this kind of index keeps rates and start times.
    """
    if reading.revision == REVISION or not _is_affected(path, kind, reading):
        return None
    request = Request(path, str(path), reading.column, reading.dtype, keeps=True)
    try:
        look = files.look_at(path, reading)
        known = files.reader_for(look, kind, reading, request)
        if reading.revision == 1 and known is formats.SOUND:
            # This is still read by the decoder that indexed it, so only its end can be lacking.
            fault = sound.shortfall(request, stored[0].length, stored[0].sample_rate)
            return Misreading(fault, is_verifiable=True) if fault else None
        is_old_table = reading.revision == 1 and known is formats.DELIMITED
        if is_old_table and delimited.has_comma_separated_numbers(path):
            return Misreading(_COLUMNS_AS_ONE)
        values_agree, outlines = _examined(request, look, known, kind, reading)
    except ImportError:
        return None  # Verifying a hit will name the extra to install.
    except (OSError, ValueError) as error:
        cause = str(error).removeprefix(f"{path}: ")
        return Misreading(f"was indexed by an earlier release, and is now refused ({cause})")
    if not values_agree:
        return Misreading(_OTHER_SAMPLES)
    return None if outlines is None else _difference(stored, outlines, is_timed)


def _is_affected(path: Path, kind: Kind, reading: Reading) -> bool:
    """False for bytes, sequences and samples of a stated type, which all revisions read alike."""
    if path.suffix.lower() in suffixes.WITHOUT_MAGIC:
        return True
    is_parsed = reading.parses and kind.files.takes_bytes
    contents = Content.SAMPLES, Content.SOUND
    return not reading.dtype and any(kind.files.reads_as(c, is_parsed) is c for c in contents)


def _examined(
    request: Request, look: files.Look, known: Format, kind: Kind, reading: Reading
) -> tuple[bool, list[Outline] | None]:
    """Whether the values seem unchanged, and today's records if those must be compared."""

    def examine() -> tuple[bool, list[Any] | None]:
        if _had_another_reader(request, known, kind, reading):
            return False, None
        # What a later release changed is unknown, so its records are always compared.
        needs_comparing = reading.revision > REVISION
        if not needs_comparing and (known.values_differ or known.layout_may_differ):
            with files.seekable(request, look, known) as plain:
                if known.values_differ and known.values_differ(plain):
                    return False, None
                needs_comparing = bool(known.layout_may_differ and known.layout_may_differ(plain))
        if not needs_comparing:
            return True, None
        records = files.read_file(request.path, kind.name, reading.renewed())
        return True, [(len(r.data), r.sample_rate, r.start_time) for r in records]

    # The cache knows a file by its own stamp, and would miss a change to one beside it.
    if files.companions(request.path, kind, reading):
        values_agree, rows = examine()
    else:
        values_agree, rows = cache.remembered(
            request, f"revision {kind.name} {reading.stored()}", examine
        )
    return values_agree, None if rows is None else [Outline(n, *row) for n, row in enumerate(rows)]


def _had_another_reader(request: Request, known: Format, kind: Kind, reading: Reading) -> bool:
    """Whether the file was taken for another format, or its samples for another type."""
    if reading.revision > REVISION:
        return False
    path = request.path
    look = files.look_as(formats.format_in_revision_2(path), path, reading)
    if files.reader_for(look, kind, reading, request) is not known:
        return True
    names = formats.suffix_of(path), formats.own_suffix(path)
    return known is formats.RAW_IQ and len({suffixes.SAMPLE_TYPES.get(n) for n in names}) > 1


def _difference(
    stored: Sequence[Outline], today: Sequence[Outline], is_timed: bool
) -> Misreading | None:
    if max(old.number for old in stored) + 1 != len(today):
        return Misreading("was indexed by an earlier release, which read other records from it")
    pairs = [(old, today[old.number]) for old in stored]
    if any(old.length != new.length for old, new in pairs):
        return Misreading(_OTHER_SAMPLES)
    if is_timed and not all(_is_timed_alike(old, new) for old, new in pairs):
        fault = "was indexed by an earlier release, which read another rate or start time from it"
        return Misreading(fault, is_verifiable=True)
    return None


def _is_timed_alike(old: Outline, new: Outline) -> bool:
    if not new.sample_rate:
        return old.start_time is None or new.start_time is not None  # The rate was the caller's.
    if not math.isclose(old.sample_rate or 0, new.sample_rate, rel_tol=_RATE_ROUNDING):
        return False
    if old.start_time is None or new.start_time is None:
        return old.start_time == new.start_time
    slack = max(_START_ROUNDING_NS, _START_ROUNDING_SAMPLES * 1e9 / new.sample_rate)
    return abs(old.start_time - new.start_time) <= slack
