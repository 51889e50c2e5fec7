"""The kinds of data. Each is one row of this table: a front end, a metric and defaults.

To add a kind, add a row, and add its name to the command's `--kind` flag. If it may be guessed,
tell `guessing`. The engine sees a kind through three classes that join its parts: an `Encoder` for
records, a `Pattern` for a query that is searched for, and an `Aligner` for one that is aligned.
"""

from jaxmatch.frontends import inputs
from jaxmatch.frontends.audio import Waveform
from jaxmatch.frontends.base import Unchanged
from jaxmatch.frontends.dna import BothStrands
from jaxmatch.frontends.spectrogram import Spectrogram
from jaxmatch.kinds import defaults
from jaxmatch.kinds.kind import KINDS, Kind, kind_named
from jaxmatch.metrics.cosine.metric import Cosine
from jaxmatch.metrics.hamming.bases import BaseHamming
from jaxmatch.metrics.hamming.metric import SymbolHamming
from jaxmatch.metrics.pearson.metric import SignalPearson
from jaxmatch.metrics.pearson.waveform import WaveformPearson

__all__ = ["KINDS", "Kind", "kind_named"]

KINDS.update(
    (kind.name, kind)
    for kind in (
        Kind("symbols", Unchanged(inputs.SYMBOLS), SymbolHamming, defaults.SYMBOLS),
        Kind("dna", BothStrands(), BaseHamming, defaults.DNA),
        Kind("signal", Unchanged(inputs.SAMPLES), SignalPearson, defaults.SIGNAL),
        Kind("audio", Waveform(), WaveformPearson, defaults.AUDIO),
        Kind("vectors", Unchanged(inputs.ROWS), Cosine, defaults.VECTORS),
        Kind("spectrogram", Spectrogram(), Cosine, defaults.SPECTROGRAM),
    )
)
