"""miniSEED's channels as tracks, each alone or several on one clock."""

import collections
import itertools
from collections.abc import Iterator

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers.choosing import Column, choose
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.seismic.strands import Strand, Stretch, strands_of
from jaxmatch.readers.seismic.traces import read_traces
from jaxmatch.readers.views import Placed, Slice, side_by_side

_LONGEST_GAP = 2**22
"""A longer gap starts a new record, so that a clock's wild jump costs nothing."""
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
        for track in _tracks([strands_of(sources[key], rate) for key in group], rate):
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


def _tracks(channels: list[list[Strand]], rate: float) -> Iterator[Track]:
    """Lay the channels' strands on one clock, in as many versions as their conflicts call for."""
    for version in _versions(channels):
        stretches = sorted(
            ((number, stretch) for number, strand in version.items() for stretch in strand),
            key=lambda pair: pair[1].start,
        )
        for spell in _spells(stretches, rate):
            origin = spell[0][1].start
            own = {n: _laid([s for k, s in spell if k == n], origin, rate) for n in version}
            length = max(place + len(part) for laid in own.values() for place, part in laid)
            # A channel that has no second version is given as it is in the first.
            columns = [
                own[n] if n in own else _laid(strands[0], origin, rate)
                for n, strands in enumerate(channels)
            ]
            nothing = Slice(spell[0][1].parts[0], 0, 0)
            yield Track(side_by_side([_filled(c, length, nothing) for c in columns]), rate, origin)


def _versions(channels: list[list[Strand]]) -> list[dict[int, Strand]]:
    """Each channel's first strand, by its number; then those of the others that coincide."""
    further = [(n, strand) for n, strands in enumerate(channels) for strand in strands[1:]]
    versions = [{n: strands[0] for n, strands in enumerate(channels)}]
    for number, strand in sorted(further, key=lambda pair: pair[1][0].start):
        latest = versions[-1]
        if number in latest or all(other[-1].end <= strand[0].start for other in latest.values()):
            versions.append({})
        versions[-1][number] = strand
    return versions


def _spells(stretches: list[tuple[int, Stretch]], rate: float) -> list[list[tuple[int, Stretch]]]:
    """Cut stretches, in order of their starts, wherever all channels have a long gap."""
    reached = list(itertools.accumulate((stretch.end for _, stretch in stretches), max))
    cuts = [
        place
        for place in range(1, len(stretches))
        if (stretches[place][1].start - reached[place - 1]) * rate / 1e9 > _LONGEST_GAP
    ]
    return [stretches[first:last] for first, last in itertools.pairwise([0, *cuts, len(stretches)])]


def _laid(strand: Strand, origin: int, rate: float) -> list[tuple[int, RangedArray]]:
    """The strand's `(n,)` parts, each with its first row on a clock that starts at `origin`."""
    laid: list[tuple[int, RangedArray]] = []
    for number, stretch in enumerate(strand):
        place = round((stretch.start - origin) * rate / 1e9)
        if number:
            # A fast clock leaves more samples than their time has room for. The gap stays open.
            gap = int((stretch.start - strand[number - 1].end) * rate / 1e9 + _STAMP_ERROR)
            taken = laid[-1][0] + len(laid[-1][1])
            place = place if place > taken else taken + max(gap, 0)
        for part in stretch.parts:
            laid.append((place, part))
            place += len(part)
    return laid


def _filled(laid: list[tuple[int, RangedArray]], length: int, nothing: RangedArray) -> RangedArray:
    """Rows `[0, length)` of what was laid, as `(length,)` float64 with NaN in the gaps."""
    starts, parts = [0], [nothing]
    for place, part in laid:
        first, last = max(place, 0), min(place + len(part), length)
        if first < last:
            starts.append(first)
            parts.append(Slice(part, first - place, last - first))
    return Placed([*starts, length], [*parts, nothing], np.nan)
