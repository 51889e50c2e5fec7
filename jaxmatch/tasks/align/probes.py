"""Pieces of a query, and their variants."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxmatch.engine.candidates.anchors import Anchor
from jaxmatch.errors import InputError
from jaxmatch.kinds.aligner import Aligner
from jaxmatch.kinds.pattern import Variant
from jaxmatch.tasks.align.piece_spectra import PieceRows, PieceSpectrum, Trial

NARROW = 0.25
"""The share of the frequencies in the narrow band. A quarter needs a quarter of the speeds, and
halves a peak's sigmas."""

HALF = 0.5
"""The band between that and the whole."""

MOST_VARIANTS = 2**17
"""The most variants of a piece on one strand. Each is a pass over the sketch, so wider ranges are
refused rather than left to run on and on."""

_AMPLE_SIGMAS = 22
"""Sigmas from which an exact copy can spare the half that a narrow band, or a coarse step in speed,
costs it. Lower is faster, and misses more noisy copies (benchmarks/align_audio.py)."""

_FINE_DRIFT, _COARSE_DRIFT = 2, 3.7
"""Samples by which neighbouring speeds drift apart over a piece, at full band. With the fine step,
a copy's ends are at most half a sample off its nearest variant. The coarse one needs
`_AMPLE_SIGMAS`."""

_OFFSET_STEP_CYCLES = 0.5
"""Cycles by which neighbouring frequency offsets drift apart over a piece. A copy halfway between
two keeps sinc(1/4), or 90 %, of its height."""


class Pieces:
    """A query cut into equal pieces of about the `wanted` length, alike on every strand."""

    def __init__(self, aligner: Aligner, wanted: int) -> None:
        self.aligner, self._count = aligner, max(round(aligner.length / wanted), 1)
        self.length = aligner.length // self._count
        spectrum_of = PieceRows if aligner.row_width > 1 else PieceSpectrum
        self._spectrum = functools.lru_cache(maxsize=2)(
            lambda piece, strand: spectrum_of(
                aligner.stream(strand, *self.span(piece, strand)), aligner.channels
            )
        )

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """int64 `(pieces + 1,)`: where each begins in the query as given, and the last ends."""
        step = self.aligner.channels
        return self.aligner.length * np.arange(len(self) + 1) // len(self) // step * step

    @property
    def stride(self) -> int:
        """The stream samples from one position at which a copy can lie to the next."""
        return self.aligner.row_width

    def __len__(self) -> int:
        return self._count

    @property
    def is_blind(self) -> bool:
        """Whether no piece can be probed, since all are constant or periodic."""
        strand = self.aligner.strands[0]
        return all(self._spectrum(piece, strand).is_blind for piece in range(len(self)))

    def span(self, piece: int, strand: str) -> tuple[int, int]:
        """A piece's half-open range in the query on that strand."""
        total, (first, stop) = self.aligner.length, self.edges[piece : piece + 2].tolist()
        return (total - stop, total - first) if strand == "-" else (first, stop)

    def probes(
        self, chosen: list[int], trials: list[Trial]
    ) -> Iterator[tuple[int, Trial, PieceSpectrum | PieceRows]]:
        """Each trial of each chosen piece that is not blind."""
        for piece, trial in itertools.product(chosen, trials):
            spectrum = self._spectrum(piece, trial.variant.strand)
            if not spectrum.is_blind:
                yield piece, trial, spectrum

    def anchor(self, piece: int, trial: Trial, middle: int, sigmas: float, score: float) -> Anchor:
        """The anchor of a peak, which lies where the piece's middle does."""
        first, stop = self.span(piece, trial.variant.strand)
        step = self.aligner.channels
        position = middle - round(trial.variant.speed * ((stop - first) // step // 2)) * step
        return Anchor(piece, trial.variant, position, sigmas, score, trial.band)


def trials(pieces: Pieces, sigmas: float) -> list[Trial]:
    """The variants and bands to probe each piece in, if an exact copy stands `sigmas` high.

    A copy stays in step with a variant for longer at low frequencies, so a low band needs fewer
    speeds, and shorter transforms too. Where the sketch has the margin, all the speeds are tried
    in a narrow band, and only those nearest to 1, which most copies have, in wider ones.
    """
    aligner, length = pieces.aligner, pieces.length / pieces.aligner.channels
    widest = -math.log1p(-aligner.ranges.speed)

    def speeds(band: float) -> np.ndarray:
        drift = (_COARSE_DRIFT if sigmas * math.sqrt(band) >= _AMPLE_SIGMAS else _FINE_DRIFT) / band
        return np.exp(_steps(widest, drift / length))

    offsets = _steps(aligner.ranges.frequency, _OFFSET_STEP_CYCLES / length)
    tiers = [(1.0, speeds(1.0))]
    if _can_narrow(aligner, offsets, sigmas):
        tiers = [(1.0, speeds(1.0)[:3]), (HALF, np.ones(1)), (NARROW, speeds(NARROW))]
    count = len(offsets) * sum(len(tried) for _, tried in tiers)
    if count > MOST_VARIANTS:
        raise InputError(
            f"these ranges of speed and frequency need {count:,} variants of each piece, and the "
            f"limit is {MOST_VARIANTS:,}; narrow them, or use a shorter query_length"
        )
    return [
        Trial(Variant(strand, speed, offset), band)
        for strand in aligner.strands
        for band, tried in tiers
        for speed in tried.tolist()
        for offset in offsets.tolist()
    ]


def fine_trials(pieces: Pieces, sigmas: float) -> list[Trial]:
    """`trials` for pieces that are tried because a copy may not keep its speed. That is near 1."""
    aligner, length = pieces.aligner, pieces.length / pieces.aligner.channels
    offsets = _steps(aligner.ranges.frequency, _OFFSET_STEP_CYCLES / length)
    band = HALF if _can_narrow(aligner, offsets, sigmas) else 1.0
    return [Trial(Variant(s, 1.0, at), band) for s in aligner.strands for at in offsets.tolist()]


def _can_narrow(aligner: Aligner, offsets: np.ndarray, sigmas: float) -> bool:
    """Whether a copy has height to spare, and the low bands have their share of the power."""
    if not aligner.traits.is_smooth or len(offsets) > 1 or sigmas < _AMPLE_SIGMAS:
        return False
    frequencies = np.fft.fftfreq(256)
    colour = aligner.flattening(frequencies) ** -2
    return bool(colour[np.abs(frequencies) <= NARROW / 2].mean() > colour.mean() / 2)


def _steps(reach: float, step: float) -> np.ndarray:
    """The multiples of `step`, from zero outwards, that cover `reach` to half a step."""
    count = max(math.ceil(reach / step - 0.5), 0)
    numbers = np.arange(1, 2 * count + 2)
    return numbers // 2 * (-1) ** numbers * step
