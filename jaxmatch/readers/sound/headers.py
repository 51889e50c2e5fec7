"""Find where the header of an uncompressed recording puts its sound, and how to restate its size.

libsndfile reads all else in these headers, but it does not tell where the sound lies. `_READERS`,
at the end, pairs each container's signature with a function that parses its header. Each of those
takes the source and the recording's first byte. A "place" is a byte offset in the source.
"""

import re
from collections.abc import Callable
from typing import Literal, NamedTuple

from jaxmatch.readers.sound.byte_sources import SIGNATURE_BYTES, ByteSource, ByteSpan

Order = Literal["little", "big"]

_MIN_PLACEHOLDER_BYTES = 0x7F00_0000
"""Bytes. A 32-bit size from here up may be a placeholder, left by a writer to a pipe.

Such a writer cannot go back, so it states about the largest size. SoX's, in AIFF, is the lowest.
"""


class SizeField(NamedTuple):
    """A number at byte `place` that counts the bytes of sound, and `extra` more.

    If it `is_optional`, all ones mean that the sound runs to the end of the file.
    """

    place: int
    width: int
    order: Order
    extra: int = 0
    is_optional: bool = False

    def stated(self, source: ByteSource) -> int | None:
        """Return the bytes of sound, or None if the writer left a placeholder."""
        number = _number(source, self.place, self.width, self.order)
        is_placeholder = number >= _MIN_PLACEHOLDER_BYTES * 256.0 ** (self.width - 4)
        if is_placeholder and not source.reaches(self.place + number):
            return None
        return max(number - self.extra, 0)

    def stating(self, size: int) -> bytes:
        """Encode the field for `size` bytes of sound. Raise OverflowError if it is too narrow."""
        if self.is_optional:
            return b"\xff" * self.width
        return (size + self.extra).to_bytes(self.width, self.order)


class Chunking(NamedTuple):
    """How a container frames its chunks: a name, a size, and a body padded to `alignment`.

    With `counts_header`, the size includes the name and the size field themselves.
    """

    order: Order
    name_bytes: int = 4
    size_bytes: int = 4
    alignment: int = 2
    counts_header: bool = False

    @property
    def header_bytes(self) -> int:
        return self.name_bytes + self.size_bytes

    def body(self, source: ByteSource, place: int) -> ByteSpan:
        """Return the stated body of the chunk that starts at `place`."""
        size = _number(source, place + self.name_bytes, self.size_bytes, self.order)
        start = place + self.header_bytes
        return ByteSpan(start, (place if self.counts_header else start) + size)


class SoundHeader(NamedTuple):
    """What one recording's header says. Places count bytes from the start of the file.

    Attributes:
        sound_start: The place of the first sample.
        size: The bytes of sound, if it states them.
        fields: Where it states them, if a decoder looks there.
        chunking: How any chunks after the sound are framed, if the container has chunks.
        is_size_heeded: Whether libsndfile stops at that size, and not at the end of the file.
        is_in_place: Whether the sound is in one piece, in a container that libsndfile knows.
    """

    sound_start: int
    size: int | None = None
    fields: tuple[SizeField, ...] = ()
    chunking: Chunking | None = None
    is_size_heeded: bool = False
    is_in_place: bool = True


def header_at(source: ByteSource, start: int) -> SoundHeader | None:
    """Return the header that starts at this byte, or None if there is no whole one."""
    head = source.at(start, SIGNATURE_BYTES)
    for signature, read in _READERS.items():
        if re.match(signature, head, re.DOTALL):
            header = read(source, start)
            is_whole = header and header.sound_start > start and source.reaches(header.sound_start)
            return header if is_whole else None
    return None


def patches_stating(size: int, header: SoundHeader, magic: bytes, start: int) -> dict[int, bytes]:
    """Return what to write over a header, by place, so that libsndfile reads `size` bytes of sound.

    The recording begins at `start`, with the four bytes `magic`.
    """
    patches = {field.place: field.stating(size) for field in header.fields}
    if magic == b"BW64":  # RF64 under another name, which libsndfile does not know.
        patches[start] = b"RF64"
    return patches


def _number(source: ByteSource, place: int, width: int, order: Order) -> int:
    return int.from_bytes(source.at(place, width), order)


def _chunked(
    chunking: Chunking, first: int, name: bytes, preamble: int = 0, is_size_heeded: bool = True
) -> Callable[[ByteSource, int], SoundHeader | None]:
    """Return a function that parses the header of a container made of chunks.

    Args:
        chunking: How the chunks are framed.
        first: The offset of the first chunk in the recording.
        name: The name of the chunk that holds the sound.
        preamble: The bytes in that chunk's body before the first sample.
        is_size_heeded: As in `SoundHeader`.
    """

    def read(source: ByteSource, start: int) -> SoundHeader | None:
        place = start + first
        while (found := source.at(place, 4)).strip(b"\0"):
            body = chunking.body(source, place)
            if found == name:
                extra = preamble + (chunking.header_bytes if chunking.counts_header else 0)
                at = place + chunking.name_bytes
                field = SizeField(at, chunking.size_bytes, chunking.order, extra)
                size = field.stated(source)
                return SoundHeader(body.start + preamble, size, (field,), chunking, is_size_heeded)
            place = max(body.start, body.stop)
            # Padding is zeros, and some writers leave it out.
            if not source.at(place, 1).isalpha():
                place += (start - place) % chunking.alignment
        return None

    return read


_riff = _chunked(Chunking("little"), 12, b"data")


