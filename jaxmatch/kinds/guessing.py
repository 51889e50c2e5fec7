"""What files may hold, which of that each kind takes, and the one place where a kind is guessed."""

import enum
from typing import Any, NamedTuple


class Content(enum.Enum):
    """What a file or an array holds."""

    BYTES = enum.auto()
    BASES = enum.auto()
    RESIDUES = enum.auto()
    SOUND = enum.auto()
    INTEGERS = enum.auto()
    """A bare array, such as `.npy`."""
    FLOATS = enum.auto()
    SAMPLES = enum.auto()
    """A format that is made for measurements, such as CSV or miniSEED."""


ARRAYS = {Content.INTEGERS, Content.FLOATS}


class _Diet(NamedTuple):
    """What a kind reads, what it takes from folders, and what it supposes other files to hold."""

    reads: set[Content]
    collects: set[Content]
    supposes: Content


_NUMBERS = {*ARRAYS, Content.SAMPLES}
_DIETS = {
    "symbols": _Diet(ARRAYS, set(Content), Content.BYTES),
    "dna": _Diet({Content.BASES, Content.INTEGERS}, {Content.BASES}, Content.BASES),
    "signal": _Diet({*_NUMBERS, Content.SOUND}, _NUMBERS, Content.SAMPLES),
    "audio": _Diet({Content.SOUND}, {Content.SOUND}, Content.SOUND),
}
_SUGGESTED = {
    Content.BASES: "dna",
    Content.SOUND: "audio",
    Content.FLOATS: "signal",
    Content.SAMPLES: "signal",
}


class Evidence(NamedTuple):
    """What is known of the data and of the query, if there is one.

    Attributes:
        data: What most of the data holds.
        query: What the query holds.
        query_is_file: A file's format says more of what is wanted than an array's type does.
        has_fractions: Whether the query has a value that is not whole, or is plainly measured.
        is_complex: Whether the query is, or the data if it is in memory.
    """

    data: Content
    query: Content | None = None
    query_is_file: bool = False
    has_fractions: bool = False
    is_complex: bool = False


class Guess(NamedTuple):
    """A kind, and for symbols whether files give their letters or numbers, and not their bytes."""

    kind: str
    is_parsed: bool = False


def suggested_kind(content: Content) -> str:
    return _SUGGESTED.get(content, "symbols")


def guess(evidence: Evidence, mismatch_rate: Any, min_score: Any, sample_rate: Any) -> Guess:
    """The kind that the thresholds and the evidence suggest."""
    data, query = evidence.data, evidence.query
    kind = _without_thresholds(evidence)
    if mismatch_rate is not None:
        kind = kind if kind == "dna" else "symbols"
    elif sample_rate is not None:
        is_measured = evidence.is_complex or data is Content.SAMPLES
        kind = "signal" if is_measured else "audio"
    elif min_score is not None and kind != "audio":
        kind = "signal"
    is_protein = data is Content.RESIDUES and query in (None, Content.RESIDUES)
    is_protein |= query is Content.RESIDUES and data is not Content.BYTES
    is_column = data is Content.SAMPLES and query in ARRAYS
    return Guess(kind, kind == "symbols" and (is_protein or is_column))


def _without_thresholds(evidence: Evidence) -> str:
    data, query = evidence.data, evidence.query
    of_data = suggested_kind(data)
    if query is None:
        return of_data
    if evidence.is_complex and data in (*_NUMBERS, Content.SOUND) and query is not Content.BYTES:
        return "signal"
    if query is Content.BYTES:
        is_numbers_or_bases = data is Content.FLOATS or (
            of_data == "dna" and not evidence.query_is_file
        )
        return of_data if is_numbers_or_bases else "symbols"
    if not evidence.query_is_file:
        return "signal" if evidence.has_fractions and of_data == "symbols" else of_data
    if query is Content.SOUND and of_data == "signal":
        return "signal"
    if query is Content.INTEGERS and of_data in ("signal", "audio"):
        return "signal"
    return suggested_kind(query)


def belongs(kind: str, content: Content) -> bool:
    """Whether a file in a folder is data for an index of `kind`. Any file is bytes."""
    return content in _DIETS[kind].collects


def taken_as(kind: str, content: Content, is_parsed: bool) -> Content:
    """What a file that seems to hold `content` is read for, by an index of `kind`."""
    if kind not in _DIETS:
        raise ValueError(f"kind must be one of {', '.join(sorted(_DIETS))}, not {kind!r}")
    if is_parsed and content in (Content.RESIDUES, Content.SAMPLES):
        return content
    if is_parsed and content is Content.BASES:  # A short peptide can look like bases.
        return Content.RESIDUES
    return content if content in _DIETS[kind].reads else _DIETS[kind].supposes


def takes_bytes(kind: str) -> bool:
    return _DIETS[kind].supposes is Content.BYTES


def check_array(kind: str, dtype: Any) -> None:
    """Raise unless a file that is a bare array of this type can be of this kind."""
    if kind == "audio":
        raise ValueError("an array of samples has no sample rate: use kind 'signal', or a WAV file")
    if kind == "dna" and dtype != "uint8":
        raise ValueError(f"DNA must be uint8 ASCII letters, not {dtype}: save it as FASTA")
