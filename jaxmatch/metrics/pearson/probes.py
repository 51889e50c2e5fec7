"""Probes for a signal whose stream is normalised frame by frame.

A query's *template* is what is correlated with the stream. It is the query with each frame centred
and weighted by its amplitude, and then filtered to suit the data's *colour* (mean spectrum). A
window's *height* is that correlation, where an exact copy has 1, and the *floor* is the lowest
height that a match can have.

`floors` chooses the filter, and gives the floor H of an ideal match. It assumes an *adversary*, who
puts the part that query and match share wherever it counts least, choosing among *stretches*
(groups of the query's frames) and frequency bands. Here H is lowered for what that leaves out:

    floor = max(safety * k * u * H - c, 0)

k allows for the stream's frames not lining up with the query's, u for the data under wildcards, and
c for chance in the match's own noise. docs/signal-floor.md has their formulas. The functions that
make a probe take JAX or NumPy arrays.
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

_SAFETY_FRACTION = 0.97
"""The fraction of the floor that is kept, for small effects that have no allowance of their own.
`benchmarks/floors.py --heights` compares matches with their floors."""

_REACH_FRACTION = 0.75
"""The fraction of the floor down to which peaks are sought, where the sketch has margin to spare,
since the floor is only estimated from a few frames' spectra. Lower sends more peaks to be
checked."""

BELOW_FLOOR_SIGMAS = 16.5
"""Standard deviations above a block's noise at which peaks below the floor must stand, to be
sought. It is about where a typical query's floor stands in a default sketch. With fewer, noise
sends more blocks to the decoder, which `benchmarks/float_speed.py` would show; with more, fewer
matches below the floor are found."""

_MAX_TRIAL_SAMPLES = 2**17
"""Samples in the longest made-up query that a plan is tried on. It bounds the time to fit an
encoder. A longer query has smaller allowances, so the plan errs on the safe side."""

_MIN_STRETCHES = 4
"""The fewest stretches that the adversary chooses between. With fewer, it could not put the shared
part in one portion of the query."""

_MAX_STRETCHES = 24
"""The most stretches, which a query gets if its spectrum changes. It bounds the work of finding the
adversary's best choice."""

_FREEDOM_PER_STRETCH = 1000
"""Degrees of freedom in each stretch of a steady query. Its energy then varies by chance by
`sqrt(2 / 1000)`, or 4.5 %, which leaves the adversary little to exploit."""

_MAX_STEADY_TILT_RATIO = 2.5
"""The variance of the frames' spectral tilts over what chance gives, above which the spectrum
counts as changing. Lower costs steady queries some floor; higher hides a change from the
adversary."""

_RADIUS_AUTOCORRELATION = 0.25
"""A match may lie as far from its peak as the widest shift at which the query has this
autocorrelation. Lower makes verification scan more around each peak."""

_CHANCE_SIGMAS = 1.5
"""Standard deviations of a match's own noise that are taken off an unsteady query's floor. With
fewer, `benchmarks/floors.py --heights` finds matches below it."""

_MIN_FRAMES_FOR_CHANCE = 16
"""The fewest frames in a probe for which `chance_by_phase` makes an estimate. With fewer, a
standard deviation over their shifts is off by a fifth."""

_MAX_CHANCE_MEDIANS = 5
"""Times the median magnitude, at which a chance height is clipped: 3.4 standard deviations of a
normal variable."""


class SignalProbing(NamedTuple):
    """The static arguments of `signal_probes`.

    Attributes:
        colour: The stream's mean spectrum, as the text that `colour.measure` returns.
        frame: The length of the stream's frames, in samples.
        pieces: How many pieces to cut the query into.
    """

    colour: str
    frame: int
    pieces: int = 1


def signal_probes(how: SignalProbing, samples: Array, length: Array, min_score: Array) -> Probe:
    """Return a query's probes: its `signal_template` for the same arguments, cut into pieces."""
    whole = signal_template(how, samples, length, min_score)
    return probes_of(whole, length * samples.shape[1], how.pieces)


