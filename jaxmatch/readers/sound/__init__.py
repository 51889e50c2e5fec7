"""Audio, and the sound of video, as float32 `(n,)` or `(n, channels)` that can be read by range.

Uncompressed audio is read in place (`sndfile`). Anything else is cut where files were joined
(`framing`), gone through once to learn what it really holds (`survey`, `counting`), and from then
on decoded by range (`decoded`).
"""

from pathlib import Path

import numpy as np

from jaxmatch.readers import cache
from jaxmatch.readers.raw import FileArray, chosen_channels
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.sound import decoded, ffmpeg, framing, sndfile, survey

# An empty file states no rate, and any rate describes it.
_EMPTY_FILE_RATE = 48_000
_MOST_PADDING_SAMPLES = 3000


def read_sound(request: Request) -> list[Track]:
    """Read each sound track, all of it, whatever its header says of its length."""
    if not request.path.stat().st_size:
        return [Track(FileArray(request.path, np.dtype(np.float32), 0, 0), _EMPTY_FILE_RATE)]
    if track := sndfile.read_uncompressed(request):
        tracks = [track]
    else:
        tracks = [decoded.joined(request.path, parts) for parts in survey.tracks_of(request)]
    tracks = [track._replace(data=chosen_channels(track.data, request)) for track in tracks]
    if len(tracks) == 1:
        return tracks
    return [track._replace(name=f"{request.name}#{n}") for n, track in enumerate(tracks, 1)]


def read_as_format_1(request: Request) -> list[Track]:
    """Read the very samples that an index of format 1 was made from: libsndfile's."""
    return [sndfile.read_any(request)] if request.path.stat().st_size else read_sound(request)


def has_sound(path: Path) -> bool:
    """Whether FFmpeg finds a sound track in a file of no known format."""
    try:
        with ffmpeg.opened(path, framing.Span(0, path.stat().st_size), 0) as stream:
            return stream is not None and bool(stream.rate)
    except ValueError:
        return False


def shortfall(request: Request, length: int, rate: float | None) -> str | None:
    """Say so if there is more sound than the `length` samples that libsndfile read."""
    if framing.is_plainly_whole(request.path):
        return None
    seconds = cache.remembered(request, "seconds", lambda: survey.stated_seconds(request.path))
    rate = rate or sndfile.read_any(request).sample_rate or _EMPTY_FILE_RATE
    if seconds * rate - length < _MOST_PADDING_SAMPLES + 0.05 * rate:
        return None
    read = f"{length / rate:.1f} s of its {seconds:.1f} s"
    return f"was read for only {read}, so the index lacks the rest"
