"""Each kind of data becomes a white, unit-power stream, and says how a hit is scored."""

from jaxmatch.encoders.audio import AudioEncoder
from jaxmatch.encoders.base import Encoder
from jaxmatch.encoders.dna import DnaEncoder
from jaxmatch.encoders.signal import SignalEncoder
from jaxmatch.encoders.symbols import SymbolEncoder

ENCODERS: dict[str, type[Encoder]] = {
    "symbols": SymbolEncoder,
    "dna": DnaEncoder,
    "signal": SignalEncoder,
    "audio": AudioEncoder,
}
