"""Each kind of data becomes a white, unit-power stream, and says how a hit is scored."""

from jaxmatch.kinds.audio import AudioEncoder
from jaxmatch.kinds.base import Encoder
from jaxmatch.kinds.dna import DnaEncoder
from jaxmatch.kinds.signal import SignalEncoder
from jaxmatch.kinds.symbols import SymbolEncoder

ENCODERS: dict[str, type[Encoder]] = {
    "symbols": SymbolEncoder,
    "dna": DnaEncoder,
    "signal": SignalEncoder,
    "audio": AudioEncoder,
}
