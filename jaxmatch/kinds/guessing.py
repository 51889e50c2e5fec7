"""The one place where a kind is guessed, when the caller names none.

The contents of the data and of the query suggest one: bases suggest DNA, sound audio, floats a
signal, and all else symbols. The caller's threshold or sample rate then overrides that.
"""

from typing import Any, NamedTuple

from jaxmatch.data.content import ARRAYS, NUMBERS, Content
from jaxmatch.errors import InputError
from jaxmatch.frontends import inputs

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


class Hints(NamedTuple):
    """The caller's keywords that name or suggest a kind. Each is None if it was not given."""

    kind: Any = None
    mismatch_rate: Any = None
    min_score: Any = None
    sample_rate: Any = None


class GuessedKind(NamedTuple):
    """A kind, and for symbols whether files give their letters or numbers, and not their bytes."""

    kind: str
    is_parsed: bool = False


def suggested_kind(content: Content) -> str:
    """Return the kind that suits this content, if nothing else is known."""
    return _SUGGESTED.get(content, "symbols")


def guess(evidence: Evidence, hints: Hints) -> GuessedKind:
    """Return the kind that the caller's keywords and the evidence suggest."""
    data, query = evidence.data, evidence.query
    kind = _without_thresholds(evidence)
    if hints.mismatch_rate is not None:
        kind = kind if kind == "dna" else "symbols"
    elif hints.sample_rate is not None:
        is_measured = evidence.is_complex or data is Content.SAMPLES
        kind = "signal" if is_measured else "audio"
    elif hints.min_score is not None and kind != "audio":
        kind = "signal"
    # Proteins, and whole numbers in a column of text, are matched by value and not by their bytes.
    is_protein = data is Content.RESIDUES and query in (None, Content.RESIDUES)
    is_protein |= query is Content.RESIDUES and data is not Content.BYTES
    is_column = data is Content.SAMPLES and query in ARRAYS
    return GuessedKind(kind, kind == "symbols" and (is_protein or is_column))


def _without_thresholds(evidence: Evidence) -> str:
    """Return the kind that the data and the query suggest, before the caller's keywords count."""
    data, query = evidence.data, evidence.query
    of_data = suggested_kind(data)
    if query is None:
        return of_data
    if evidence.is_complex and data in (*NUMBERS, Content.SOUND) and query is not Content.BYTES:
        return "signal"
    if query is Content.BYTES:
        # Letters in a string may be bases. A file of no known format is sought as it is.
        is_numbers_or_bases = data is Content.FLOATS or (
            of_data == "dna" and not evidence.query_is_file
        )
        return of_data if is_numbers_or_bases else "symbols"
    if not evidence.query_is_file:
        return "signal" if evidence.has_fractions and of_data == "symbols" else of_data
    # A query file's format decides, unless its samples can be sought among the data's numbers.
    if query is Content.SOUND and of_data == "signal":
        return "signal"
    if query is Content.INTEGERS and of_data in ("signal", "audio"):
        return "signal"
    return suggested_kind(query)


def check_array(takes: inputs.InputType, dtype: Any) -> None:
    """Raise unless a file that is a bare array of this type can hold this type of data."""
    if takes.is_sound:
        raise InputError("an array of samples has no sample rate: use kind 'signal', or a WAV file")
    if takes is inputs.BASES and dtype != "uint8":
        raise InputError(f"DNA must be uint8 ASCII letters, not {dtype}: save it as FASTA")
