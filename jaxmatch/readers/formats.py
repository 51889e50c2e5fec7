"""The one table that maps a file's first bytes and name to what it holds, and to its reader."""

import dataclasses
import functools
import re
from collections.abc import Callable
from pathlib import Path

from jaxmatch.kinds.guessing import Content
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
    variables,
)
from jaxmatch.readers.compression import inner_name, unpacked_head
from jaxmatch.readers.request import Request, Track

_HEAD_BYTES = 1 << 13
_SEQUENCES_START = re.compile(rb"[\s\xef\xbb\xbf\xfe\xff]*([>@;#]|LOCUS|ID  |GB\w+\.SEQ)")


@dataclasses.dataclass(frozen=True)
class Format:
    """A file is of the first format whose magic it has; failing that, whose suffix or probe fits.

    Attributes:
        name: What messages call it.
        holds: BYTES if it is known, but not read.
        read: Its reader.
        suffixes: Those that promise this format, so that a damaged file gives an error.
        magic: A pattern for the first bytes, once any compression is undone.
        probe: A closer look, for formats of sequences.
        is_text: Whether its reader takes it compressed.
        remedy: For a format that is not read.
    """

    name: str
    holds: Content = Content.BYTES
    read: Callable[[Request], list[Track]] = raw.read_bytes
    suffixes: str = ""
    magic: bytes = b"(?!)"
    probe: Callable[[Path], bool] | None = None
    is_text: bool = False
    remedy: str = ""


def _unread(remedy: str, *formats: tuple[str, str, bytes]) -> list[Format]:
    return [Format(name, suffixes=s, magic=magic, remedy=remedy) for name, s, magic in formats]


BYTES = Format("bytes")
RAW = Format("raw samples", Content.FLOATS, raw.read_raw)
NPY = Format("NumPy", Content.FLOATS, raw.read_npy, ".npy", rb"\x93NUMPY")
DELIMITED = Format("CSV", Content.SAMPLES, delimited.read_delimited, ".csv .tsv", is_text=True)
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
        "HDF5", Content.SAMPLES, hdf5.read_hdf5, ".h5 .hdf5 .nwb", rb"(.{512})?\x89HDF\r\n\x1a\n"
    ),
    Format("MATLAB", Content.SAMPLES, variables.read_mat, ".mat", rb"MATLAB 5\.0 MAT-file"),
    Format(
        ".npz",
        Content.SAMPLES,
        variables.read_npz,
        ".npz",
        rb"PK\x03\x04.{26}[^\0]{1,99}\.npy\x01\0",
    ),
    Format(
        "miniSEED",
        Content.SAMPLES,
        seismic.read_miniseed,
        ".miniseed .mseed .mseed3",
        rb"[\d \0]{6}[DRQM][ \0][\w \0-]{12}([\x07\x08].[\0\1].|.[\x07\x08].[\0\1])[\0-\x17]"
        rb"|MS\x03.{6}[\x07\x08].[\0\1][\0-\x17]|\d{6}V 010",
    ),
    Format(
        "SAC",
        Content.SAMPLES,
        seismic.read_sac,
        ".sac",
        rb"(?=.{304}([\6\7]\0\0\0|\0\0\0[\6\7])).{440,624}-12345  ",
    ),
    Format("SigMF", Content.SAMPLES, radio.read_sigmf, ".sigmf .sigmf-data .sigmf-meta"),
    Format("raw IQ", Content.SAMPLES, raw.read_raw, " ".join(raw.SUFFIX_TYPES)),
    DELIMITED,
    *(
        Format("GenBank", holds, genbank.read_genbank, suffixes, probe=probe, is_text=True)
        for holds, suffixes, probe in (
            (Content.RESIDUES, "", functools.partial(genbank.holds, unit="aa")),
            (
                Content.BASES,
                ".embl .gbff .gbk .genbank",
                functools.partial(genbank.holds, unit="bp"),
            ),
        )
    ),
    DNA,
    PROTEIN,
    *_unread(
        "save the column as CSV, Parquet or .npy",
        ("a spreadsheet", ".ods .xls .xlsb .xlsm .xlsx", rb"PK\x03\x04.*xl/work"),
        ("SQLite", "", rb"SQLite format 3\0"),
        ("NetCDF-3", "", rb"CDF[\1\2\5]\0"),
        ("FITS", ".fits", rb"SIMPLE  = {20}T"),
        ("EDF or BDF", ".bdf .edf", rb"(0       |\xffBIOSEMI).{160}(\d\d\.\d\d\.\d\d){2}"),
        ("TDMS", ".tdms", rb"TDSm.\0\0\0"),
        ("SEG-Y", ".segy .sgy", rb"(?!)"),
        ("a pickle", ".pickle .pkl .pt", rb"\x80[\4\5]\x95....\0\0\0\0"),
        ("JSON", ".json .jsonl", rb"(?!)"),
    ),
    *_unread(
        "convert it to FASTA or FASTQ",
        ("SAM, BAM or CRAM", ".bam .cram .sam", rb"BAM\x01|CRAM[\2-\4]|@HD\tVN:"),
        ("2bit", ".2bit", rb"(\x43\x27\x41\x1a|\x1a\x41\x27\x43)\0\0\0"),
    ),
    *_unread(
        "name the recordings themselves",
        ("a playlist", ".m3u .m3u8 .mpd .pls .sdp", rb"#EXTM3U|ffconcat version"),
    ),
    *_unread(
        "save its numbers as .npy",
        ("an image", "", rb"\x89PNG\r\n|\xff\xd8\xff[\xdb\xe0-\xef]|GIF8[79]a|II\*\0|MM\0\*"),
        ("PDF", "", rb"%PDF-\d"),
    ),
    ARCHIVE,
)

SUPPOSED = {known.holds: known for known in (BYTES, DELIMITED, DNA, PROTEIN, SOUND)}
"""The reader to try when a file must hold this, though it does not look so."""


def format_of(path: Path) -> Format:
    """The format of a file, or of what it unpacks to."""
    head = unpacked_head(path, _HEAD_BYTES)
    by_magic = next((known for known in FORMATS if re.match(known.magic, head, re.DOTALL)), None)
    # An archive may be the wrapping of a format that its name gives.
    if by_magic and by_magic is not ARCHIVE:
        return by_magic
    suffix = Path(inner_name(path.name)).suffix.lower()
    # Probing is slow, and folders can be large.
    is_probed = suffix in sequences.SUFFIXES or _SEQUENCES_START.match(head.replace(b"\0", b""))
    by_name = (
        known
        for known in FORMATS
        if suffix in known.suffixes.split() or (is_probed and known.probe and known.probe(path))
    )
    return next(by_name, by_magic or BYTES)
