"""The kinds of data: one table, and a folder for each family of them.

Every folder has the same four files. `encoder` turns records into the stream that is sketched,
`probes` says how a query is sought in that sketch, `exact` compares a query with the data itself,
and `align` follows an altered copy. A kind that can be frozen has a `locator` too. To add a kind,
write those, add it to `KINDS` and to the command's `--kind` flag, and if it may be guessed, tell
`guessing`.
"""

import dataclasses
from typing import Any

from jaxmatch.errors import InputError
from jaxmatch.frontends.spectrogram import SpectrogramEncoder
from jaxmatch.kinds.audio.align import AudioAligner
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.kinds.guessing import ARRAYS, NUMBERS, Content
from jaxmatch.metrics.alignment import Aligner
from jaxmatch.metrics.cosine.align import SpectrogramAligner, VectorAligner
from jaxmatch.metrics.cosine.metric import VectorEncoder
from jaxmatch.metrics.hamming.align import DnaAligner, SymbolAligner
from jaxmatch.metrics.hamming.bases import DnaEncoder
from jaxmatch.metrics.hamming.metric import SymbolEncoder
from jaxmatch.metrics.pearson.align import SignalAligner
from jaxmatch.metrics.pearson.metric import SignalEncoder
from jaxmatch.metrics.pearson.waveform import AudioEncoder
from jaxmatch.spelling import suggestion


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    """One kind of data.

    Attributes:
        encoder: Its `Encoder`.
        aligner: Its `Aligner`.
        reads: The contents that it reads as what they seem to be.
        collects: The contents for which a file in a folder is taken as its data.
        supposes: What a file is read as if its content is not in `reads`.
    """

    encoder: type[Encoder]
    aligner: type[Aligner]
    reads: set[Content]
    collects: set[Content]
    supposes: Content

    @property
    def name(self) -> str:
        """What callers give as `kind`."""
        return self.encoder.kind

    @property
    def takes_bytes(self) -> bool:
        """Whether files are matched as raw bytes, unless they are asked to be parsed."""
        return self.supposes is Content.BYTES

    def reads_as(self, content: Content, is_parsed: bool) -> Content:
        """What a file that seems to hold `content` is read as."""
        if is_parsed and content in (Content.RESIDUES, Content.SAMPLES):
            return content
        if is_parsed and content is Content.BASES:  # A short peptide can look like bases.
            return Content.RESIDUES
        return content if content in self.reads else self.supposes

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return kind_named, (self.name,)


KINDS = {
    kind.name: kind
    for kind in (
        Kind(SymbolEncoder, SymbolAligner, ARRAYS, set(Content), Content.BYTES),
        Kind(
            DnaEncoder,
            DnaAligner,
            {Content.BASES, Content.INTEGERS},
            {Content.BASES},
            Content.BASES,
        ),
        Kind(SignalEncoder, SignalAligner, {*NUMBERS, Content.SOUND}, NUMBERS, Content.SAMPLES),
        Kind(AudioEncoder, AudioAligner, {Content.SOUND}, {Content.SOUND}, Content.SOUND),
        Kind(VectorEncoder, VectorAligner, NUMBERS, NUMBERS, Content.SAMPLES),
        Kind(
            SpectrogramEncoder, SpectrogramAligner, {Content.SOUND}, {Content.SOUND}, Content.SOUND
        ),
    )
}


def kind_named(name: Any) -> Kind:
    """The kind that a caller or a stored index names."""
    if not isinstance(name, str) or name not in KINDS:
        choices = ", ".join(map(repr, KINDS))
        raise InputError(f"kind must be one of {choices}, not {name!r}{suggestion(name, KINDS)}")
    return KINDS[name]
