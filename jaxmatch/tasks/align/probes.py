"""Cut a query into pieces, and choose the variants in which each piece is probed.

A variant is a strand, a speed and a frequency offset. A copy correlates with a variant only while
the two stay in step, so the variants form a grid. For a piece of n elements, its steps are

    in log speed:         drift / (n * band),    with a drift of a few samples
    in frequency offset:  0.5 / n                cycles a sample

The band is the fraction of the frequencies that is probed, from zero outwards. A low band needs
fewer speeds, but a copy's peak there stands only sqrt(band) times as many sigmas (standard
deviations of the noise) high. A trial is a variant with its band, and a probe is one piece in one
trial.
"""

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

NARROW_BAND = 0.25
"""The fraction of the frequencies in the narrow band. A quarter needs a quarter of the speeds, and
halves a peak's sigmas."""

HALF_BAND = 0.5
"""The fraction of the frequencies in the band between the narrow one and the whole."""

_MAX_VARIANTS = 2**17
"""The most variants of a piece on one strand. Each is a pass over the sketch, so wider ranges are
refused rather than left to run on and on."""

_AMPLE_SIGMAS = 22
"""Sigmas from which an exact copy can spare the half that a narrow band, or a coarse step in speed,
costs it. Lower is faster, and misses more noisy copies (benchmarks/align_audio.py)."""

_FINE_DRIFT_SAMPLES = 2
"""Samples by which neighbouring speeds drift apart over a piece, in the whole band. A copy's ends
are then at most half a sample off its nearest variant."""

_COARSE_DRIFT_SAMPLES = 3.7
"""The same for the coarse step in speed, which is taken where a copy has `_AMPLE_SIGMAS`."""

_OFFSET_STEP_CYCLES = 0.5
"""Cycles by which neighbouring frequency offsets drift apart over a piece. A copy halfway between
two keeps sinc(1/4), or 90 %, of its height."""


