"""Decode the traces into which libmseed joins a miniSEED file's records, a record at a time.

Here a "record" is miniSEED's: a small time-stamped packet of one channel's samples. A "segment" is
libmseed's name for records that it has joined. It joins a record that starts within half a sample
of the end of the one before, so a clock may drift any distance within one trace.
"""

import collections
import contextlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers import rates
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Request
from jaxmatch.readers.spool import Spool, SpooledArray, borrow_spool

_RATE_TOLERANCE = 1e-4
"""Relative, and libmseed's default. Rates this close are one, as measured by a drifting clock."""


class JoinedTrace(NamedTuple):
    """Samples without a gap. Times are in nanoseconds since 1970.

    Attributes:
        data: `(n,)` float64.
        stamps: `(records,)` int64, the time at which each record says that it starts.
        first_samples: `(records,)` int64, the index in `data` of each record's first sample.
        end: When the sample after the last is due, by the last record.
    """

    data: RangedArray
    stamps: np.ndarray
    first_samples: np.ndarray
    end: int

    @property
    def start(self) -> int:
        return int(self.stamps[0])

    def sample_at(self, time: int, rate: float) -> int:
        """Return the index of the sample nearest to `time`, which must not precede `start`."""
        record = int(np.searchsorted(self.stamps, time, "right")) - 1
        offset = round((time - int(self.stamps[record])) * rate / 1e9)
        return int(self.first_samples[record]) + offset


class Irregularity(NamedTuple):
    """How a file's headers depart from one even trace, at an exact rate, for each channel.

    Attributes:
        is_uneven: Whether traces overlap or drift, or have a rate that was stored rounded.
        drifts: Whether a record starts half a sample or more from where its trace counts it.
    """

    is_uneven: bool
    drifts: bool


def read_traces(request: Request) -> dict[tuple[str, float], list[JoinedTrace]]:
    """Return the traces of each channel, by its code and rate. A damaged record leaves a gap."""
    found: dict[tuple[str, float], list[JoinedTrace]] = collections.defaultdict(list)
    known_rates: dict[str, list[float]] = collections.defaultdict(list)
    with _trace_list(request) as listed, request.path.open("rb") as file, borrow_spool() as spool:
        # Full SEED has a volume header, which is no data and no damage.
        is_volume = file.read(7)[6:] == b"V"
        decoder = _RecordDecoder(request, file, spool)
        for code, segment in _segments(listed):
            if code is None:
                decoder.pass_over(segment)
                continue
            rate = _channel_rate(segment.samprate, known_rates[code])
            for trace in decoder.traces(segment):
                found[code, rate].append(trace)
    if (unread := request.path.stat().st_size - decoder.good_bytes) > 0 and not is_volume:
        request.warn(f"{unread:,} bytes are damaged or cut short; the rest is searched")
    return dict(found)


def irregularity(request: Request) -> Irregularity:
    """Find how irregular a file is from its records' headers, with no decoding."""
    is_uneven = drifts = False
    ends: dict[str, int] = {}
    with _trace_list(request) as listed:
        for code, segment in _segments(listed):
            if code is None:
                continue
            rate = segment.samprate
            start = segment.starttime
            overlaps = code in ends and start <= ends[code]
            is_uneven |= rates.intended_rate(rate) != rate or overlaps
            ends[code] = segment.endtime + round(1e9 / rate)
            counted = 0
            for entry in segment.recordlist:
                drifts |= abs((entry.record.starttime - start) * rate / 1e9 - counted) >= 0.5
                counted += entry.record.samplecnt
    return Irregularity(is_uneven or drifts, drifts)


@contextlib.contextmanager
def _trace_list(request: Request) -> Iterator[Any]:
    """Yield pymseed's list of the file's traces, which says where each record is.

    A damaged file gives those that could be listed, and raises only if there are none.
    """
    pymseed = require("pymseed", "seismic")
    with pymseed.MS3TraceList() as listed:
        try:
            # An absolute path is never taken for standard input or for a URL.
            listed.add_file(request.path.absolute(), record_list=True, skip_not_data=True)
        except pymseed.MiniSEEDError as error:
            if not len(listed):
                raise InputError(f"cannot be read as miniSEED ({error})") from error
        yield listed


def _segments(listed: Any) -> Iterator[tuple[str | None, Any]]:
    """Yield `(channel's code, segment)`. The code is None for what is no signal, such as a log."""
    for source in listed:
        try:
            code = _channel_code(source.sourceid)
        except UnicodeError:
            continue
        for segment in source:
            yield (code if segment.samplecnt and segment.samprate > 0 else None), segment


def _channel_code(source: str) -> str:
    """Return a source identifier as NETWORK.STATION.LOCATION.CHANNEL, or else as it is."""
    try:
        return ".".join(part or "" for part in require("pymseed", "seismic").sourceid2nslc(source))
    except ValueError:
        return source


def _channel_rate(stored: float, known: list[float]) -> float:
    """Return the one of a channel's `known` rates that matches `stored`, adding it if it is new."""
    rate = rates.intended_rate(stored)
    for earlier in known:
        if abs(earlier / rate - 1) < _RATE_TOLERANCE:
            return earlier
    known.append(rate)
    return rate


class _RecordDecoder:
    """Decodes records into a spool (a temporary file), and counts the undamaged ones' bytes."""

    def __init__(self, request: Request, file: IO[bytes], spool: Spool) -> None:
        self._request = request
        self._file = file
        self._spool = spool
        self._pymseed = require("pymseed", "seismic")
        self._total_samples = 0
        self.good_bytes = 0

    def pass_over(self, segment: Any) -> None:
        """Count a segment that holds no signal as undamaged, without decoding it."""
        self.good_bytes += sum(entry.record.reclen for entry in segment.recordlist)

    def traces(self, segment: Any) -> Iterator[JoinedTrace]:
        """Yield a segment as one trace, or as several if some of its records cannot be decoded."""
        entries = iter(segment.recordlist)
        is_finished = False
        while not is_finished:
            offset = self._spool.size
            stamps = []
            first_samples = []
            length = 0
            end = 0
            for entry in entries:
                record = self._decoded(entry)
                if record is None:
                    break
                if record.numsamples:
                    stamps.append(record.starttime)
                    first_samples.append(length)
                    length += record.numsamples
                    end = record.endtime + round(1e9 / segment.samprate)
                    self._spool.append(record.np_datasamples.astype(np.float64).tobytes())
            else:
                is_finished = True
            if stamps:
                data = SpooledArray(self._spool, offset, (length,), np.float64)
                yield JoinedTrace(data, np.array(stamps), np.array(first_samples), end)

    def _decoded(self, entry: Any) -> Any:
        """Return the record with its samples, or None if it is damaged or holds text."""
        self._file.seek(entry.fileoffset)
        content = self._file.read(entry.record.reclen)
        is_text = not entry.record.encoding
        try:
            # A record with no blockette 1000 is measured by the header that follows it.
            record = self._pymseed.MS3Record.parse(2 * content, unpack_data=not is_text)
        except (self._pymseed.MiniSEEDError, UnicodeError):
            return None
        self.good_bytes += len(content)
        self._total_samples += record.numsamples
        self._request.check_size(self._total_samples)
        return None if is_text else record
