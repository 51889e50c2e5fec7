"""Aligning symbols and DNA: compared one by one, and scored by edit distance."""

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.kinds.aligner import Aligner, BareSource, Comparison, Ranges
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.kinds.query import Query
from jaxmatch.kinds.sources import Source, read
from jaxmatch.kinds.symbols.diagonals import LARGEST_STEP, DiagonalComparison
from jaxmatch.kinds.symbols.dna import look_up as look_up
from jaxmatch.kinds.symbols.text import query_symbols
from jaxmatch.kinds.tiled_sequence import TiledSequence

_TILE = 2**14
_CODES = b"ACGTUMRSVWYHKDBN"
_UPPER = np.frombuffer(bytes(range(256)).upper().replace(b"U", b"T"), np.uint8)
_COMPLEMENTS = np.frombuffer(bytes.maketrans(_CODES, b"TGCAAKYSBWRDMHVN"), np.uint8)


class SymbolAligner(Aligner):
    """A wildcard in the query is left out of its probes, and equals nothing."""

    shortest = 64
    fewest_pieces = 4
    usual_piece = 2048
    usual_threshold = 0.15
    false_checks = 2.0

    def __init__(self, encoder: Encoder, query: Query, ranges: Ranges) -> None:
        symbols, self._wildcards = self._read_query(encoder, query)
        if self._wildcards.all():
            raise InputError("every position of the query is a wildcard")
        self._encoder, self._strands, self.ranges = encoder, self._both_ways(symbols), ranges
        self.length = self.own_length = len(symbols)
        self._values: dict[tuple[str, type], np.ndarray] = {}

    def stream(self, strand: str, start: int, stop: int) -> np.ndarray:
        wildcards = self._wildcards[::-1] if strand == "-" else self._wildcards
        signs = self._encoder.stream(BareSource(self._strands[strand]), start, stop)
        return signs * ~wildcards[start:stop]

    def compare(self, record: Source, strand: str, piece: int) -> Comparison:
        query, data = self._strands[strand], record.data
        wide = self._comparable_type(query.dtype, np.dtype(data.dtype))
        lowest = int(np.iinfo(wide).min)
        if (strand, wide) not in self._values:
            wildcards = self._wildcards[::-1] if strand == "-" else self._wildcards
            self._values[strand, wide] = np.where(wildcards, lowest, self._as(query, wide))
        values = self._values[strand, wide]
        return DiagonalComparison(
            TiledSequence(lambda start, stop: values[start:stop], len(values), len(values), lowest),
            TiledSequence(
                lambda *at: self._as(read(data, *at), wide), len(data), _TILE, lowest + 1
            ),
        )

    def largest_step(self, piece: int) -> int:
        return LARGEST_STEP

    def _read_query(self, encoder: Encoder, query: Query) -> tuple[np.ndarray, np.ndarray]:
        return query_symbols(query.values, query.wildcards, getattr(encoder, "is_text", False))

    def _both_ways(self, symbols: np.ndarray) -> dict[str, np.ndarray]:
        return {"": symbols}

    def _comparable_type(self, *dtypes: np.dtype) -> type:
        """An integer type that holds every symbol, and some values that are none."""
        return np.int16 if max(dtype.itemsize for dtype in dtypes) == 1 else np.int64

    def _as(self, symbols: np.ndarray, wide: type) -> np.ndarray:
        """Integers that are equal where the symbols are, whatever their dtypes."""
        if symbols.dtype.kind != "f":
            return symbols.astype(wide)
        floats = symbols.astype(np.float64)
        with np.errstate(invalid="ignore"):
            whole = floats.astype(np.int64)
        return np.where(whole == floats, whole, floats.view(np.int64))


class DnaAligner(SymbolAligner):
    """Letters are compared as written, but for their case and U for T: a code equals itself."""

    strands = ("+", "-")

    def _read_query(self, encoder: Encoder, query: Query) -> tuple[np.ndarray, np.ndarray]:
        letters, wildcards = query_symbols(query.values, query.wildcards, data_is_text=False)
        encoder.patterns(query)  # It refuses what is neither a base nor a code.
        return self._as(letters, np.uint8), wildcards

    def _both_ways(self, symbols: np.ndarray) -> dict[str, np.ndarray]:
        return {"+": symbols, "-": look_up(_COMPLEMENTS, symbols[::-1])}

    def _comparable_type(self, *dtypes: np.dtype) -> type:
        return np.int16

    def _as(self, symbols: np.ndarray, wide: type) -> np.ndarray:
        return look_up(_UPPER, symbols).astype(wide)
