"""Check that a file which another release indexed gives the same records with this one's readers.

Hits are verified against the file, so an index goes wrong if a reader changes what it gives. Each
file is therefore stored with the `reading.REVISION` that read it. For a file of another revision,
its format's `values_differ` and `layout_may_differ` are asked first, and clear most files cheaply.
The others are read again, and their records' lengths, rates and start times are compared with the
stored ones.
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

_RATE_TOLERANCE = 5e-4
"""The fraction by which rates may differ: the error of a rate or interval with four digits."""

_START_TOLERANCE_NS = 1000
"""Nanoseconds by which start times may differ. float64 seconds since 1970 are good to that."""

_START_TOLERANCE_SAMPLES = 0.01
"""Samples by which start times may differ, if that is more. It is too little to move any hit."""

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
    """Return what an index has wrong of a file that another revision read, or None if nothing.

    Args:
        path: The file, unchanged since it was indexed.
        kind: The kind of the index.
        reading: The options and the revision that were stored with the file.
        stored: The file's records as they were indexed, with any that were removed.
        is_timed: Whether this kind of index keeps rates and start times.
    """
    if reading.revision == REVISION or not _may_depend_on_revision(path, kind, reading):
        return None
    request = Request(path, str(path), reading.column, reading.dtype, keeps=True)
    try:
        look = files.look_at(path, reading)
        file_format = files.reader_for(look, kind, reading, request)
        if reading.revision == 1 and file_format is formats.SOUND:
            # It is read by the decoder that indexed it, so the index can lack only its end.
            fault = sound.shortfall(request, stored[0].length, stored[0].sample_rate)
            return Misreading(fault, is_verifiable=True) if fault else None
        is_old_table = reading.revision == 1 and file_format is formats.DELIMITED
        if is_old_table and delimited.has_comma_separated_numbers(path):
            return Misreading(_COLUMNS_AS_ONE)
        values_agree, outlines = _examine_file(request, look, file_format, kind, reading)
    except ImportError:
        return None  # Verifying a hit will name the extra to install.
    except (OSError, ValueError) as error:
        cause = str(error).removeprefix(f"{path}: ")
        return Misreading(f"was indexed by an earlier release, and is now refused ({cause})")
    if not values_agree:
        return Misreading(_OTHER_SAMPLES)
    return None if outlines is None else _compare_outlines(stored, outlines, is_timed)


def _may_depend_on_revision(path: Path, kind: Kind, reading: Reading) -> bool:
    """Return whether revisions of the readers could differ on this file.

    They all read bytes, sequences and samples of a stated type alike. A file whose extension alone
    decides its format is always checked.
    """
    if path.suffix.lower() in suffixes.WITHOUT_MAGIC:
        return True
    is_parsed = reading.parses and kind.files.takes_bytes
    contents = Content.SAMPLES, Content.SOUND
    return not reading.dtype and any(kind.files.reads_as(c, is_parsed) is c for c in contents)


def _examine_file(
    request: Request, look: files.Look, file_format: Format, kind: Kind, reading: Reading
) -> tuple[bool, list[Outline] | None]:
    """Test whether the current readers differ on a file from those that indexed it.

    Returns:
        Whether its sample values seem unchanged; and the outlines of its records as they are read
        by the current readers, or None if those need no comparing.
    """

    def examine() -> tuple[bool, list[Any] | None]:
        """Return the same, with outlines as plain tuples that the cache can store as JSON."""
        if _had_another_reader(request, file_format, kind, reading):
            return False, None
        # What a later release changed is unknown, so its records are always compared.
        needs_comparing = reading.revision > REVISION
        if not needs_comparing and (file_format.values_differ or file_format.layout_may_differ):
            with files.seekable(request, look, file_format) as plain:
                if file_format.values_differ and file_format.values_differ(plain):
                    return False, None
                needs_comparing = bool(
                    file_format.layout_may_differ and file_format.layout_may_differ(plain)
                )
        if not needs_comparing:
            return True, None
        records = files.read_file(request.path, kind.name, reading.renewed())
        return True, [(len(r.data), r.sample_rate, r.start_time) for r in records]

    # The cache is keyed on the file's own size and times, so it would miss a companion's change.
    if files.companions(request.path, kind, reading):
        values_agree, fields = examine()
    else:
        values_agree, fields = cache.remembered(
            request, f"revision {kind.name} {reading.stored()}", examine
        )
    return values_agree, None if fields is None else [
        Outline(n, *record) for n, record in enumerate(fields)
    ]


def _had_another_reader(
    request: Request, file_format: Format, kind: Kind, reading: Reading
) -> bool:
    """Return whether revision 2 took the file for another format, or another type of sample."""
    if reading.revision > REVISION:
        return False
    path = request.path
    look = files.look_as(formats.format_in_revision_2(path), path, reading)
    if files.reader_for(look, kind, reading, request) is not file_format:
        return True
    extensions = formats.suffix_of(path), formats.own_suffix(path)
    return (
        file_format is formats.RAW_IQ
        and len({suffixes.SAMPLE_TYPES.get(extension) for extension in extensions}) > 1
    )


def _compare_outlines(
    stored: Sequence[Outline], current: Sequence[Outline], is_timed: bool
) -> Misreading | None:
    """Return how the stored records differ from the current ones in count, length or timing."""
    if max(old.number for old in stored) + 1 != len(current):
        return Misreading("was indexed by an earlier release, which read other records from it")
    pairs = [(old, current[old.number]) for old in stored]
    if any(old.length != new.length for old, new in pairs):
        return Misreading(_OTHER_SAMPLES)
    if is_timed and not all(_has_same_timing(old, new) for old, new in pairs):
        fault = "was indexed by an earlier release, which read another rate or start time from it"
        return Misreading(fault, is_verifiable=True)
    return None


def _has_same_timing(old: Outline, new: Outline) -> bool:
    """Return whether two outlines agree in sample rate and start time, up to rounding."""
    if not new.sample_rate:
        return old.start_time is None or new.start_time is not None  # The rate was the caller's.
    if not math.isclose(old.sample_rate or 0, new.sample_rate, rel_tol=_RATE_TOLERANCE):
        return False
    if old.start_time is None or new.start_time is None:
        return old.start_time == new.start_time
    tolerance_ns = max(_START_TOLERANCE_NS, _START_TOLERANCE_SAMPLES * 1e9 / new.sample_rate)
    return abs(old.start_time - new.start_time) <= tolerance_ns
