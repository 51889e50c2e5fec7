"""Read miniSEED's channels as tracks, each alone or several on one clock.

A channel comes as timelines: lists of gapless stretches, in order of time. It has more than one
only where the file holds conflicting samples for the same time. A stretch that starts at time `t`
is put at sample `round((t - origin) * rate)`, where `origin` is the track's earliest time, and NaN
fills the gaps. Times are in nanoseconds since 1970, and rates in Hz.
"""

import collections
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers.column_choice import Column, choose
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.seismic.timelines import Stretch, Timeline, timelines_of
from jaxmatch.readers.seismic.traces import read_traces
from jaxmatch.readers.sizes import MAX_FILLED_GAP
from jaxmatch.readers.views import Placed, Slice, side_by_side

_STAMP_ERROR_SAMPLES = 0.05
"""How far a time stamp may be off. miniSEED 2 stamps to 100 microseconds: this much at 500 Hz."""


class _ChannelStretch(NamedTuple):
    """A stretch, and the index of its channel among those chosen."""

    channel: int
    stretch: Stretch


class _PositionedPart(NamedTuple):
    """`(n,)` samples, and the position of the first of them in the track."""

    position: int
    samples: RangedArray

    @property
    def stop(self) -> int:
        return self.position + len(self.samples)


def read_miniseed(request: Request) -> list[Track]:
    """Read every channel as a record, or the chosen ones as the channels of one."""
    sources = read_traces(request)
    if not sources:
        raise InputError("it holds no miniSEED samples: it is damaged, or cut short")
    keys = sorted(sources)
    groups = [[key] for key in keys]
    if request.columns and not (request.is_query and len(keys) == 1):
        columns = [Column(code, np.empty(0)) for code, _ in keys]
        places = choose(columns, request, "channel")
        groups = [[keys[place] for place in places]]
    tracks = []
    for group in groups:
        if len({rate for _, rate in group}) > 1:
            raise InputError("the chosen channels differ in sample rate: choose those of one rate")
        code = "+".join(code for code, _ in group)
        rate = group[0][1]
        for track in _tracks([timelines_of(sources[key], rate) for key in group], rate):
            tracks.append(track._replace(name=f"{request.name}#{code}"))
    if len(tracks) == 1:
        return [tracks[0]._replace(name="")]
    return _with_unique_names(tracks)


def _with_unique_names(tracks: list[Track]) -> list[Track]:
    """Add its start time to the name of each track that shares its name with another."""
    counts = collections.Counter(track.name for track in tracks)
    renamed = []
    for track in tracks:
        if counts[track.name] > 1:
            start = np.datetime64((track.start_time or 0) // 10**9, "s")
            track = track._replace(name=f"{track.name}@{start}")
        renamed.append(track)
    return renamed


def _tracks(channels: list[list[Timeline]], rate: float) -> Iterator[Track]:
    """Yield a track for each version of the channels (see `_versions`), cut at long gaps."""
    for version in _versions(channels):
        stretches = [
            _ChannelStretch(channel, stretch)
            for channel, timeline in version.items()
            for stretch in timeline
        ]
        stretches.sort(key=lambda item: item.stretch.start)
        for group in _split_at_long_gaps(stretches, rate):
            yield _track_of(group, version, channels, rate)


def _track_of(
    group: list[_ChannelStretch],
    version: dict[int, Timeline],
    channels: list[list[Timeline]],
    rate: float,
) -> Track:
    """Put a group of one version's stretches on one clock, with a column for every channel."""
    earliest = group[0].stretch
    parts = {}
    for channel in version:
        timeline = [item.stretch for item in group if item.channel == channel]
        parts[channel] = _positioned(timeline, earliest.start, rate)
    length = max(part.stop for positioned in parts.values() for part in positioned)
    # A channel that has no second version is given as it is in the first.
    for channel, timelines in enumerate(channels):
        if channel not in version:
            parts[channel] = _positioned(timelines[0], earliest.start, rate)
    empty = Slice(earliest.parts[0], 0, 0)
    columns = [_filled(parts[channel], length, empty) for channel in range(len(channels))]
    return Track(side_by_side(columns), rate, earliest.start)


def _versions(channels: list[list[Timeline]]) -> list[dict[int, Timeline]]:
    """Group the timelines that are read together into versions, each by its channels' indices.

    The first version has every channel's first timeline. Further timelines of different channels
    share a version if they overlap in time.
    """
    further = [(n, timeline) for n, timelines in enumerate(channels) for timeline in timelines[1:]]
    versions = [{n: timelines[0] for n, timelines in enumerate(channels)}]
    for number, timeline in sorted(further, key=lambda pair: pair[1][0].start):
        latest = versions[-1]
        if number in latest or all(other[-1].end <= timeline[0].start for other in latest.values()):
            versions.append({})
        versions[-1][number] = timeline
    return versions


def _split_at_long_gaps(
    stretches: list[_ChannelStretch], rate: float
) -> list[list[_ChannelStretch]]:
    """Cut stretches, in order of their starts, wherever all channels have a long gap."""
    latest_end = list(itertools.accumulate((item.stretch.end for item in stretches), max))
    cuts = [
        index
        for index in range(1, len(stretches))
        if (stretches[index].stretch.start - latest_end[index - 1]) * rate / 1e9 > MAX_FILLED_GAP
    ]
    return [stretches[first:last] for first, last in itertools.pairwise([0, *cuts, len(stretches)])]


def _positioned(timeline: Timeline, origin: int, rate: float) -> list[_PositionedPart]:
    """Return the timeline's parts, each with its position on a clock that starts at `origin`."""
    positioned: list[_PositionedPart] = []
    for index, stretch in enumerate(timeline):
        position = round((stretch.start - origin) * rate / 1e9)
        if index > 0 and position <= positioned[-1].stop:
            # A fast clock leaves more samples than their time has room for. The gap stays open.
            gap = int((stretch.start - timeline[index - 1].end) * rate / 1e9 + _STAMP_ERROR_SAMPLES)
            position = positioned[-1].stop + max(gap, 0)
        for samples in stretch.parts:
            positioned.append(_PositionedPart(position, samples))
            position += len(samples)
    return positioned


def _filled(positioned: list[_PositionedPart], length: int, empty: RangedArray) -> RangedArray:
    """Return samples `[0, length)` of the parts, as `(length,)` float64 with NaN in the gaps.

    `empty` is an array of no samples. It is put at both ends, to give the result its extent.
    """
    starts = [0]
    arrays = [empty]
    for part in positioned:
        start, stop = max(part.position, 0), min(part.stop, length)
        if start < stop:
            starts.append(start)
            arrays.append(Slice(part.samples, start - part.position, stop - start))
    return Placed([*starts, length], [*arrays, empty], np.nan)
