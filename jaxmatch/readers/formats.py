"""The table of file formats, and the rules that recognise a file by its first bytes and its name.

A format's "magic" is a regular expression for the first bytes of its files. The order of `FORMATS`
matters, since the first match wins. The package's docstring says how to add a format.
"""

import dataclasses
import functools
import re
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from jaxmatch.data.content import Content
from jaxmatch.readers import (
    delimited,
    genbank,
    hdf5,
    parquet,
    radio,
    raw,
    seismic,
    sequences,
    sound,
    suffixes,
    variables,
)
from jaxmatch.readers.compression import inner_name, member_name, unpacked_head
from jaxmatch.readers.request import Request, Track

_HEAD_BYTES = 1 << 13
"""The bytes that magics are matched on. The longest, five bare MP3 frames, needs about 6,000."""

_SEQUENCES_START = re.compile(rb"[\s\xef\xbb\xbf\xfe\xff]*([>@;#]|LOCUS|ID  |GB\w+\.SEQ)")
"""How FASTA, FASTQ, GenBank and EMBL files can start, after any space or byte-order mark."""

_NO_MAGIC = rb"(?!)"
"""A pattern that matches nothing, for a format that its first bytes do not identify."""


@dataclasses.dataclass(frozen=True)
class Format:
    """A file format: how to recognise it, and how to read it.

    Attributes:
        name: What messages call it.
        holds: What its reader gives. BYTES for a format that is recognised, but has no reader.
        read: Its reader.
        suffixes: Its extensions, separated by spaces. A file with one of them is taken to be of
            this format even without the magic, so that a damaged file gives an error.
        magic: A pattern for the first bytes, once any compression is undone.
        probe: A test of a file's text, for sequence formats, which have no reliable magic.
        is_text: Whether its reader only streams text, and so needs no unpacked copy.
        remedy: What the user can do about a format that has no reader.
        layout_may_differ: For old indexes (see `revisions`). A cheap test of whether readers of
            revision 2 may have given a file other records, lengths, rates or start times.
        values_differ: For old indexes. A test of whether readers of revision 2 gave a file other
            sample values, which the index itself cannot show.
    """

    name: str
    holds: Content = Content.BYTES
    read: Callable[[Request], list[Track]] = raw.read_bytes
    suffixes: str = ""
    magic: bytes = _NO_MAGIC
    probe: Callable[[Path], bool] | None = None
    is_text: bool = False
    remedy: str = ""
    layout_may_differ: Callable[[Request], bool] | None = None
    values_differ: Callable[[Request], bool] | None = None


def _unsupported(name: str, remedy: str, suffixes: str = "", magic: bytes = _NO_MAGIC) -> Format:
    """Return a format that has no reader, and is recognised only to give the advice `remedy`."""
    return Format(name, suffixes=suffixes, magic=magic, remedy=remedy)


_SAVE_AS_TABLE = "save the column as CSV, Parquet or .npy"
_CONVERT_TO_FASTA = "convert it to FASTA or FASTQ"
_SAVE_AS_NPY = "save its numbers as .npy"


BYTES = Format("bytes")
RAW = Format("raw samples", Content.FLOATS, raw.read_raw)
RAW_IQ = Format("raw IQ", Content.SAMPLES, raw.read_raw, " ".join(suffixes.SAMPLE_TYPES))
NPY = Format("NumPy", Content.FLOATS, raw.read_npy, ".npy", rb"\x93NUMPY")
DELIMITED = Format(
    "CSV",
    Content.SAMPLES,
    delimited.read_delimited,
    ".csv .tsv",
    is_text=True,
    layout_may_differ=delimited.layout_may_differ,
)
DNA = Format(
    "FASTA or FASTQ", Content.BASES, sequences.read_bases, probe=sequences.is_dna, is_text=True
)
PROTEIN = Format(
    "protein FASTA",
    Content.RESIDUES,
    sequences.read_residues,
    probe=sequences.is_protein,
    is_text=True,
)
SOUND = Format(
    "audio or video",
    Content.SOUND,
    sound.read_sound,
    ".aac .ac3 .aif .aifc .aiff .amr .ape .au .caf .dts .eac3 .flac .m4a .m4b .mka .mp2 .mp3 .mpc "
    ".oga .ogg .opus .rf64 .sph .spx .tta .voc .w64 .wav .wave .weba .wma .wv "
    ".3g2 .3gp .asf .avi .flv .m2ts .m4v .mkv .mov .mp4 .mpeg .mpg .mxf .ogv .vob .webm .wmv",
    rb"(RIFF|RIFX|RF64|BW64)....(WAVE|AVI )|FORM....AIF[FC]|fLaC[\x00\x80]|ID3[\x02-\x04]\x00"
    rb"|caff\x00\x01|OggS\x00\x02|\.snd\x00|riff\x2e\x91\xcf\x11|NIST_1A\n|#!AMR|wvpk...\x00|FLV\x01"
    rb"|\x00...ftyp(?!hei|mif1|msf1|avi[fs]|crx )|\x1a\x45\xdf\xa3|\x30\x26\xb2\x75\x8e\x66\xcf\x11"
    rb"|\x00\x00\x01\xba|G\x40.{186}(G[\x00-\x1f\x40-\x5f].{186}){3}"
    # Frames of MP3 or AAC, with no header before them.
    rb"|(?P<sync>\xff[\xe3\xf1\xf3\xf9\xfb])[^\xff](?>.{20,1500}?(?P=sync)){4}",
    layout_may_differ=sound.layout_may_differ,
)

