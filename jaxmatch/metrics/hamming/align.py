"""Aligning symbols and DNA: compared one by one, and scored by edit distance."""

import numpy as np

from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, read
from jaxmatch.data.text import query_symbols
from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.errors import InputError
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics.alignment import Aligner, BareSource, Comparison, Ranges
from jaxmatch.metrics.hamming.alphabets import floats_as_integers
from jaxmatch.metrics.hamming.bases import look_up
from jaxmatch.metrics.hamming.diagonals import LARGEST_STEP, DiagonalComparison

_TILE = 2**14
"""Symbols of a record that are read at once: eight usual pieces. More would waste reading on a
false anchor, and fewer would make following a copy read often."""

_CODES = b"ACGTUMRSVWYHKDBN"
_UPPER = np.frombuffer(bytes(range(256)).upper().replace(b"U", b"T"), np.uint8)
_COMPLEMENTS = np.frombuffer(bytes.maketrans(_CODES, b"TGCAAKYSBWRDMHVN"), np.uint8)


class SymbolAligner(Aligner):
    """Aligns symbols of any alphabet. A wildcard is left out of the probes, and equals nothing."""

    is_linear = False

    shortest, shortest_repeat = 64, 128
    """An exact copy of 64 bits has 44 nats of evidence, and a search of 10^9 places spends 21."""

    fewest_pieces = 4
    """So that an insertion or deletion in a short query leaves most of its pieces whole."""

    usual_piece = 2048
    """Symbols. Longer pieces need a smaller sketch, but more of them are split by an insertion or
    deletion. `benchmarks/align_genomes.py` would show both."""

    usual_threshold = 0.15
    """A mismatch rate. The sketch grows as `1 / (1 - 2 * rate)**2`, so this doubles it."""

    false_checks = 2.0
    """A check only compares a piece along a few diagonals, which is cheap."""

    def __init__(self, encoder: Encoder, query: Query, ranges: Ranges) -> None:
        symbols, self._wildcards = self._read_query(encoder, query)
        if self._wildcards.all():
            raise InputError("every position of the query is a wildcard")
        self._encoder, self._strands, self.ranges = encoder, self._on_each_strand(symbols), ranges
        self.length = self.own_length = len(symbols)
        self._values: dict[tuple[str, type], np.ndarray] = {}

    def stream(self, strand: str, start: int, stop: int) -> np.ndarray:
        wildcards = self._wildcards[::-1] if strand == "-" else self._wildcards
        signs = self._encoder.stream(BareSource(self._strands[strand]), start, stop)
        return signs * ~wildcards[start:stop]

    def compare(self, record: Source, strand: str, piece: int) -> Comparison:
        query, data = self._strands[strand], record.data
        wide = self._comparable_type(query.dtype, np.dtype(data.dtype))
        # The two lowest integers stand for no symbol, one on each side, so they match nothing.
        lowest = int(np.iinfo(wide).min)
        if (strand, wide) not in self._values:
            wildcards = self._wildcards[::-1] if strand == "-" else self._wildcards
            self._values[strand, wide] = np.where(wildcards, lowest, self._comparable(query, wide))
        values = self._values[strand, wide]
        return DiagonalComparison(
            TiledSequence(lambda start, stop: values[start:stop], len(values), len(values), lowest),
            TiledSequence(
                lambda *at: self._comparable(read(data, *at), wide), len(data), _TILE, lowest + 1
            ),
        )

    def largest_step(self, piece: int) -> int:
        return LARGEST_STEP

    def finest_piece(self, piece: int) -> int:
        return self.shortest

    def _read_query(self, encoder: Encoder, query: Query) -> tuple[np.ndarray, np.ndarray]:
        return query_symbols(query.values, query.wildcards, getattr(encoder, "is_text", False))

    def _on_each_strand(self, symbols: np.ndarray) -> dict[str, np.ndarray]:
        return {"": symbols}

    def _comparable_type(self, *dtypes: np.dtype) -> type:
        """An integer type that holds every symbol, and some values that are none."""
        return np.int16 if max(dtype.itemsize for dtype in dtypes) == 1 else np.int64

    def _comparable(self, symbols: np.ndarray, wide: type) -> np.ndarray:
        """Integers that are equal where the symbols are, whatever their dtypes."""
        return floats_as_integers(symbols) if symbols.dtype.kind == "f" else symbols.astype(wide)


class DnaAligner(SymbolAligner):
    """Aligns both strands. Case is ignored and U equals T, but an IUPAC code equals only itself."""

    strands = ("+", "-")

    def finest_piece(self, piece: int) -> int:
        """Twice that of text, whose lines are short. Bases that few would be mostly chance."""
        return 2 * self.shortest

    def _read_query(self, encoder: Encoder, query: Query) -> tuple[np.ndarray, np.ndarray]:
        letters, wildcards = query_symbols(query.values, query.wildcards, data_is_text=False)
        encoder.patterns(query)  # It refuses what is neither a base nor a code.
        return self._comparable(letters, np.uint8), wildcards

    def _on_each_strand(self, symbols: np.ndarray) -> dict[str, np.ndarray]:
        return {"+": symbols, "-": look_up(_COMPLEMENTS, symbols[::-1])}

    def _comparable_type(self, *dtypes: np.dtype) -> type:
        return np.int16

    def _comparable(self, symbols: np.ndarray, wide: type) -> np.ndarray:
        return look_up(_UPPER, symbols).astype(wide)
