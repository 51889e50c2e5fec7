"""Read audio, and the sound of video, as float32 `(n,)` or `(n, channels)` arrays, by range.

A file may be several recordings joined end to end, as by `cat`, and its headers may be wrong.

Uncompressed audio is measured (`headers`, `extents`) and read in place (`uncompressed`, `sndfile`).
Anything else is cut where files were joined (`joints`), and its samples are numbered by a
`timeline`. A file is gone through once in that way (`survey`, `counting`), and from then on decoded
by range (`decoded`). A pipe goes through the same steps as its bytes come (`live`).
"""

import itertools
from pathlib import Path

import numpy as np

from jaxmatch import notices
from jaxmatch.readers import cache
from jaxmatch.readers.raw import FileArray, chosen_channels
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.sound import decoded, faults, ffmpeg, framing, sndfile, survey
from jaxmatch.readers.sound.byte_sources import ByteSpan
from jaxmatch.readers.sound.extents import Extent, extents_of, is_ordinary
from jaxmatch.readers.sound.uncompressed import read_uncompressed

_EMPTY_FILE_RATE = 48_000
"""Hz. An empty file states no rate, and any will do."""

_MAX_PADDING_SAMPLES = 3000
"""Samples by which two decoders' lengths may differ with no sound lost.

They differ in how much of an encoder's delay and padding they drop: about two frames of MP3.
"""


def read_sound(request: Request) -> list[Track]:
    """Read each sound track, all of it, whatever its header says of its length."""
    if not request.path.stat().st_size:
        return [Track(FileArray(request.path, np.dtype(np.float32), 0, 0), _EMPTY_FILE_RATE)]
    tracks = sound_tracks(request)
    return [
        track._replace(
            data=chosen_channels(track.data, request),
            name=f"{request.name}#{number + 1}" if len(tracks) > 1 else "",
        )
        for number, track in tracks.items()
    ]


def sound_tracks(request: Request) -> dict[int, Track]:
    """Return all the channels of each sound track that can be decoded, by its number from 0."""
    extents = extents_of(request)
    unread = sum(extent.unread for extent in extents)
    if track := read_uncompressed(request, extents):
        tracks = {0: track}
    else:
        found = survey.tracks_of(request, [extent.span for extent in extents])
        tracks = {parts[0].track: decoded.joined(request.path, parts) for parts in found}
        unread += sum(_bytes_ffmpeg_misses(request.path, extent) for extent in extents)
    if unread:
        request.warn(faults.left_unread(unread))
    return tracks


def _bytes_ffmpeg_misses(path: Path, extent: Extent) -> int:
    """Return the bytes of sound past the stated size. Only in a WAV can FFmpeg read on."""
    return 0 if framing.wav_excess(path, extent.span) > 0 else max(extent.excess, 0)


def layout_may_differ(request: Request) -> bool:
    """Return whether revision 2 of the readers may have given other records, lengths or rates.

    That revision passed over joints and stale sizes in most containers, and a video's late start.
    """
    if extents := extents_of(request):
        return not is_ordinary(extents)
    try:
        return survey.has_late_or_lost_track(request.path)
    except ValueError as error:
        return isinstance(error, ffmpeg.NoDecoderError)


def read_as_format_1(request: Request) -> list[Track]:
    """Read the very samples that an index of format 1 was made from: libsndfile's."""
    return [sndfile.read_any(request)] if request.path.stat().st_size else read_sound(request)


def has_sound(path: Path) -> bool:
    """Return whether FFmpeg finds a sound track in a file of no known format."""
    for track in itertools.count():
        try:
            with ffmpeg.opened(path, ByteSpan(0, path.stat().st_size), track) as stream:
                return stream is not None and bool(stream.rate)
        except ffmpeg.NoDecoderError:
            continue
        except ValueError:
            break
    return False


def shortfall(request: Request, length: int, rate: float | None) -> str | None:
    """Return a phrase for a warning if a file has more sound than was indexed, or else None.

    `length` is the number of samples indexed, and `rate` their rate in Hz, if the index has it.
    """
    extents = extents_of(request)
    if not is_ordinary(extents):
        with notices.silenced():  # Reading it to search it will warn.
            tracks = read_sound(request)
        seconds = len(tracks[0].data) / (tracks[0].sample_rate or 1) if tracks else 0
    elif extents or framing.is_plainly_whole(request.path):
        return None
    else:
        seconds = cache.remembered(request, "seconds", lambda: survey.stated_seconds(request.path))
    rate = rate or sndfile.read_any(request).sample_rate or _EMPTY_FILE_RATE
    if seconds * rate - length < _MAX_PADDING_SAMPLES + 0.05 * rate:
        return None
    read = f"{length / rate:.1f} s of its {seconds:.1f} s"
    return f"was read for only {read}, so the index lacks the rest"
