"""Probes for a normalised stream: the query, filtered to suit the data's colour.

`floors` gives the floor of an ideal match. Here it is lowered for what that leaves out, and shared
between the query's pieces. docs/signal-floor.md has the formulas. The functions that make a probe
take JAX or NumPy arrays.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array, dot
from jaxmatch.backend.magnitude import squared
from jaxmatch.data.gaps import FULL_OVERLAP
from jaxmatch.metrics.pearson import colour as colours
from jaxmatch.metrics.pearson import normalising
from jaxmatch.metrics.pearson.floors import Bands, best_floor
from jaxmatch.metrics.pearson.scores import standardised
from jaxmatch.metrics.prepared import Probe
from jaxmatch.metrics.templates import Template, probes_of

_SAFETY = 0.97
"""The share of the floor that is kept, for small effects that have no allowance of their own.
`benchmarks/floors.py --heights` compares matches with their floors."""

_REACH = 0.75
"""The share of the floor down to which peaks are sought, where the sketch has margin to spare,
since the floor is only estimated from a few frames' spectra. Lower sends more peaks to be
checked."""

IDLE_SIGMAS = 16.5
"""`Pattern.idle_sigmas`: about where the floor of a typical query stands in a default sketch. With
fewer, noise sends more blocks to the decoder, which `benchmarks/float_speed.py` would show; with
more, `reach` finds less."""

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


class SignalProbing(NamedTuple):
    """The static arguments of `signal_probes`: the encoder's, and how many pieces to cut."""

    colour: str
    frame: int
    pieces: int = 1


def signal_probes(how: SignalProbing, samples: Array, length: Array, min_score: Array) -> Probe:
    """The pieces of `signal_template`."""
    whole = signal_template(how, samples, length, min_score)
    return probes_of(whole, length * samples.shape[1], how.pieces)


