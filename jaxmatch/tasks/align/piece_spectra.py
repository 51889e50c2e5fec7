"""One piece of a query, as what the data's spectrum is multiplied by for each of its variants."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from jaxmatch.backend import arrays
from jaxmatch.backend.magnitude import squared
from jaxmatch.core import vectors
from jaxmatch.core.plan import Plan
from jaxmatch.core.query import sketch_query
from jaxmatch.metrics.prepared import Variant
from jaxmatch.metrics.spectra import line_gains, turned

_OVERSAMPLING = 4
"""A piece's transform length over its own. Variants interpolate linearly between its bins, which
loses more on a coarser grid; a finer one takes more time and memory."""

_LEAST_KEPT = 0.1
"""The share of a piece's power that must be left once its spectral lines are turned down. A piece
with less is nearly periodic, would give anchors everywhere, and is not probed."""

_LOWEST_SYMBOL_FREQUENCY = 1 / 512
"""Cycles a symbol, below which a probe is zeroed, since long runs of one symbol in the data have
their power there. It costs a white piece 1/256 of its own."""


class Trial(NamedTuple):
    """A variant, and the share of the frequencies in which it is probed, from zero outwards."""

    variant: Variant
    band: float


class PieceSpectrum:
    """One piece of a query on one strand, from whose spectrum those of its variants are read.

    Stretching a piece about its middle squeezes its spectrum, and a frequency offset shifts it.

    Attributes:
        is_blind: Whether the piece is constant or periodic, so that it cannot be located.
    """

    def __init__(self, stream: np.ndarray, channels: int = 1) -> None:
        """From a flattened `(n,)` stream, whose power is about 1 where it is like the data's."""
        rows = stream.reshape(-1, channels).T
        count = rows.shape[1]
        size = scipy.fft.next_fast_len(_OVERSAMPLING * count, real=True)
        padded = np.zeros((channels, size), np.result_type(stream, np.float32))
        padded[:, :count] = rows - rows.mean(axis=1, keepdims=True)
        spectra = scipy.fft.fft(np.roll(padded, -(count // 2), axis=1))
        # Where the piece is louder than the data, the excess is a line or a noise.
        gains = line_gains(spectra, _OVERSAMPLING, usual=count)
        if stream.dtype.kind == "i":
            gains[:, np.abs(np.fft.fftfreq(size)) < _LOWEST_SYMBOL_FREQUENCY] = 0
        self._kept = (squared(spectra) * gains).sum(axis=0)
        total = min(float(squared(spectra).sum()), channels * count * size)
        self.is_blind = not self._kept.sum() > _LEAST_KEPT * total
        self._weights = (spectra.conj() * gains).astype(np.complex64)
        self._slopes = np.roll(self._weights, -1, axis=1) - self._weights

    def multipliers(self, trial: Trial, frequencies: np.ndarray, grid: Plan | int) -> np.ndarray:
        """complex64 like `frequencies`. A copy's spectrum times these has a mean of about 1.

        `grid` is what has those frequencies: a plan, or a real transform of that length.
        """
        (_, speed, offset), (channels, size) = trial.variant, self._weights.shape
        own = frequencies if channels == 1 else (frequencies * channels + 0.5) % 1 - 0.5
        places = (own - offset) * (speed * size)
        below = np.floor(places)
        shares = (places - below).astype(np.float32)
        below = below.astype(np.int64)
        parts = self._slopes.take(below, axis=1, mode="wrap") * shares
        parts += self._weights.take(below, axis=1, mode="wrap")
        values = parts[-1]
        if channels > 1:
            # Each channel lies one sample after the one before.
            delay = np.exp(2j * np.pi * frequencies).astype(np.complex64)
            values = functools.reduce(lambda later, part: part + delay * later, parts[::-1])
        inside = np.abs(frequencies) <= (trial.band / 2 if trial.band < 1 else 1)
        reach = math.ceil(trial.band * size / 2)
        height = (self._kept[:reach].sum() + self._kept[-reach:].sum()) / (2 * reach)
        return values * (inside * np.float32(1 / (height * inside.mean() or 1)))


class PieceRows:
    """`PieceSpectrum` for vectors, whose rows are too wide to interpolate channel by channel.

    A variant is stretched in time instead, and then transformed.
    """

    def __init__(self, stream: np.ndarray, channels: int) -> None:
        self._rows = rows = stream.reshape(-1, channels)
        size = scipy.fft.next_fast_len(len(rows) + len(rows) // 4, real=True)
        spectra = scipy.fft.rfft(rows - rows.mean(axis=0), size, axis=0)
        # Turning down the slow changes narrows a copy's peak, and lowers the noise.
        gains = line_gains(np.sqrt(arrays.row_energies(spectra)))
        self._template = scipy.fft.irfft(spectra * gains[:, None], size, axis=0)[: len(rows)]
        kept = arrays.dot(self._template, rows)
        self.is_blind = not kept > _LEAST_KEPT**2 * arrays.dot(rows, rows)

    def multipliers(self, trial: Trial, frequencies: np.ndarray, grid: Plan | int) -> np.ndarray:
        """As for `PieceSpectrum`, in the whole band."""
        speed, (count, channels) = trial.variant.speed, self._rows.shape
        before = round(speed * (count // 2))
        places = count // 2 + (np.arange(round(speed * count)) - before) / speed
        places = np.clip(places, 0, count - 1)
        template, rows = (vectors.rows_at(part, places) for part in (self._template, self._rows))
        energy, exact = arrays.dot(template, template), arrays.dot(template, rows)
        if isinstance(grid, Plan):
            values = sketch_query(grid, template.ravel()).multipliers * (energy / exact)
        else:
            values = scipy.fft.rfft(template.ravel(), grid).conj() / exact
        # A peak is to lie where the piece's middle does.
        turns = frequencies * (before * channels)
        return values * turned(-2 * np.pi * (turns - np.rint(turns)))
