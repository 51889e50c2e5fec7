"""Read uncompressed recordings in place, through libsndfile.

libsndfile believes a header's size, and reads only a file's first recording. So where `extents`
finds a wrong size or several recordings, each is shown to it alone, with its real size patched in.
"""

from pathlib import Path

from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.sound import faults, framing, headers, sndfile
from jaxmatch.readers.sound.byte_sources import ByteSpan, file_bytes
from jaxmatch.readers.sound.extents import Extent, is_ordinary
from jaxmatch.readers.sound.joining import end_to_end


def read_uncompressed(request: Request, extents: list[Extent]) -> Track | None:
    """Read all the sound of a file such as WAV or AIFF. Return None if it is one for FFmpeg."""
    if is_ordinary(extents):
        whole = ByteSpan(0, request.path.stat().st_size)
        is_stale = not extents and framing.wav_excess(request.path, whole) > 0
        if is_stale or not sndfile.opens_as_uncompressed(request.path):
            return None
        # Where the size was not read here, only libsndfile can tell of a cut.
        is_unsized = all(e.header.size is None and not e.header.chunking for e in extents)
        if is_unsized and sndfile.notes_a_cut(request.path):
            request.warn(faults.CUT_SHORT)
        return sndfile.read_any(request)
    if not all(extent.header.is_in_place for extent in extents):
        return None
    try:
        tracks = [sndfile.read_excerpt(request, _patched_excerpt(request.path, e)) for e in extents]
    except (ValueError, OverflowError):  # Its coding is unknown, or its size needs a wider field.
        return None
    if any(extent.excess < 0 for extent in extents):
        request.warn(faults.CUT_SHORT)
    return end_to_end([track for track in tracks if len(track.data)] or tracks[:1])


def _patched_excerpt(path: Path, extent: Extent) -> sndfile.Excerpt:
    """Return one recording's bytes, with its real size written over the one in its header."""
    span = extent.span
    header = extent.header
    with file_bytes(path) as source:
        magic = source.at(span.start, 4)
    patches = headers.patches_stating(extent.size, header, magic, span.start)
    # Chunks that describe the sound may come after it.
    stop = span.stop if header.is_size_heeded and header.chunking else extent.sound_stop
    return sndfile.Excerpt(ByteSpan(span.start, stop), patches)