def signal_template(
    how: SignalProbing, samples: Array, length: Array, min_score: Array
) -> Template:
    """A query's template, with its floor.

    Args:
        how: The static arguments.
        samples: `(m, channels)`, each of zero mean and unit variance, or constant; NaN is a
            wildcard.
        length: int32: how many of the samples are the query's. The rest are NaN.
        min_score: float32: the lowest Pearson correlation of a match.
    """
    xp, (colour, frame, _), channels = arrays.namespace(samples), how, samples.shape[1]
    is_complex, bands = np.iscomplexobj(samples), Bands.of(colour, frame)
    narrow = samples.astype(np.complex64 if is_complex else np.float32)
    is_missing = xp.isnan(narrow)
    known = arrays.branch(is_missing.any(), lambda: xp.where(is_missing, 0, narrow), lambda: narrow)
    # Half a frame more at each end lets the same samples be cut into staggered frames.
    padded = arrays.padded(known, frame // 2, frame // 2 + -len(samples) % frame)
    values = padded[frame // 2 : -frame // 2]
    frames = normalising.frames_of(values, frame, channels)
    used, rows = (length - 1) // frame + 1, length.astype(np.float32)
    cells = used.astype(np.float32) * channels

    power = squared(colours.spectra(frames)) * colours.bin_weights(frame, is_complex).astype("f4")
    shares = arrays.row_sums(power)
    total = xp.where(shares.sum() > 0, shares.sum(), 1)
    shares = shares / total
    stretches = _stretch_spectra(power, colours.power(colour, frame), used, rows) / total
    energies = arrays.sums_by(bands.of_bin, stretches.T, len(bands.power)).T
    ends = values[:frame], arrays.cut(values, xp.maximum(length - frame, 0), frame)
    drowned, left_by_wildcards = _cost_of_wildcards(is_missing, length, shares, frame)
    # Loud surroundings may drown the frames at the query's ends and beside its wildcards. Four
    # frames of average energy are not charged, since the margin for noise covers that much.
    exposed = sum(dot(end, end) for end in ends) / total + drowned - 4 * frame / rows
    floor = best_floor(energies, bands, rows, min_score, xp.maximum(exposed, 0))

    gains = floor.gains[:, bands.of_bin]
    # Weighting frames by their amplitudes makes up for the levels that normalising removes.
    centred = (frames - arrays.row_sums(frames)[..., None] / frame) * xp.sqrt(shares * cells)[
        ..., None
    ]
    # Filtering comes last, or the frames' edges would leak into the data's loudest bands.
    steady = xp.concatenate([gains[:, 1:2], gains[:, 1:]], axis=1)
    template = normalising.interleaved(centred)[: samples.size]
    if len(bands.power) > 2:
        template = colours.filtered(template, steady, frame)
    else:
        template = (template.reshape(samples.shape) * steady[:, 0]).ravel()
    template = arrays.branch(
        is_missing.any(), lambda: xp.where(is_missing.ravel(), 0, template), lambda: template
    )

    # The stream's frames need not line up with the query's, which costs an exact copy a little.
    # That loss is measured half a frame off.
    staggered = normalising.normalise_quickly(normalising.frames_of(padded, frame, channels))
    stream = normalising.interleaved(staggered)[frame // 2 * channels :][: samples.size]
    unit = xp.sqrt(total * frame * cells)
    aligned = unit * (stretches.sum(axis=1) * gains).sum()
    # All of that loss may fall on the shared part, which is 1 / r as loud in a noiseless match.
    lost = xp.maximum(aligned - dot(stream, template), 0) / min_score
    kept = _SAFETY * xp.maximum(1 - lost / xp.where(floor.height > 0, unit * floor.height, 1), 0)
    steadiness = 1 / xp.maximum(squared(shares).sum() * cells, 1)
    # An unsteady query's template weights frames unlike Pearson's formula, so a match's own
    # noise may by chance lower its height without lowering its correlation.
    chance = xp.sqrt(floor.noise / (rows * channels * steadiness))
    chance *= _CHANCE_SIGMAS * (1 - steadiness)
    return Template(
        values=template,
        stream=stream,
        floor=unit * xp.maximum(kept * floor.height * left_by_wildcards - chance, 0),
        reach=xp.minimum(_REACH, _quiet_energy(shares, used) / min_score**2),
        score=kept * floor.score * xp.sqrt(steadiness),
        radius=channels * _radius(stretches.sum(axis=(0, 1)), frame, length),
    )


def _quiet_energy(shares: Array, used: Array) -> Array:
    """What is left of `(frames, channels)` shares if a gap hides the loudest of the used frames."""
    xp = arrays.namespace(shares)
    hidden = xp.floor((1 - FULL_OVERLAP) * used + 1e-3)
    return xp.where(np.arange(len(shares))[::-1] < hidden, 0, xp.sort(shares.sum(axis=1))).sum()


def _cost_of_wildcards(
    is_missing: Array, length: Array, shares: Array, frame: int
) -> tuple[Array, Array]:
    """What wildcards cost, since the data under them may be loud and sets its frame's level.

    Args:
        is_missing: bool `(m, channels)`: the wildcards, and all past the length.
        length: The query's.
        shares: `(frames, channels)`: of the query's energy.
        frame: Their length.

    Returns:
        The share of the energy in or beside frames that have wildcards, and the share of a
        height that is left if the data under them is as loud as the rest.
    """
    xp = arrays.namespace(shares)

    def cost() -> tuple[Array, Array]:
        wild = is_missing.mean(axis=1, dtype="f4") * (xp.arange(len(is_missing)) < length)
        wild = arrays.padded(wild, 0, -len(wild) % frame).reshape(-1, frame).sum(axis=1)
        beside = arrays.padded(wild, 1, 1)
        is_near = beside[:-2] + wild + beside[2:] > 0
        return (shares * is_near[:, None]).sum(), (
            shares * xp.sqrt(1 - wild / frame)[:, None]
        ).sum()

    has_any = xp.count_nonzero(is_missing) > (len(is_missing) - length) * is_missing.shape[1]
    return arrays.branch(has_any, cost, lambda: (np.float32(0), np.float32(1)))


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
    how, rest = SignalProbing(colour, frame), (np.int32(length), np.float32(min_score))
    return float(min(signal_template(how, trial[:, None], *rest).score for trial in trials))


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
    count = -(-(skipped + probe.length) // step)
    if count < _FEWEST_SHIFTS:
        return np.zeros(step)
    rows = samples[first * frame :][: count * frame]
    rows = np.pad(rows, ((0, count * frame - len(rows)), (0, 0)), constant_values=np.nan)
    stream = normalising.interleaved(
        normalising.normalise(normalising.frames_of(rows, frame, rows.shape[1]))
    )
    template = np.pad(probe.values, (skipped, len(stream) - skipped - probe.length))
    heights = np.abs(np.fft.ifft(np.fft.fft(stream) * np.fft.fft(template).conj()))
    heights = heights.reshape(count, step)[1:-1] / dot(template, template)
    # A query that repeats itself has a few true matches among these shifts.
    heights = np.minimum(heights, _OUTLYING * np.median(heights, axis=0))
    return np.sqrt(np.square(heights).mean(axis=0) / (1 + np.iscomplexobj(samples)))


def _stretch_spectra(power: Array, colour: np.ndarray, used: Array, length: Array) -> Array:
    """`(frames, channels, bins)` power, summed over the `used` frames of a like spectrum.

    Kept apart, frames that differ only by chance would lower the floor for nothing.

    Returns:
        `(channels, stretches, bins)`. Some stretches may be empty.
    """
    xp, colour = arrays.namespace(power), colour.astype(np.float32)
    # A frame's tilt is the log of what a mild whitening filter keeps of its energy.
    weights, spectrum = 1 / (colour + 0.3), power.sum(axis=(0, 1)) + 1e-30
    energies, weighted = arrays.row_sums(power) + 1e-30, arrays.matmul(power, weights) + 1e-30
    tilts = xp.log(weighted / energies)
    tilts -= (tilts * energies).sum(axis=0) / energies.sum(axis=0)
    spectrum /= spectrum.sum()
    chance = squared(spectrum * (weights / (spectrum * weights).sum() - 1)).sum()
    is_changing = (tilts**2 * energies).sum() / energies.sum() > _BEYOND_CHANCE * chance + 1e-3
    count = (length / xp.maximum((spectrum * colour).sum(), 1) / _FREEDOM_A_STRETCH).astype("i4")
    count = xp.where(
        is_changing, _MOST_STRETCHES, xp.clip(count, _FEWEST_STRETCHES, _MOST_STRETCHES)
    )
    count = xp.minimum(count, used)

    numbers = xp.arange(len(power), dtype=np.int32)[:, None]
    ranks = arrays.branch(
        is_changing,
        lambda: (
            xp.where(numbers < used, tilts, np.inf).argsort(axis=0).argsort(axis=0).astype("i4")
        ),
        lambda: xp.broadcast_to(numbers, tilts.shape),
    )
    labels = xp.minimum(((ranks + 1) * count - 1) // used, count - 1)
    return arrays.vmap(
        power,
        functools.partial(arrays.sums_by, count=_MOST_STRETCHES),
        labels.T,
        power.swapaxes(0, 1),
    )


def _radius(power: Array, frame: int, length: Array) -> Array:
    """The widest shift at which a query of this `(bins,)` spectrum still resembles itself."""
    xp = arrays.namespace(power)
    # Bin 0 may hold a drift that the template lacks, so it is filled in from bin 1.
    lags = arrays.fft_for(power).ifft(xp.concatenate([power[1:2] / 2, power[1:]]), frame)
    likeness = xp.abs(lags if len(power) == frame else lags.real)[: frame // 2]
    shifts = np.arange(frame // 2, dtype=np.int32)
    widest = xp.where(likeness >= _ALIKE * likeness[0], shifts, 0).max()
    # Beyond a quarter of a frame, the frame's spectrum cannot tell how wide the peak is.
    return xp.where(widest < frame // 4, widest + 1, xp.maximum(length // 16, frame))