ARCHIVE = Format(
    "an archive",
    magic=rb"PK\x03\x04|.{257}ustar|7z\xbc\xaf\x27\x1c|Rar!\x1a\x07|\x04\x22\x4d\x18",
    remedy="unpack it first",
)

FORMATS = (
    NPY,
    SOUND,
    Format(
        "Parquet", Content.SAMPLES, parquet.read_parquet, ".parquet .feather", rb"PAR1\x15|ARROW1\0"
    ),
    Format(
        "HDF5",
        Content.SAMPLES,
        hdf5.read_hdf5,
        ".h5 .hdf5 .nwb",
        rb"(.{512})?\x89HDF\r\n\x1a\n",
        layout_may_differ=hdf5.layout_may_differ,
        values_differ=hdf5.values_differ,
    ),
    Format(
        "MATLAB",
        Content.SAMPLES,
        variables.read_mat,
        ".mat",
        rb"MATLAB 5\.0 MAT-file",
        layout_may_differ=variables.layout_may_differ,
        values_differ=variables.values_differ,
    ),
    Format(
        ".npz",
        Content.SAMPLES,
        variables.read_npz,
        ".npz",
        rb"PK\x03\x04.{26}[^\0]{1,99}\.npy\x01\0",
        layout_may_differ=variables.layout_may_differ,
    ),
    Format(
        "miniSEED",
        Content.SAMPLES,
        seismic.read_miniseed,
        ".miniseed .mseed .mseed3",
        rb"[\d \0]{6}[DRQM][ \0][\w \0-]{12}([\x07\x08].[\0\1].|.[\x07\x08].[\0\1])[\0-\x17]"
        rb"|MS\x03.{6}[\x07\x08].[\0\1][\0-\x17]|\d{6}V 010",
        layout_may_differ=seismic.layout_may_differ,
        values_differ=seismic.values_differ,
    ),
    Format(
        "SAC",
        Content.SAMPLES,
        seismic.read_sac,
        ".sac",
        rb"(?=.{304}([\6\7]\0\0\0|\0\0\0[\6\7])).{440,624}-12345  ",
        layout_may_differ=seismic.layout_may_differ,
    ),
    Format(
        "SigMF",
        Content.SAMPLES,
        radio.read_sigmf,
        ".sigmf .sigmf-data .sigmf-meta",
        layout_may_differ=radio.layout_may_differ,
        values_differ=radio.values_differ,
    ),
    RAW_IQ,
    DELIMITED,
    Format(
        "GenBank",
        Content.RESIDUES,
        genbank.read_genbank,
        probe=functools.partial(genbank.has_length_unit, unit="aa"),
        is_text=True,
    ),
    Format(
        "GenBank",
        Content.BASES,
        genbank.read_genbank,
        ".embl .gbff .gbk .genbank",
        probe=functools.partial(genbank.has_length_unit, unit="bp"),
        is_text=True,
    ),
    DNA,
    PROTEIN,
    _unsupported(
        "a spreadsheet", _SAVE_AS_TABLE, ".ods .xls .xlsb .xlsm .xlsx", rb"PK\x03\x04.*xl/work"
    ),
    _unsupported("SQLite", _SAVE_AS_TABLE, magic=rb"SQLite format 3\0"),
    _unsupported("NetCDF-3", _SAVE_AS_TABLE, magic=rb"CDF[\1\2\5]\0"),
    _unsupported("FITS", _SAVE_AS_TABLE, ".fits", rb"SIMPLE  = {20}T"),
    _unsupported(
        "EDF or BDF",
        _SAVE_AS_TABLE,
        ".bdf .edf",
        rb"(0       |\xffBIOSEMI).{160}(\d\d\.\d\d\.\d\d){2}",
    ),
    _unsupported("TDMS", _SAVE_AS_TABLE, ".tdms", rb"TDSm.\0\0\0"),
    _unsupported("SEG-Y", _SAVE_AS_TABLE, ".segy .sgy"),
    _unsupported("a pickle", _SAVE_AS_TABLE, ".pickle .pkl .pt", rb"\x80[\4\5]\x95....\0\0\0\0"),
    _unsupported("JSON", _SAVE_AS_TABLE, ".json .jsonl"),
    _unsupported(
        "SAM, BAM or CRAM", _CONVERT_TO_FASTA, ".bam .cram .sam", rb"BAM\x01|CRAM[\2-\4]|@HD\tVN:"
    ),
    _unsupported("2bit", _CONVERT_TO_FASTA, ".2bit", rb"(\x43\x27\x41\x1a|\x1a\x41\x27\x43)\0\0\0"),
    _unsupported(
        "a playlist",
        "name the recordings themselves",
        ".m3u .m3u8 .mpd .pls .sdp",
        rb"#EXTM3U|ffconcat version",
    ),
    _unsupported(
        "an image",
        _SAVE_AS_NPY,
        magic=rb"\x89PNG\r\n|\xff\xd8\xff[\xdb\xe0-\xef]|GIF8[79]a|II\*\0|MM\0\*",
    ),
    _unsupported("PDF", _SAVE_AS_NPY, magic=rb"%PDF-\d"),
    ARCHIVE,
)

