"""The one place where the kind of data is guessed."""

from typing import Any, NamedTuple

import numpy as np


class Evidence(NamedTuple):
    """What is known of the data and of the query, if there is one.

    Attributes:
        data: The kind that most of the data looks like.
        query: The same for a query file.
        query_is_bases: Whether a query file of no known format holds only base letters.
    """

    data: str
    query: str | None = None
    query_is_bases: bool = False


def looks_like(dtypes: list[np.dtype]) -> str:
    """The kind that arrays of these types suggest."""
    return "signal" if any(dtype.kind in "fc" for dtype in dtypes) else "symbols"


def guess(evidence: Evidence, mismatch_rate: Any, min_score: Any, sample_rate: Any) -> str:
    """The kind that the thresholds and the evidence suggest."""

    def hinted(kind: str) -> str:
        if mismatch_rate is not None:
            return kind if kind == "dna" else "symbols"
        if sample_rate is not None:
            return "audio"
        return "signal" if min_score is not None and kind != "audio" else kind

    of_data = hinted(evidence.data)
    if evidence.query is None:
        return of_data
    of_query = hinted(evidence.query)
    if of_query != "symbols":
        return of_data if {of_query, of_data} == {"signal", "audio"} else of_query
    is_bases = of_data == "dna" and evidence.query_is_bases
    return of_data if is_bases or of_data == "signal" else "symbols"


def belongs(kind: str, file_kind: str, is_array: bool) -> bool:
    """Whether a file in a folder is data for an index of `kind`. Any file is bytes."""
    return kind in ("symbols", file_kind) or (kind == "signal" and is_array)
