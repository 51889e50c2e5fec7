"""miniSEED, through pymseed, and SAC. Each channel is a signal, with NaN in its gaps."""

import calendar
import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmatch.extras import require
from jaxmatch.readers.choosing import Column, choose
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.raw import FileArray
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.spool import SpooledArray, borrow_spool
from jaxmatch.readers.views import Placed, Slice, side_by_side

_LONGEST_GAP = 2**22
"""A longer gap starts a new record, so that a clock's wild jump costs nothing."""

_SAC_HEADER_BYTES, _SAC_UNDEFINED = 632, -12345


@dataclasses.dataclass
class _Stretch:
    """Samples without a gap, at `offset` in the spool. `start` is in nanoseconds."""

    start: int
    offset: int
    length: int


def read_miniseed(request: Request) -> list[Track]:
    """Read every channel as a record, or the chosen ones as the channels of one."""
    sources = _sources(request)
    if not sources:
        raise ValueError("it holds no miniSEED samples: it is damaged, or cut short")
    keys = sorted(sources)
    groups = [[key] for key in keys]
    if request.columns and not (request.is_query and len(keys) == 1):
        columns = [Column(code, np.empty(0)) for code, _ in keys]
        places = choose(columns, request, "channel")
        groups = [[keys[place] for place in places]]
    tracks = []
    for group in groups:
        if len({rate for _, rate in group}) > 1:
            raise ValueError("the chosen channels differ in sample rate: choose those of one rate")
        code = "+".join(code for code, _ in group)
        for track in _tracks([sources[key] for key in group], group[0][1]):
            tracks.append(track._replace(name=f"{request.name}#{code}"))
    if len(tracks) == 1:
        return [tracks[0]._replace(name="")]
    names = collections.Counter(track.name for track in tracks)
    return [
        track._replace(name=f"{track.name}@{np.datetime64((track.start_time or 0) // 10**9, 's')}")
        if names[track.name] > 1
        else track
        for track in tracks
    ]


def read_sac(request: Request) -> list[Track]:
    """Read binary SAC: 70 floats, 40 integers and some text, and then float32 samples."""
    with request.path.open("rb") as file:
        header = file.read(_SAC_HEADER_BYTES).ljust(_SAC_HEADER_BYTES)
    order = "<" if header[304] else ">"
    floats = np.frombuffer(header, f"{order}f4", 70)
    integers = np.frombuffer(header, f"{order}i4", 40, 280).tolist()
    version, length, content, is_even = (integers[place] for place in (6, 9, 15, 35))
    if version not in (6, 7) or length < 0 or not 0 < floats[0] < math.inf:
        raise ValueError("not a binary SAC file")
    if content not in (1, _SAC_UNDEFINED) or not is_even:
        raise ValueError("it holds a spectrum or uneven samples, and not a SAC time series")
    held = max(request.path.stat().st_size - _SAC_HEADER_BYTES, 0) // 4
    if held < length:
        request.warn(f"it is cut short, after {held:,} of its {length:,} samples")
    data = FileArray(request.path, np.dtype(f"{order}f4"), _SAC_HEADER_BYTES, min(length, held))
    # The interval is a float32, so only six digits of the rate are meant.
    return [Track(data, float(f"{1 / floats[0]:.6g}"), _sac_time(integers[:6], float(floats[5])))]


def _sac_time(reference: list[int], begin: float) -> int | None:
    year, day, hour, minute, second, millisecond = reference
    if _SAC_UNDEFINED in (*reference, begin):
        return None
    try:
        seconds = calendar.timegm((year, 1, day, hour, minute, second))
        start = seconds * 10**9 + millisecond * 10**6 + round(begin * 1e6) * 1000
    except (ValueError, OverflowError):
        return None
    return start if abs(start) < 2**63 else None


