"""Probes for a normalised stream: the query, filtered to suit the data's colour.

`floors` gives the floor of an ideal match. Here it is lowered for what that leaves out, and shared
between the query's pieces. docs/signal-floor.md has the formulas.
"""

import math

import numpy as np

from jaxmatch.core import normalising
from jaxmatch.core.magnitude import squared
from jaxmatch.kinds.correlate import dot
from jaxmatch.kinds.patterns import Probe
from jaxmatch.kinds.signals import colour as colours
from jaxmatch.kinds.signals.floors import Bands, best_floor
from jaxmatch.kinds.signals.pearson import FULL_OVERLAP, standardised
from jaxmatch.kinds.sources import pieces

_SAFETY = 0.97
"""The share of the floor that is kept, for small effects that have no allowance of their own.
`benchmarks/floors.py --heights` compares matches with their floors."""

_REACH = 0.75
"""The share of the floor down to which peaks are sought, where the sketch has margin to spare,
since the floor is only estimated from a few frames' spectra. Lower sends more peaks to be
checked."""

_LONGEST_TRIAL = 2**17
"""Samples in the longest made-up query that a plan is tried on. It bounds the time to fit an
encoder. A longer query has smaller allowances, so the plan errs on the safe side."""

_FEWEST_STRETCHES = 4
"""Groups of frames that the adversary chooses between. With fewer, it could not put the shared part
in one portion of the query."""

_MOST_STRETCHES = 24
"""The most such groups, which a query gets if its spectrum changes. It bounds the knapsack's
size."""

_FREEDOM_A_STRETCH = 1000
"""Degrees of freedom in each group of a steady query. Its energy then varies by chance by
`sqrt(2 / 1000)`, or 4.5 %, which leaves the adversary little to exploit."""

_BEYOND_CHANCE = 2.5
"""The variance of the frames' spectral tilts over what chance gives, above which the spectrum
counts as changing. Lower costs steady queries some floor; higher hides a change from the
adversary."""

_ALIKE = 0.25
"""An autocorrelation. A match may lie as far from its peak as the widest shift that leaves this
much. Lower makes verification scan more around each peak."""

_CHANCE_SIGMAS = 1.5
"""Standard deviations of a match's own noise that are taken off an event's floor. With fewer,
`benchmarks/floors.py --heights` finds matches below it."""

_FEWEST_SHIFTS = 16
"""Frames in a probe. With fewer, a standard deviation over their shifts is off by a fifth."""

_OUTLYING = 5
"""Times the median magnitude, at which a chance height is clipped: 3.4 standard deviations of a
normal variable."""


