"""The matched filters of one piece of a query, for each of its variants.

A variant is the piece at one speed s and frequency offset d. If the piece, centred on time zero,
has the spectrum P, then its variant has

    V(f) = P((f - d) * s),    up to a constant factor.

So one oversampled transform of the piece serves all its variants, by interpolation. A variant's
multipliers are the conjugate of V, attenuated at spectral lines. Multiplying the data's spectrum by
them correlates the two, with a peak where a copy's middle lies.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from jaxmatch.backend import arrays
from jaxmatch.backend.magnitude import squared
from jaxmatch.core import vectors
from jaxmatch.core.plan import Plan
from jaxmatch.core.query import sketch_query
from jaxmatch.kinds.pattern import Variant
from jaxmatch.metrics.spectra import line_gains, phasors

_OVERSAMPLING = 4
"""A piece's transform length over its own. Variants interpolate linearly between its bins, which
loses more on a coarser grid; a finer one takes more time and memory."""

_MIN_KEPT_POWER = 0.1
"""The fraction of a piece's power that must be left once its spectral lines are attenuated. A piece
with less is nearly periodic, would give anchors everywhere, and is not probed."""

_MIN_SYMBOL_FREQUENCY = 1 / 512
"""Cycles a symbol, below which a probe is zeroed, since long stretches of one symbol in the data
have their power there. It costs a white piece 1/256 of its own power."""


class Trial(NamedTuple):
    """A variant, and the fraction of the frequencies in which it is probed, from zero outwards."""

    variant: Variant
    band: float


class PieceSpectrum:
    """The oversampled spectrum of one piece of a query, on one strand.

    Args:
        stream: The piece, `(n,)` with its channels interleaved. Its power is about 1 where it is
            like the data's.
        channels: How many are interleaved.

    Attributes:
        is_blind: Whether the piece is constant or periodic, so that it cannot be located.
    """

    def __init__(self, stream: np.ndarray, channels: int = 1) -> None:
        samples = stream.reshape(-1, channels).T
        count = samples.shape[1]
        size = scipy.fft.next_fast_len(_OVERSAMPLING * count, real=True)
        padded = np.zeros((channels, size), np.result_type(stream, np.float32))
        padded[:, :count] = samples - samples.mean(axis=1, keepdims=True)
        spectra = scipy.fft.fft(np.roll(padded, -(count // 2), axis=1))
        # Where the piece has more power than the data, the excess is a line or a noise.
        gains = line_gains(spectra, _OVERSAMPLING, usual=count)
        is_symbols = stream.dtype.kind == "i"
        if is_symbols:
            gains[:, np.abs(np.fft.fftfreq(size)) < _MIN_SYMBOL_FREQUENCY] = 0
        self._kept_power = (squared(spectra) * gains).sum(axis=0)
        total_power = min(float(squared(spectra).sum()), channels * count * size)
        self.is_blind = not self._kept_power.sum() > _MIN_KEPT_POWER * total_power
        self._filters = (spectra.conj() * gains).astype(np.complex64)
        self._slopes = np.roll(self._filters, -1, axis=1) - self._filters

    def multipliers(self, trial: Trial, frequencies: np.ndarray, grid: Plan | int) -> np.ndarray:
        """Return a variant's matched filter, complex64 `(count,)`, and zero outside its band.

        It is scaled so that a copy's spectrum times it has a mean of about 1.

        Args:
            trial: The variant and its band.
            frequencies: `(count,)`, in cycles a sample of the interleaved stream.
            grid: Unused. It is there so that this class and `PieceRows` are called alike.
        """
        channels, size = self._filters.shape
        in_channel = frequencies if channels == 1 else (frequencies * channels + 0.5) % 1 - 0.5
        bins = (in_channel - trial.variant.frequency_offset) * (trial.variant.speed * size)
        below = np.floor(bins)
        fractions = (bins - below).astype(np.float32)
        below = below.astype(np.int64)
        by_channel = self._slopes.take(below, axis=1, mode="wrap") * fractions
        by_channel += self._filters.take(below, axis=1, mode="wrap")
        values = by_channel[-1]
        if channels > 1:
            # Each channel lies one sample after the one before. Horner's rule sums the delays.
            delay = np.exp(2j * np.pi * frequencies).astype(np.complex64)
            for earlier in reversed(by_channel[:-1]):
                values = earlier + delay * values
        in_band = np.abs(frequencies) <= (trial.band / 2 if trial.band < 1 else 1)
        reach = math.ceil(trial.band * size / 2)
        height = (self._kept_power[:reach].sum() + self._kept_power[-reach:].sum()) / (2 * reach)
        return values * (in_band * np.float32(1 / (height * in_band.mean() or 1)))


class PieceRows:
    """One piece of a sequence of vectors, which gives matched filters as `PieceSpectrum` does.

    Its rows are too wide to interpolate the spectrum channel by channel. So a variant is stretched
    in time instead, and then transformed.

    Args:
        stream: The piece's rows end to end, `(n,)`.
        channels: The width of a row.

    Attributes:
        is_blind: Whether the piece is constant or periodic, so that it cannot be located.
    """

    def __init__(self, stream: np.ndarray, channels: int) -> None:
        self._rows = rows = stream.reshape(-1, channels)
        size = scipy.fft.next_fast_len(len(rows) + len(rows) // 4, real=True)
        spectra = scipy.fft.rfft(rows - rows.mean(axis=0), size, axis=0)
        # Attenuating the slow changes narrows a copy's peak, and lowers the noise.
        gains = line_gains(np.sqrt(arrays.row_energies(spectra)))
        self._template = scipy.fft.irfft(spectra * gains[:, None], size, axis=0)[: len(rows)]
        kept_power = arrays.dot(self._template, rows)
        self.is_blind = not kept_power > _MIN_KEPT_POWER**2 * arrays.dot(rows, rows)

    def multipliers(self, trial: Trial, frequencies: np.ndarray, grid: Plan | int) -> np.ndarray:
        """Return a variant's matched filter over the whole band, complex64 `(count,)`.

        It is scaled so that a copy's spectrum times it has a mean of about 1.

        Args:
            trial: The variant, of which only the speed is used.
            frequencies: `(count,)`, in cycles a sample of the stream.
            grid: What has those frequencies: a sketch's plan, or a real transform of this length.
        """
        speed = trial.variant.speed
        count, channels = self._rows.shape
        rows_before_middle = round(speed * (count // 2))
        times = count // 2 + (np.arange(round(speed * count)) - rows_before_middle) / speed
        times = np.clip(times, 0, count - 1)
        template = vectors.rows_at(self._template, times)
        rows = vectors.rows_at(self._rows, times)
        energy = arrays.dot(template, template)
        exact_height = arrays.dot(template, rows)
        if isinstance(grid, Plan):
            values = sketch_query(grid, template.ravel()).multipliers * (energy / exact_height)
        else:
            values = scipy.fft.rfft(template.ravel(), grid).conj() / exact_height
        # This delay moves a copy's peak from its start to its middle.
        cycles = frequencies * (rows_before_middle * channels)
        return values * phasors(-2 * np.pi * (cycles - np.rint(cycles)))
