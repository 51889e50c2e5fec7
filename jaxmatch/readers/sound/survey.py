"""What a recording really holds: its sound tracks, each in parts where files were joined."""

import itertools
from pathlib import Path

from jaxmatch.errors import InputError
from jaxmatch.readers import cache
from jaxmatch.readers.request import Request
from jaxmatch.readers.sound import clock, counting, faults, ffmpeg, framing, joints
from jaxmatch.readers.sound.byte_sources import ByteSpan
from jaxmatch.readers.sound.counting import SoundPart


def tracks_of(request: Request, spans: list[ByteSpan]) -> list[list[SoundPart]]:
    """The parts of each sound track that can be decoded, with a warning of any that is not whole.

    Args:
        request: The file.
        spans: The files that were joined to make it. If none are given, they are looked for.
    """
    rows = cache.remembered(
        request, "parts", lambda: [list(vars(part).values()) for part in _survey(request, spans)]
    )
    parts = [SoundPart.from_stored(row) for row in rows]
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
    if places := [(part, second) for part in parts for second in part.faults]:
        part, second = places[0]
        earlier = (p for p in parts[: parts.index(part)] if p.track == part.track and p.runs)
        second += sum(p.length / p.runs[0].rate for p in earlier)
        request.warn(faults.damaged(second))
    elif any(part.is_cut for part in parts):
        request.warn(faults.CUT_SHORT)
    return [[part for part in parts if part.track == n and part.length] for n in numbers]


def stated_seconds(path: Path) -> float:
    """The sum of the durations of the first track's packets, which takes no decoding."""
    total = 0.0
    for span in joints.spans_of(path):
        with ffmpeg.opened(path, span, 0) as stream:
            if stream is not None:
                ticks = sum(packet.duration or 0 for packet in filter(None, ffmpeg.packets(stream)))
                total += float(ticks * stream.time_base)
    return total


def has_late_or_lost_track(path: Path) -> bool:
    """Whether a video has a track that starts after its picture, or that has no decoder."""
    with ffmpeg.opened(path, ByteSpan(0, path.stat().st_size), 0) as stream:
        if stream is None or clock.origin(stream.container) is None:
            return False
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
    parts: list[SoundPart] = []
    spans = spans or joints.spans_of(request.path)
    for span in spans:
        try:
            found = (_part(request, span, track) for track in itertools.count())
            parts += itertools.takewhile(bool, found)  # type: ignore[arg-type]
        except ValueError:
            if len(spans) == 1 or request.is_query:
                raise
            if not _is_tag(request.path, span):
                parts.append(SoundPart(span, 0, faults=[0.0]))
    return parts


def _part(request: Request, span: ByteSpan, track: int) -> SoundPart | None:
    try:
        with ffmpeg.opened(request.path, span, track) as stream:
            part = stream and counting.by_stamps(stream, SoundPart(span, track), request)
            if stream is None or part:
                return part
    except ffmpeg.NoDecoderError:
        return SoundPart(span, track, faults=[0.0], has_decoder=False)
    with ffmpeg.opened(request.path, span, track) as stream:
        return counting.by_decoding(stream, SoundPart(span, track), request)


def _is_tag(path: Path, span: ByteSpan) -> bool:
    """Whether a span that holds no sound is a tag, put after the recording."""
    with path.open("rb") as file:
        file.seek(span.start)
        return bool(framing.TAG.match(file.read(8)))
