"""The front end of DNA and RNA, which seeks each query on both strands."""

import dataclasses

import numpy as np

from jaxmatch.data.query import Query
from jaxmatch.data.text import look_up, query_symbols
from jaxmatch.frontends import inputs
from jaxmatch.frontends.base import FrontEnd

_CODES = b"ACGTUMRSVWYHKDBN"
_COMPLEMENT_CODES = b"TGCAAKYSBWRDMHVN"
_COMPLEMENTS = np.frombuffer(
    bytes.maketrans(_CODES + _CODES.lower(), _COMPLEMENT_CODES + _COMPLEMENT_CODES), np.uint8
)
"""For each byte that is a base or an IUPAC code, that of the other strand."""


class BothStrands(FrontEnd):
    """Leaves records as they are, and gives a query and its reverse complement."""

    takes = inputs.BASES
    strands = ("+", "-")

    def convert_query(self, query: Query, strand: str) -> Query:
        if strand == "+":
            return query
        letters, wildcards = query_symbols(query.values, query.wildcards)
        reverse_complement = look_up(_COMPLEMENTS, letters[::-1])
        return dataclasses.replace(query, data=reverse_complement, mask=wildcards[::-1])
