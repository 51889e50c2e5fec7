"""miniSEED's channels as tracks, each alone or several on one clock."""

import collections
import itertools
from collections.abc import Iterator

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers.column_choice import Column, choose
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.seismic.timelines import Stretch, Timeline, timelines_of
from jaxmatch.readers.seismic.traces import read_traces
from jaxmatch.readers.sizes import LONGEST_GAP
from jaxmatch.readers.views import Placed, Slice, side_by_side

_STAMP_ERROR = 0.05
"""In samples. miniSEED 2 stamps to 100 microseconds, which is this much at 500 Hz."""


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
    names = collections.Counter(track.name for track in tracks)
    return [
        track._replace(name=f"{track.name}@{np.datetime64((track.start_time or 0) // 10**9, 's')}")
        if names[track.name] > 1
        else track
        for track in tracks
    ]


def _tracks(channels: list[list[Timeline]], rate: float) -> Iterator[Track]:
    """Put the channels on one clock. Yield a track for each version, cut at long gaps."""
    for version in _versions(channels):
        stretches = sorted(
            ((number, stretch) for number, timeline in version.items() for stretch in timeline),
            key=lambda pair: pair[1].start,
        )
        for group in _split_at_long_gaps(stretches, rate):
            origin = group[0][1].start
            own = {n: _positioned([s for k, s in group if k == n], origin, rate) for n in version}
            length = max(
                place + len(part) for positioned in own.values() for place, part in positioned
            )
            # A channel that has no second version is given as it is in the first.
            columns = [
                own[n] if n in own else _positioned(timelines[0], origin, rate)
                for n, timelines in enumerate(channels)
            ]
            nothing = Slice(group[0][1].parts[0], 0, 0)
            yield Track(side_by_side([_filled(c, length, nothing) for c in columns]), rate, origin)


def _versions(channels: list[list[Timeline]]) -> list[dict[int, Timeline]]:
    """The timelines that are read together, each set as a map from channel number to timeline.

    The first set has every channel's first timeline. Further timelines share a set if they overlap.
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
    stretches: list[tuple[int, Stretch]], rate: float
) -> list[list[tuple[int, Stretch]]]:
    """Cut stretches, in order of their starts, wherever all channels have a long gap."""
    reached = list(itertools.accumulate((stretch.end for _, stretch in stretches), max))
    cuts = [
        place
        for place in range(1, len(stretches))
        if (stretches[place][1].start - reached[place - 1]) * rate / 1e9 > LONGEST_GAP
    ]
    return [stretches[first:last] for first, last in itertools.pairwise([0, *cuts, len(stretches)])]


def _positioned(timeline: Timeline, origin: int, rate: float) -> list[tuple[int, RangedArray]]:
    """The timeline's `(n,)` parts, each with its first row on a clock that starts at `origin`."""
    positioned: list[tuple[int, RangedArray]] = []
    for number, stretch in enumerate(timeline):
        place = round((stretch.start - origin) * rate / 1e9)
        if number:
            # A fast clock leaves more samples than their time has room for. The gap stays open.
            gap = int((stretch.start - timeline[number - 1].end) * rate / 1e9 + _STAMP_ERROR)
            taken = positioned[-1][0] + len(positioned[-1][1])
            place = place if place > taken else taken + max(gap, 0)
        for part in stretch.parts:
            positioned.append((place, part))
            place += len(part)
    return positioned


def _filled(
    positioned: list[tuple[int, RangedArray]], length: int, nothing: RangedArray
) -> RangedArray:
    """Rows `[0, length)` of positioned parts, as `(length,)` float64 with NaN in the gaps.

    `nothing` is an empty array, which marks the two ends.
    """
    starts, parts = [0], [nothing]
    for place, part in positioned:
        first, last = max(place, 0), min(place + len(part), length)
        if first < last:
            starts.append(first)
            parts.append(Slice(part, first - place, last - first))
    return Placed([*starts, length], [*parts, nothing], np.nan)
