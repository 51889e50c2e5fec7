"""Find what a compressed file really holds: its sound tracks, their lengths and their damage.

A file may be several recordings joined end to end, so each track is a list of parts, one for each
recording. `counting` measures a part, and the result is cached, since that reads the whole file.
"""

import itertools
from pathlib import Path

from jaxmatch.errors import InputError
from jaxmatch.readers import cache
from jaxmatch.readers.request import Request
from jaxmatch.readers.sound import clock, counting, faults, ffmpeg, framing, joints
from jaxmatch.readers.sound.byte_sources import ByteSpan
from jaxmatch.readers.sound.counting import SoundPart


def tracks_of(request: Request, spans: list[ByteSpan]) -> list[list[SoundPart]]:
    """Return the parts of each sound track that can be decoded, and warn of any that is not whole.

    Args:
        request: The file.
        spans: The files that were joined to make it. If none are given, they are looked for.
    """
    stored = cache.remembered(
        request, "parts", lambda: [list(vars(part).values()) for part in _survey(request, spans)]
    )
    parts = [SoundPart.from_stored(fields) for fields in stored]
    if not parts:
        request.warn(faults.NO_SOUND)
    numbers = sorted({part.track for part in parts if part.length})
    lost = {part.track: part for part in parts if part.faults and part.track not in numbers}
    if lost and not numbers:
        if not any(part.has_decoder for part in lost.values()):
            raise InputError(ffmpeg.NO_DECODER)
        raise InputError(faults.ALL_DAMAGED)
    for number, part in lost.items():
        request.warn(faults.track_left_out(number, part.has_decoder))
    parts = [part for part in parts if part.track not in lost]
    _warn_of_first_fault(request, parts)
    return [[part for part in parts if part.track == n and part.length] for n in numbers]


def _warn_of_first_fault(request: Request, parts: list[SoundPart]) -> None:
    """Warn of the first damage, with its time in the whole track, or else of a part cut short."""
    for index, part in enumerate(parts):
        if part.faults:
            seconds_before = sum(
                earlier.length / earlier.stretches[0].rate
                for earlier in parts[:index]
                if earlier.track == part.track and earlier.stretches
            )
            request.warn(faults.damaged(part.faults[0] + seconds_before))
            return
    if any(part.is_cut for part in parts):
        request.warn(faults.CUT_SHORT)


def stated_seconds(path: Path) -> float:
    """Return the sum of the durations of the first track's packets, which takes no decoding."""
    total = 0.0
    for span in joints.spans_of(path):
        with ffmpeg.opened(path, span, 0) as stream:
            if stream is not None:
                ticks = sum(packet.duration or 0 for packet in filter(None, ffmpeg.packets(stream)))
                total += float(ticks * stream.time_base)
    return total


def has_late_or_lost_track(path: Path) -> bool:
    """Return whether a video has a track that starts after its picture, or that has no decoder.

    Earlier readers took such a file otherwise, so an index of it must be checked. If the first
    track has no decoder, `ffmpeg.NoDecoderError` is raised, which is a `ValueError`.
    """
    with ffmpeg.opened(path, ByteSpan(0, path.stat().st_size), 0) as stream:
        if stream is None or clock.origin(stream.container) is None:
            return False  # It has no sound, or no picture.
    for span in joints.spans_of(path):
        for track in itertools.count():
            try:
                with ffmpeg.opened(path, span, track) as stream:
                    if stream is None:
                        break
                    if clock.starts_late(stream):
                        return True
            except ValueError:
                return True
    return False


def _survey(request: Request, spans: list[ByteSpan]) -> list[SoundPart]:
    """Measure every sound track of every recording. One bad recording hides no other."""
    parts: list[SoundPart] = []
    spans = spans or joints.spans_of(request.path)
    for span in spans:
        try:
            for track in itertools.count():
                part = _measure_part(request, span, track)
                if part is None:
                    break
                parts.append(part)
        except ValueError:
            if len(spans) == 1 or request.is_query:
                raise
            if not _is_tag(request.path, span):
                parts.append(SoundPart(span, 0, faults=[0.0]))
    return parts


def _measure_part(request: Request, span: ByteSpan, track: int) -> SoundPart | None:
    """Measure one sound track of a recording, or return None if it has no such track."""
    try:
        with ffmpeg.opened(request.path, span, track) as stream:
            if stream is None:
                return None
            if part := counting.by_stamps(stream, SoundPart(span, track), request):
                return part
    except ffmpeg.NoDecoderError:
        return SoundPart(span, track, faults=[0.0], has_decoder=False)
    # The first attempt may have consumed packets, so the stream is opened afresh.
    with ffmpeg.opened(request.path, span, track) as stream:
        return counting.by_decoding(stream, SoundPart(span, track), request)


def _is_tag(path: Path, span: ByteSpan) -> bool:
    """Return whether a span that holds no sound is a tag, put after the recording."""
    with path.open("rb") as file:
        file.seek(span.start)
        return bool(framing.TAG.match(file.read(8)))