def signal_template(
    how: SignalProbing, samples: Array, length: Array, min_score: Array
) -> Template:
    """Return a whole query's template, with the floor that the module's docstring describes.

    Args:
        how: The static arguments.
        samples: `(m, channels)`, each of zero mean and unit variance, or constant; NaN is a
            wildcard.
        length: int32: how many of the samples are the query's. The rest are NaN.
        min_score: float32: the lowest Pearson correlation of a match.
    """
    xp = arrays.namespace(samples)
    frame = how.frame
    channels = samples.shape[1]
    is_complex = np.iscomplexobj(samples)
    bands = Bands.of(how.colour, frame)

    # Cut the query into frames, with zeros for its wildcards.
    narrow = samples.astype(np.complex64 if is_complex else np.float32)
    is_missing = xp.isnan(narrow)
    known = arrays.branch(is_missing.any(), lambda: xp.where(is_missing, 0, narrow), lambda: narrow)
    # Half a frame more at each end lets the same samples be cut into staggered frames.
    padded = arrays.padded(known, frame // 2, frame // 2 + -len(samples) % frame)
    values = padded[frame // 2 : -frame // 2]
    frames = normalising.frames_of(values, frame, channels)
    used_frames = (length - 1) // frame + 1
    float_length = length.astype(np.float32)
    channel_frames = used_frames.astype(np.float32) * channels

    # Find how its energy is divided among frames, and among stretches and bands. Each sums to 1.
    power = squared(colours.spectra(frames)) * colours.bin_weights(frame, is_complex).astype("f4")
    frame_energies = arrays.row_sums(power)
    total = xp.where(frame_energies.sum() > 0, frame_energies.sum(), 1)
    frame_energies = frame_energies / total
    data_power = colours.power(how.colour, frame)
    spectra = _stretch_spectra(power, data_power, used_frames, float_length) / total
    band_energies = arrays.sums_by(bands.of_bin, spectra.T, len(bands.power)).T

    # Loud surroundings may drown the frames at the query's ends and beside its wildcards. Four
    # frames of average energy are not charged, since the margin for noise covers that much.
    ends = values[:frame], arrays.cut(values, xp.maximum(length - frame, 0), frame)
    near_wildcards, left_by_wildcards = _wildcard_costs(is_missing, length, frame_energies, frame)
    exposed = sum(dot(end, end) for end in ends) / total + near_wildcards - 4 * frame / float_length
    ideal = best_floor(band_energies, bands, float_length, min_score, xp.maximum(exposed, 0))

    gains = ideal.gains[:, bands.of_bin]
    # Weighting frames by their amplitudes makes up for the levels that normalising removes.
    weighted = frames - arrays.row_sums(frames)[..., None] / frame
    weighted = weighted * xp.sqrt(frame_energies * channel_frames)[..., None]
    # Filtering comes last, or the frames' edges would leak into the data's loudest bands.
    template = _filtered(weighted, gains, is_missing, is_white=len(bands.power) <= 2)

    # The stream's frames need not line up with the query's, which costs an exact copy a little.
    # That loss is measured half a frame off.
    staggered = normalising.normalise_quickly(normalising.frames_of(padded, frame, channels))
    stream = normalising.interleaved(staggered)[frame // 2 * channels :][: samples.size]
    unit = xp.sqrt(total * frame * channel_frames)  # The inner product at a height of 1.
    if_aligned = unit * (spectra.sum(axis=1) * gains).sum()
    # All of that loss may fall on the shared part, which is 1 / r as loud in a noiseless match.
    lost = xp.maximum(if_aligned - dot(stream, template), 0) / min_score
    left_by_framing = xp.maximum(1 - lost / xp.where(ideal.height > 0, unit * ideal.height, 1), 0)
    kept = _SAFETY_FRACTION * left_by_framing

    # Steadiness is 1 if all frames have the same energy. An unsteady query's template weights
    # frames unlike Pearson's formula, so a match's own noise may by chance lower its height
    # without lowering its correlation.
    steadiness = 1 / xp.maximum(squared(frame_energies).sum() * channel_frames, 1)
    chance = xp.sqrt(ideal.noise / (float_length * channels * steadiness))
    chance *= _CHANCE_SIGMAS * (1 - steadiness)
    return Template(
        values=template,
        stream=stream,
        floor=unit * xp.maximum(kept * ideal.height * left_by_wildcards - chance, 0),
        reach=xp.minimum(
            _REACH_FRACTION, _quiet_energy(frame_energies, used_frames) / min_score**2
        ),
        score=kept * ideal.score * xp.sqrt(steadiness),
        radius=channels * _radius(spectra.sum(axis=(0, 1)), frame, length),
    )


def _filtered(frames: Array, gains: Array, is_missing: Array, is_white: bool) -> Array:
    """Filter a query's weighted frames, and return them as an `(m * channels,)` template.

    Args:
        frames: `(frames, channels, frame)`, each at zero mean.
        gains: `(channels, bins)`: the filter.
        is_missing: bool `(m, channels)`: wildcards and padding, where the template is set to 0.
        is_white: Whether the data is white, so that the filter is one gain for each channel.
    """
    xp = arrays.namespace(frames)
    # Bin 0 has no gain, to stand for the frames' means. Those are gone, so it takes bin 1's.
    gains = xp.concatenate([gains[:, 1:2], gains[:, 1:]], axis=1)
    template = normalising.interleaved(frames)[: is_missing.size]
    if is_white:
        template = (template.reshape(is_missing.shape) * gains[:, 0]).ravel()
    else:
        template = colours.filtered(template, gains, frames.shape[2])
    return arrays.branch(
        is_missing.any(), lambda: xp.where(is_missing.ravel(), 0, template), lambda: template
    )


def _quiet_energy(frame_energies: Array, used_frames: Array) -> Array:
    """Return the energy that is left if a gap hides the loudest tenth of the query's frames.

    `frame_energies` is `(frames, channels)`, and is zero after the first `used_frames`.
    """
    xp = arrays.namespace(frame_energies)
    hidden = xp.floor((1 - FULL_OVERLAP) * used_frames + 1e-3)
    is_hidden = np.arange(len(frame_energies))[::-1] < hidden
    return xp.where(is_hidden, 0, xp.sort(frame_energies.sum(axis=1))).sum()


def _wildcard_costs(
    is_missing: Array, length: Array, frame_energies: Array, frame: int
) -> tuple[Array, Array]:
    """Return what wildcards cost, since the data under them may be loud and sets its frame's level.

    Args:
        is_missing: bool `(m, channels)`: the wildcards, and all past the length.
        length: The query's length, in samples.
        frame_energies: `(frames, channels)`: fractions of the query's energy.
        frame: The length of a frame.

    Returns:
        The fraction of the energy in or beside frames that have wildcards, and the fraction of a
        height that is left if the data under them is as loud as the rest.
    """
    xp = arrays.namespace(frame_energies)

    def costs() -> tuple[Array, Array]:
        by_sample = is_missing.mean(axis=1, dtype="f4") * (xp.arange(len(is_missing)) < length)
        counts = arrays.padded(by_sample, 0, -len(by_sample) % frame).reshape(-1, frame).sum(axis=1)
        neighbours = arrays.padded(counts, 1, 1)
        is_near = neighbours[:-2] + counts + neighbours[2:] > 0
        energy_near = (frame_energies * is_near[:, None]).sum()
        height_left = (frame_energies * xp.sqrt(1 - counts / frame)[:, None]).sum()
        return energy_near, height_left

    # There are wildcards if more is missing than just the padding.
    has_wildcards = xp.count_nonzero(is_missing) > (len(is_missing) - length) * is_missing.shape[1]
    return arrays.branch(has_wildcards, costs, lambda: (np.float32(0), np.float32(1)))


def typical_score(colour: str, frame: int, length: int, min_score: float) -> float:
    """Return the score to plan for, so that steady queries of this colour are found.

    It is the lowest `Template.score` of some made-up queries of this length: two of noise with the
    data's colour, and one of those with as much white noise added as `min_score` allows. For white
    data they would all be alike, so only one is tried.
    """
    length = min(max(length, 4 * frame), _MAX_TRIAL_SAMPLES)
    is_complex = len(colours.depths(colour)) == frame
    floats_per_draw = 2 * length if is_complex else length
    draws = np.random.default_rng(0).standard_normal((3, floats_per_draw), np.float32)
    *to_colour, noise = draws.view(np.complex64) if is_complex else draws
    amplitudes = np.sqrt(colours.power(colour, frame))[None]
    first, second = (standardised(colours.filtered(x, amplitudes, frame)) for x in to_colour)
    noisy = first + standardised(noise) * math.sqrt(1 / min_score**2 - 1)
    trials = (first, second, standardised(noisy)) if colours.depths(colour).any() else (first,)
    how = SignalProbing(colour, frame)
    scores = (
        signal_template(how, trial[:, None], np.int32(length), np.float32(min_score)).score
        for trial in trials
    )
    return float(min(scores))


def chance_by_phase(samples: np.ndarray, probe: Probe, frame: int) -> np.ndarray:
    """Return the standard deviation of a probe's height in unrelated data, by shift within a frame.

    Normalising leaves a step at each frame's edge. Where query and data have the same edges,
    a few steps make up much of the height, so chance reaches several times as far. The query,
    shifted by whole frames, stands in for unrelated data.

    Args:
        samples: The query, `(m, channels)`, with NaN for wildcards.
        probe: One of its pieces.
        frame: The encoder's frame length.

    Returns:
        `(frame * channels,)`, indexed by the query's start in the stream, modulo that length. It
        is all zeros if the probe is too short for an estimate.
    """
    channels = samples.shape[1]
    period = frame * channels
    first_frame, skipped = divmod(probe.offset, period)
    count = -(-(skipped + probe.length) // period)
    if count < _MIN_FRAMES_FOR_CHANCE:
        return np.zeros(period)
    # Encode the whole frames that the probe touches, as if they were data.
    covered = samples[first_frame * frame :][: count * frame]
    covered = np.pad(covered, ((0, count * frame - len(covered)), (0, 0)), constant_values=np.nan)
    frames = normalising.frames_of(covered, frame, channels)
    stream = normalising.interleaved(normalising.normalise(frames))
    template = np.pad(probe.values, (skipped, len(stream) - skipped - probe.length))
    heights = np.abs(np.fft.ifft(np.fft.fft(stream) * np.fft.fft(template).conj()))
    # The shifts within a frame of zero, first and last here, hold the query's match with itself.
    heights = heights.reshape(count, period)[1:-1] / dot(template, template)
    # A query that repeats itself has a few true matches among the other shifts too.
    heights = np.minimum(heights, _MAX_CHANCE_MEDIANS * np.median(heights, axis=0))
    # A complex height's variance is split between its real and imaginary parts.
    parts = 2 if np.iscomplexobj(samples) else 1
    return np.sqrt(np.square(heights).mean(axis=0) / parts)


def _stretch_spectra(
    power: Array, data_power: np.ndarray, used_frames: Array, length: Array
) -> Array:
    """Group a query's frames into stretches of equal size, and return each one's summed spectrum.

    Kept apart, frames that differ only by chance would lower the floor for nothing. They are
    grouped by time, or by their spectral tilt if the query's spectrum changes by more than chance.

    Args:
        power: `(frames, channels, bins)`: the query's power.
        data_power: `(bins,)`: the data's colour, with a mean of 1.
        used_frames: How many of the frames are the query's. The rest are zeros.
        length: The query's samples in each channel, as a float.

    Returns:
        `(channels, _MAX_STRETCHES, bins)`. Some stretches may be empty.
    """
    xp = arrays.namespace(power)
    data_power = data_power.astype(np.float32)
    spectrum = power.sum(axis=(0, 1)) + 1e-30
    # A frame's tilt is the log of the fraction of its energy that a mild whitening filter keeps.
    whitening = 1 / (data_power + 0.3)
    energies = arrays.row_sums(power) + 1e-30
    whitened_energies = arrays.matmul(power, whitening) + 1e-30
    tilts = xp.log(whitened_energies / energies)
    tilts -= (tilts * energies).sum(axis=0) / energies.sum(axis=0)
    spectrum /= spectrum.sum()
    chance_variance = squared(spectrum * (whitening / (spectrum * whitening).sum() - 1)).sum()
    tilt_variance = (tilts**2 * energies).sum() / energies.sum()
    is_changing = tilt_variance > _MAX_STEADY_TILT_RATIO * chance_variance + 1e-3

    freedom = length / xp.maximum((spectrum * data_power).sum(), 1)
    count = xp.clip((freedom / _FREEDOM_PER_STRETCH).astype("i4"), _MIN_STRETCHES, _MAX_STRETCHES)
    count = xp.minimum(xp.where(is_changing, _MAX_STRETCHES, count), used_frames)
    numbers = xp.arange(len(power), dtype=np.int32)[:, None]

    def ranks_by_tilt() -> Array:
        unused_last = xp.where(numbers < used_frames, tilts, np.inf)
        return unused_last.argsort(axis=0).argsort(axis=0).astype("i4")

    ranks = arrays.branch(is_changing, ranks_by_tilt, lambda: xp.broadcast_to(numbers, tilts.shape))
    stretch_of_frame = xp.minimum(((ranks + 1) * count - 1) // used_frames, count - 1)
    sum_by_stretch = functools.partial(arrays.sums_by, count=_MAX_STRETCHES)
    return arrays.vmap(power, sum_by_stretch, stretch_of_frame.T, power.swapaxes(0, 1))


def _radius(power: Array, frame: int, length: Array) -> Array:
    """Return how many samples a match may lie from its peak, for a query of this `(bins,)` power.

    That is just past the widest shift at which the query still resembles itself.
    """
    xp = arrays.namespace(power)
    # Bin 0 may hold a drift that the template lacks, so it is filled in from bin 1.
    by_lag = arrays.fft_for(power).ifft(xp.concatenate([power[1:2] / 2, power[1:]]), frame)
    is_two_sided = len(power) == frame
    autocorrelation = xp.abs(by_lag if is_two_sided else by_lag.real)[: frame // 2]
    shifts = np.arange(frame // 2, dtype=np.int32)
    is_alike = autocorrelation >= _RADIUS_AUTOCORRELATION * autocorrelation[0]
    widest = xp.where(is_alike, shifts, 0).max()
    # Beyond a quarter of a frame, the frame's spectrum cannot tell how wide the peak is.
    return xp.where(widest < frame // 4, widest + 1, xp.maximum(length // 16, frame))