def _rf64(source: ByteSource, start: int) -> SoundHeader | None:
    """Parse RF64: RIFF whose `ds64` chunk has the size, when the data chunk's own is all ones."""
    if (header := _riff(source, start)) is None:
        return None
    wide = SizeField(start + 28, 8, "little")
    if source.at(header.fields[0].place, 4) == b"\xff" * 4:
        return header._replace(size=wide.stated(source), fields=(wide,))
    return header._replace(fields=(*header.fields, wide))


def _au(source: ByteSource, start: int) -> SoundHeader:
    """Parse Sun's AU, in either byte order."""
    order: Order = "big" if source.at(start, 1) == b"." else "little"
    field = SizeField(start + 8, 4, order, is_optional=True)
    sound_start = start + _number(source, start + 4, 4, order)
    size = field.stated(source)
    if size is not None and size >= 2**31:  # libsndfile would take it to be negative.
        size = None
    return SoundHeader(sound_start, size, (field,), is_size_heeded=True)


def _nist(source: ByteSource, start: int) -> SoundHeader:
    """Parse NIST SPHERE, whose header is text that counts samples and not bytes."""
    text = source.at(start, 1024)
    sound_start = start + int(text[8:].split()[0])
    counts = dict(re.findall(rb"\n(\w+) -(?:i|s\d) (\d{1,18})\b", text))
    names = b"sample_count", b"channel_count", b"sample_n_bytes"
    if b"embedded" in text or not all(name in counts for name in names):  # As in Shorten's.
        return SoundHeader(sound_start)
    frames, channels, width = (int(counts[name]) for name in names)
    return SoundHeader(sound_start, frames * channels * width)


def _voc(source: ByteSource, start: int) -> SoundHeader | None:
    """Parse Creative's VOC: blocks that each start with a type and a 3-byte size.

    Types 1 and 9 start the sound, 2 continues it, and 0 ends the file.
    """

    def block_end(block: int) -> int:
        return block + 4 + _number(source, block + 1, 3, "little")

    place = start + 26
    while (block_type := _number(source, place, 1, "little")) not in (1, 9):
        if not block_type:
            return None
        place = block_end(place)
    preamble = 2 if block_type == 1 else 12
    sound_start = place + 4 + preamble
    end = block_end(place)
    while _number(source, end, 1, "little") == 2 and source.reaches(block_end(end)):
        end = block_end(end)
    if end > block_end(place):
        return SoundHeader(sound_start, end - sound_start, is_in_place=False)
    field = SizeField(place + 1, 3, "little", preamble)
    # libsndfile looks at the size only in a block of type 1, and miscounts it in some of type 9.
    return SoundHeader(sound_start, None, (field,) if block_type == 1 else ())


def _pvf(source: ByteSource, start: int) -> SoundHeader:
    """Parse the Portable Voice Format, whose header is two lines of text that state no size."""
    return SoundHeader(start + source.at(start, SIGNATURE_BYTES).index(b"\n", len("PVF1\n")) + 1)


def _sizeless(header_bytes: int) -> Callable[[ByteSource, int], SoundHeader]:
    """Return a function that parses a header of fixed length, which states no size."""
    return lambda _, start: SoundHeader(start + header_bytes)


# Each signature is long enough not to occur in sound by chance.
_READERS: dict[bytes, Callable[[ByteSource, int], SoundHeader | None]] = {
    rb"RIFF....WAVE": _riff,
    rb"RIFX....WAVE": _chunked(Chunking("big"), 12, b"data"),
    rb"RF64....WAVEds64": _rf64,
    rb"BW64....WAVEds64": _rf64,
    rb"riff\x2e\x91\xcf\x11\xa5\xd6": _chunked(
        Chunking("little", name_bytes=16, size_bytes=8, alignment=8, counts_header=True),
        40,
        b"data",
        is_size_heeded=False,
    ),
    rb"FORM....AIF[FC]": _chunked(Chunking("big"), 12, b"SSND", preamble=8),
    rb"FORM....(?:8SVX|16SV)": _chunked(Chunking("big"), 12, b"BODY", is_size_heeded=False),
    rb"caff\0\x01\0\0desc": _chunked(
        Chunking("big", size_bytes=8, alignment=1), 8, b"data", preamble=4
    ),
    rb"\.snd\0\0.{6}\0\0\0[\x01-\x1b].{4}\0\0": _au,
    rb"dns\...\0\0.{4}[\x01-\x1b]\0\0\0.{6}\0\0": _au,
    rb"NIST_1A\n *\d{1,9}\n": _nist,
    rb"Creative Voice File\x1a": _voc,
    rb" paf\0{8}\0.{3}\0\0\0[\0-\x02]": _sizeless(2048),
    rb"fap \0{4}\x01\0\0\0.{3}\0[\0-\x02]\0\0\0": _sizeless(2048),
    # IRCAM: a rate, and then the channels and the coding in either byte order.
    rb"\x64\xa3[\x01-\x04]\0.{4}[^\0]\0\0\0[\x01-\x04]\0.\0": _sizeless(1024),
    rb"\x64\xa3[\x01-\x04]\0.{4}\0\0\0[^\0]\0.\0[\x01-\x04]": _sizeless(1024),
    rb"PVF1\n\d+ \d+ \d+\n": _pvf,
    rb"2BIT.{8}(?:\0\0|\xff\xff)\0[\x08\x10]": _sizeless(128),
}
MARK = re.compile(b"|".join(_READERS), re.DOTALL)
"""The start of a recording, in any of these containers."""
