"""What `align` does differently for each kind of data."""

from jaxmatch.kinds.align.base import Aligner
from jaxmatch.kinds.align.symbols import DnaAligner, SymbolAligner
from jaxmatch.kinds.align.waves import AudioAligner, SignalAligner

ALIGNERS: dict[str, type[Aligner]] = {
    "symbols": SymbolAligner,
    "dna": DnaAligner,
    "signal": SignalAligner,
    "audio": AudioAligner,
}