FALLBACK_FORMATS = {known.holds: known for known in (BYTES, DELIMITED, DNA, PROTEIN, SOUND)}
"""The format to try for each content, when a search needs that content from an unknown file."""

_BY_SUFFIX = {suffix: known for known in FORMATS for suffix in known.suffixes.split()}


def format_of(path: Path) -> Format:
    """Return the format of a file, or of what it unpacks to.

    The extension decides if the first bytes agree with it, or if its format can start with any
    bytes. Otherwise the first bytes come before the name, as in `_format_by_magic_first`.
    """
    head = unpacked_head(path, _HEAD_BYTES)
    suffix = suffix_of(path)
    named = _BY_SUFFIX.get(suffix)
    if named and (suffix in suffixes.WITHOUT_MAGIC or _starts_as(head, named)):
        return named
    known = _format_by_magic_first(path, head, suffix)
    # A table's heading can happen to spell any magic that is text.
    may_be_table = named is DELIMITED and known is not DELIMITED and b"\0" not in head
    if may_be_table and delimited.holds_numbers(path):
        return DELIMITED
    return known


def format_in_revision_2(path: Path) -> Format:
    """Return the format that readers up to revision 2 chose. They always put magic before name."""
    return _format_by_magic_first(path, unpacked_head(path, _HEAD_BYTES), own_suffix(path))


def has_magic(path: Path, known: Format) -> bool:
    """Return whether a file starts with a format's magic, whatever its name."""
    return _starts_as(unpacked_head(path, _HEAD_BYTES), known)


def suffix_of(path: Path) -> str:
    """Return the extension that gives a file's format, in lower case.

    For a zip of one file, it is that file's extension, if that is a known one.
    """
    member = PurePosixPath(member_name(path) or "").suffix.lower()
    return member if member in _BY_SUFFIX or member in sequences.SUFFIXES else own_suffix(path)


def own_suffix(path: Path) -> str:
    """Return a file's lower-case extension, ignoring its compression's: ".fa" for "a.fa.gz"."""
    return Path(inner_name(path.name)).suffix.lower()


def _starts_as(head: bytes, known: Format) -> bool:
    """Return whether a file's first bytes match a format's magic."""
    return bool(re.match(known.magic, head, re.DOTALL))


def _format_by_magic_first(path: Path, head: bytes, suffix: str) -> Format:
    """Return the first format whose magic matches, or else whose extension or probe does.

    A file that fits no format is `BYTES`.
    """
    by_magic = next((known for known in FORMATS if _starts_as(head, known)), None)
    # An archive may be the wrapping of a format that its name gives.
    if by_magic and by_magic is not ARCHIVE:
        return by_magic
    # Probing is slow, and folders can be large. Dropping zeros lets UTF-16 and UTF-32 match.
    should_probe = suffix in sequences.SUFFIXES or _SEQUENCES_START.match(head.replace(b"\0", b""))
    for known in FORMATS:
        if suffix in known.suffixes.split() or (should_probe and known.probe and known.probe(path)):
            return known
    return by_magic or BYTES