class Pieces:
    """A query cut into equal pieces of about `wanted_length`, at the same places on every strand.

    Attributes:
        aligner: The query.
        length: A piece's length in stream samples, rounded down.
    """

    def __init__(self, aligner: Aligner, wanted_length: int) -> None:
        self.aligner = aligner
        self._count = max(round(aligner.length / wanted_length), 1)
        self.length = aligner.length // self._count
        spectrum_type = PieceRows if aligner.row_width > 1 else PieceSpectrum
        # A piece's trials come one after another, so it is enough to cache its two strands.
        self._spectrum = functools.lru_cache(maxsize=2)(
            lambda piece, strand: spectrum_type(
                aligner.stream(strand, *self.span(piece, strand)), aligner.channels
            )
        )

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """int64 `(pieces + 1,)`: the pieces' boundaries in the query as given, in stream samples.

        None falls between the channels of one element.
        """
        channels = self.aligner.channels
        return self.aligner.length * np.arange(len(self) + 1) // len(self) // channels * channels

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
        """Return a piece's half-open range in the query on a strand. On "-" it is mirrored."""
        first, stop = self.edges[piece : piece + 2].tolist()
        total = self.aligner.length
        return (total - stop, total - first) if strand == "-" else (first, stop)

    def probes(
        self, chosen: list[int], trials: list[Trial]
    ) -> Iterator[tuple[int, Trial, PieceSpectrum | PieceRows]]:
        """Yield (piece, trial, spectrum) for each chosen piece in each trial.

        Pieces that are constant or periodic are left out.
        """
        for piece, trial in itertools.product(chosen, trials):
            spectrum = self._spectrum(piece, trial.variant.strand)
            if not spectrum.is_blind:
                yield piece, trial, spectrum

    def anchor(self, piece: int, trial: Trial, middle: int, sigmas: float, score: float) -> Anchor:
        """Return a probe's peak as an anchor.

        A peak lies where the piece's `middle` does in the stream, but an anchor gives its start.
        """
        first, stop = self.span(piece, trial.variant.strand)
        channels = self.aligner.channels
        elements_before_middle = round(trial.variant.speed * ((stop - first) // channels // 2))
        position = middle - elements_before_middle * channels
        return Anchor(piece, trial.variant, position, sigmas, score, trial.band)


def trials(pieces: Pieces, sigmas: float) -> list[Trial]:
    """Return the variants and bands to probe each piece in, if an exact copy stands `sigmas` high.

    A copy stays in step with a variant for longer at low frequencies, so a low band needs fewer
    speeds, and shorter transforms too. Where the sketch has the margin, all the speeds are tried
    in a narrow band, and only those nearest to 1, which most copies have, in wider ones. The first
    trial has the widest band.
    """
    aligner = pieces.aligner
    elements = pieces.length / aligner.channels
    max_log_speed = -math.log1p(-aligner.ranges.speed)

    def speeds(band: float) -> np.ndarray:
        """Return the speeds that cover the range in one band, from 1 outwards."""
        has_margin = sigmas * math.sqrt(band) >= _AMPLE_SIGMAS
        drift = (_COARSE_DRIFT_SAMPLES if has_margin else _FINE_DRIFT_SAMPLES) / band
        return np.exp(_symmetric_grid(max_log_speed, drift / elements))

    offsets = _frequency_offsets(pieces)
    if _can_use_low_bands(aligner, offsets, sigmas):
        speeds_by_band = {
            1.0: speeds(1.0)[:3],
            HALF_BAND: np.ones(1),
            NARROW_BAND: speeds(NARROW_BAND),
        }
    else:
        speeds_by_band = {1.0: speeds(1.0)}
    count = len(offsets) * sum(map(len, speeds_by_band.values()))
    if count > _MAX_VARIANTS:
        raise InputError(
            f"these ranges of speed and frequency need {count:,} variants of each piece, and the "
            f"limit is {_MAX_VARIANTS:,}; narrow them, or use a shorter query_length"
        )
    return [
        Trial(Variant(strand, speed, offset), band)
        for strand in aligner.strands
        for band, band_speeds in speeds_by_band.items()
        for speed in band_speeds.tolist()
        for offset in offsets.tolist()
    ]


def unit_speed_trials(pieces: Pieces, sigmas: float) -> list[Trial]:
    """Return trials as `trials` does, but at speed 1 alone, and in one band.

    They are for the shorter pieces that seek a copy whose speed wanders, but stays near 1.
    """
    offsets = _frequency_offsets(pieces)
    band = HALF_BAND if _can_use_low_bands(pieces.aligner, offsets, sigmas) else 1.0
    return [
        Trial(Variant(strand, 1.0, offset), band)
        for strand in pieces.aligner.strands
        for offset in offsets.tolist()
    ]


def _frequency_offsets(pieces: Pieces) -> np.ndarray:
    """Return the frequency offsets to try, in cycles a sample, from zero outwards."""
    elements = pieces.length / pieces.aligner.channels
    return _symmetric_grid(pieces.aligner.ranges.frequency, _OFFSET_STEP_CYCLES / elements)


def _can_use_low_bands(aligner: Aligner, offsets: np.ndarray, sigmas: float) -> bool:
    """Return whether a copy would still show if only the low frequencies were probed.

    It must have height to spare and no frequency offset. And before whitening, the data's mean
    power in the narrow band must be over half of its mean power in the whole.
    """
    if not aligner.traits.is_smooth or len(offsets) > 1 or sigmas < _AMPLE_SIGMAS:
        return False
    frequencies = np.fft.fftfreq(256)
    power = aligner.flattening(frequencies) ** -2
    return bool(power[np.abs(frequencies) <= NARROW_BAND / 2].mean() > power.mean() / 2)


def _symmetric_grid(limit: float, step: float) -> np.ndarray:
    """Return `[0, 1, -1, 2, -2, ...] * step`, up to within half a step of `limit`."""
    count_per_side = max(math.ceil(limit / step - 0.5), 0)
    numbers = np.arange(1, 2 * count_per_side + 2)
    return numbers // 2 * (-1) ** numbers * step