def _sources(request: Request) -> dict[tuple[str, float], list[tuple[int, RangedArray]]]:
    """For each channel's code and rate, its stretches with their starts in nanoseconds."""
    found: dict[tuple[str, float], list[_Stretch]] = collections.defaultdict(list)
    latest, total = None, 0
    with borrow_spool() as spool:
        for code, rate, start, samples in _packets(request):
            total += len(samples)
            request.check_size(total)
            # Rates within libmseed's tolerance are one rate, as measured by a drifting clock.
            alike = (key for key in found if key[0] == code and abs(key[1] / rate - 1) < 1e-4)
            stretches = found[next(alike, (code, rate))]
            is_next = stretches and stretches[-1] is latest
            if (
                latest
                and is_next
                and abs((start - latest.start) * rate / 1e9 - latest.length) < 0.5
            ):
                latest.length += len(samples)
            else:
                stretches.append(latest := _Stretch(start, spool.size, len(samples)))
            spool.append(samples.astype(np.float64).tobytes())
    return {
        key: [(s.start, SpooledArray(spool, s.offset, (s.length,), np.float64)) for s in stretches]
        for key, stretches in found.items()
    }


def _packets(request: Request) -> Iterator[tuple[str, float, int, np.ndarray]]:
    """Yield each miniSEED record's code, rate, start and samples, passing over damage."""
    pymseed = require("pymseed", "seismic")
    unread, volume_header = request.path.stat().st_size, 0
    # Unbuffered, since libmseed starts at the descriptor's own position.
    with request.path.open("rb", buffering=0) as file:
        if file.read(7)[6:] == b"V":  # Full SEED, whose volume header is no data and no damage.
            volume_header = unread
        file.seek(0)
        try:
            with pymseed.MS3Record.from_file(file.fileno(), skip_not_data=True) as records:
                for record in records:
                    try:
                        if record.samplecnt and record.samprate > 0 and record.encoding:
                            record.unpack_data()
                            code = _code(pymseed, record.sourceid)
                            yield code, record.samprate, record.starttime, record.np_datasamples
                        unread -= record.reclen
                    except (pymseed.MiniSEEDError, UnicodeError):
                        continue
        except pymseed.MiniSEEDError as error:
            raise ValueError(f"cannot be read as miniSEED ({error})") from error
    if unread > volume_header:
        request.warn(f"{unread:,} bytes are damaged or cut short; the rest is searched")


def _code(pymseed: Any, source: str) -> str:
    """NETWORK.STATION.LOCATION.CHANNEL, or else the identifier as it is."""
    try:
        return ".".join(part or "" for part in pymseed.sourceid2nslc(source))
    except ValueError:
        return source


def _tracks(channels: list[list[tuple[int, RangedArray]]], rate: float) -> Iterator[Track]:
    """Lay the channels' stretches on one clock. Where two overlap, the earlier holds."""
    stretches = sorted(
        ((start, number, data) for number, found in enumerate(channels) for start, data in found),
        key=lambda stretch: stretch[0],
    )
    ends = (start + len(data) * 1e9 / rate for start, _, data in stretches)
    reached = list(itertools.accumulate(ends, max))
    cuts = [
        place
        for place in range(1, len(stretches))
        if (stretches[place][0] - reached[place - 1]) * rate / 1e9 > _LONGEST_GAP
    ]
    for first, last in itertools.pairwise([0, *cuts, len(stretches)]):
        origin, nothing = stretches[first][0], Slice(stretches[first][2], 0, 0)
        starts: list[list[int]] = [[0] for _ in channels]
        parts: list[list[RangedArray]] = [[nothing] for _ in channels]
        for start, number, data in stretches[first:last]:
            place = round((start - origin) * rate / 1e9)
            overlap = max(starts[number][-1] + len(parts[number][-1]) - place, 0)
            if overlap < len(data):
                starts[number].append(place + overlap)
                parts[number].append(Slice(data, overlap, len(data) - overlap))
        pairs = list(zip(starts, parts, strict=True))
        length = max(at[-1] + len(held[-1]) for at, held in pairs)
        laid = [Placed([*at, length], [*held, nothing], np.nan) for at, held in pairs]
        yield Track(side_by_side(laid), rate, origin)