class SignalTemplate:
    """A query's template, with its floor.

    Args:
        samples: `(m, channels)`, each of zero mean and unit variance, or constant; NaN is a
            wildcard.
        min_score: The lowest Pearson correlation of a match.
        colour: The data's, as `colour.measure` spells it.
        frame: The encoder's frame length.

    Attributes:
        score: That of a match in white data that would be as easy to find as the weakest.
    """

    def __init__(self, samples: np.ndarray, min_score: float, colour: str, frame: int) -> None:
        length, self._channels = samples.shape
        is_complex, self._frame = np.iscomplexobj(samples), frame
        # Half a frame more at each end lets the same samples be cut into staggered frames.
        padded = np.zeros(
            (-(-length // frame) * frame + frame, self._channels), "c8" if is_complex else "f4"
        )
        values = padded[frame // 2 :][:length]
        values[:] = samples
        is_wild = np.isnan(values)
        values[is_wild] = 0
        frames = self._frames(padded[frame // 2 : -frame // 2])
        spectra = colours.spectra(frames)
        power = squared(spectra)
        power *= colours.bin_weights(frame, is_complex).astype(np.float32)
        total = float(power.sum()) or 1.0
        shares = power.sum(axis=2) / total

        bands = Bands.of(colour, frame)
        stretches = _stretch_spectra(power, colours.power(colour, frame), length) / total
        order = np.argsort(bands.of_bin, kind="stable")
        firsts = np.searchsorted(bands.of_bin[order], np.arange(len(bands.power)))
        energies = np.add.reduceat(stretches[..., order], firsts, axis=2)
        exposed = sum(dot(end, end) for end in (values[:frame], values[-frame:])) / total
        drowned, left_by_wildcards = self._cost_of_wildcards(is_wild, shares)
        # Loud surroundings may drown the frames at the query's ends and beside its wildcards. Four
        # frames of average energy are not charged, since the margin for noise covers that much.
        exposed = max(exposed + drowned - 4 * frame / length, 0)
        # A match may have a gap over a tenth of its window, so reach allows for the loudest tenth.
        quiet_energy = np.sort(shares.sum(axis=1))[: math.ceil(FULL_OVERLAP * len(shares))].sum()
        floor = best_floor(energies, bands, length, min_score, exposed)
        self._reach = min(_REACH, float(quiet_energy) / min_score**2)

        gains = floor.gains[:, bands.of_bin].astype(np.float32)
        centred = frames - frames.mean(axis=2, keepdims=True)
        # Weighting frames by their amplitudes makes up for the levels that normalising removes.
        centred *= np.sqrt(shares * shares.size)[..., None]
        # Filtering comes last, or the frames' edges would leak into the data's loudest bands.
        steady = np.concatenate([gains[:, 1:2], gains[:, 1:]], axis=1)
        self._values = colours.filtered(
            normalising.interleaved(centred)[: values.size], steady, frame
        )
        self._values[is_wild.ravel()] = 0

        # The stream's frames need not line up with the query's, which costs an exact copy a little.
        # That loss is measured half a frame off.
        staggered = self._frames(padded)
        plain, is_right = normalising.normalise_plainly(staggered)
        stream = normalising.interleaved(plain if is_right else normalising.normalise(staggered))
        self._stream = stream[frame // 2 * self._channels :][: values.size]
        unit = math.sqrt(total * frame * shares.size)
        aligned = unit * float(np.einsum("sca,ca->", stretches.swapaxes(0, 1), gains))
        # All of that loss may fall on the shared part, which is 1 / r as loud in a noiseless match.
        lost = max(aligned - dot(self._stream, self._values), 0)
        kept = max(1 - lost / min_score / (unit * floor.height or 1), 0)
        steadiness = 1 / max(float(np.square(shares).sum()) * shares.size, 1)
        # An unsteady query's template weights frames unlike Pearson's formula, so a match's own
        # noise may by chance lower its height without lowering its correlation.
        chance = math.sqrt(floor.noise / (values.size * steadiness))
        chance *= _CHANCE_SIGMAS * (1 - steadiness)
        self._floor = unit * max(_SAFETY * kept * floor.height * left_by_wildcards - chance, 0)
        self.score = _SAFETY * kept * floor.score * math.sqrt(steadiness)
        self._radius = self._channels * _radius(stretches.sum(axis=(0, 1)), frame, length)

    def probes(self, longest: int) -> list[Probe]:
        """Pieces of at most `longest` stream samples, which share the floor by their norms.

        Their inner products add up to the whole template's, so a match cannot fall short in all.
        """
        cuts = pieces(len(self._values), longest)
        energies = [dot(self._values[cut], self._values[cut]) for cut in cuts]
        exacts = [dot(self._stream[cut], self._values[cut]) for cut in cuts]
        result = []
        for cut, energy, exact in zip(cuts, energies, exacts, strict=True):
            if exact > 0:
                floor = self._floor * math.sqrt(energy) / np.sqrt(energies).sum() / exact
                template = self._values[cut] * np.float32(exact / energy)
                result.append(
                    Probe(cut.start, template, 1.0, floor, self._reach * floor, True, self._radius)
                )
        return result

    def _frames(self, samples: np.ndarray) -> np.ndarray:
        return normalising.frames_of(samples, self._frame, self._channels)

    def _cost_of_wildcards(self, is_wild: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
        """What wildcards cost, since the data under them may be loud and sets its frame's level.

        Args:
            is_wild: bool `(m, channels)`.
            shares: `(frames, channels)`: of the query's energy.

        Returns:
            The share of the energy in or beside frames that have wildcards, and the share of a
            height that is left if the data under them is as loud as the rest.
        """
        if not is_wild.any():
            return 0.0, 1.0
        wild = np.add.reduceat(is_wild.mean(axis=1), np.arange(0, len(is_wild), self._frame))
        near = np.convolve(wild, [1, 1, 1])[1:-1] > 0
        left = np.sqrt(1 - wild / self._frame)[:, None]
        return float(shares[near].sum()), float((shares * left).sum())


def typical_score(colour: str, frame: int, length: int, min_score: float) -> float:
    """The score to plan for, so that steady queries of this colour are found, even in noise."""
    length = min(max(length, 4 * frame), _LONGEST_TRIAL)
    is_complex = len(colours.depths(colour)) == frame
    draws = np.random.default_rng(0).standard_normal((3, length * (1 + is_complex)), np.float32)
    *others, noise = draws.view(np.complex64) if is_complex else draws
    amplitudes = np.sqrt(colours.power(colour, frame))[None]
    first, second = (standardised(colours.filtered(x, amplitudes, frame)) for x in others)
    noisy = first + standardised(noise) * math.sqrt(1 / min_score**2 - 1)
    trials = (first, second, standardised(noisy)) if colours.depths(colour).any() else (first,)
    return min(SignalTemplate(trial[:, None], min_score, colour, frame).score for trial in trials)


def chance_by_phase(samples: np.ndarray, probe: Probe, frame: int) -> np.ndarray:
    """The standard deviation of a probe's height in unrelated data, for each shift within a frame.

    Normalising leaves a step at each frame's edge. Where query and data have the same edges,
    a few steps make up much of the height, so chance reaches several times as far. The query,
    shifted by whole frames, stands in for unrelated data.

    Args:
        samples: The query, `(m, channels)`, with NaN for wildcards.
        probe: One of its pieces.
        frame: The encoder's frame length.

    Returns:
        `(frame * channels,)`, by the query's start in the stream, modulo that length.
    """
    step = frame * samples.shape[1]
    first, skipped = divmod(probe.offset, step)
    count = -(-(skipped + len(probe.template)) // step)
    if count < _FEWEST_SHIFTS:
        return np.zeros(step)
    rows = samples[first * frame :][: count * frame]
    rows = np.pad(rows, ((0, count * frame - len(rows)), (0, 0)), constant_values=np.nan)
    stream = normalising.interleaved(
        normalising.normalise(normalising.frames_of(rows, frame, rows.shape[1]))
    )
    template = np.pad(probe.template, (skipped, len(stream) - skipped - len(probe.template)))
    heights = np.abs(np.fft.ifft(np.fft.fft(stream) * np.fft.fft(template).conj()))
    heights = heights.reshape(count, step)[1:-1] / dot(template, template)
    # A query that repeats itself has a few true matches among these shifts.
    heights = np.minimum(heights, _OUTLYING * np.median(heights, axis=0))
    return np.sqrt(np.square(heights).mean(axis=0) / (1 + np.iscomplexobj(samples)))


def _stretch_spectra(power: np.ndarray, colour: np.ndarray, length: int) -> np.ndarray:
    """`(frames, channels, bins)` power, summed over frames of a like spectrum.

    Kept apart, frames that differ only by chance would lower the floor for nothing.

    Returns:
        float64 `(channels, stretches, bins)`.
    """
    # A frame's tilt is the log of what a mild whitening filter keeps of its energy.
    weights = (1 / (colour + 0.3)).astype(np.float32)
    spectrum = power.sum(axis=(0, 1), dtype=np.float64) + 1e-30
    energies, weighted = power.sum(axis=2) + 1e-30, np.einsum("fcb,b->fc", power, weights) + 1e-30
    tilts = np.log(weighted / energies)
    tilts -= np.average(tilts, axis=0, weights=energies)
    spectrum /= spectrum.sum()
    chance = np.square(spectrum * (weights / (spectrum * weights).sum() - 1)).sum()
    count = int(length / max((spectrum * colour).sum(), 1) / _FREEDOM_A_STRETCH)
    if np.average(tilts**2, weights=energies) > _BEYOND_CHANCE * chance + 1e-3:
        power = np.take_along_axis(power, tilts.argsort(axis=0)[..., None], 0)
        count = _MOST_STRETCHES
    count = min(max(count, _FEWEST_STRETCHES), _MOST_STRETCHES, len(power))
    stretches = np.add.reduceat(power, np.arange(count) * len(power) // count)
    return stretches.swapaxes(0, 1).astype(np.float64)


def _radius(power: np.ndarray, frame: int, length: int) -> int:
    """The widest shift at which a query of this `(bins,)` spectrum still resembles itself."""
    # Bin 0 may hold a drift that the template lacks, so it is filled in from bin 1.
    lags = np.fft.ifft(np.concatenate([power[1:2] / 2, power[1:]]), frame)
    likeness = np.abs(lags if len(power) == frame else lags.real)
    widest = int(np.flatnonzero(likeness[: frame // 2] >= _ALIKE * likeness[0]).max())
    # Beyond a quarter of a frame, the frame's spectrum cannot tell how wide the peak is.
    return widest + 1 if widest < frame // 4 else max(length // 16, frame)
