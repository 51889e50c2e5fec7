"""Probes for a whitened stream, weighted towards where a noisy copy still resembles the query.

Whitening raises the quiet frequencies, and any noise in them, so a copy's whitened correlation can
be far below its Pearson correlation r. How far is worked out for each *cell*, which is one bin of
one frame. A cell's *level* is its power over that of white noise as strong as the query. If the
copy has as much white noise as r allows, its correlation with the query in that cell is

    sqrt(level / (level + 1 / r**2 - 1))

The *template*, which is correlated with the stream, is the whitened query with the cells that keep
most weighted most. The *floor* is the lowest height that a match can have in that correlation. It
is the lowest of these cases, each with as much noise as the minimum score allows:

- white noise on the copy;
- white noise on the query;
- a brief or narrow *event* on steady noise, where the event may be all that a copy shares.

`benchmarks/audio.py` would show what a constant here does to recall, and to the blocks scanned.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmatch.backend.arrays import dot, fast_length, overlapping, padded, transforms_for
from jaxmatch.backend.magnitude import squared
from jaxmatch.data.sources import cut_into_pieces, pieces
from jaxmatch.metrics.pearson import whitening
from jaxmatch.metrics.pearson.colour import bin_weights
from jaxmatch.metrics.prepared import Probe

_SAFETY_FRACTION = 0.75
"""The fraction of the floor that is kept, for what the model leaves out: frames that do not line
up, and a tenth lost to a gap or edge."""

_REACH_FRACTION = 0.6
"""Noise is seldom white, so peaks down to this fraction of the floor are looked at too."""

_MIN_EVENT_RATIO = 2.5
"""A cell with this many times the steady noise's power is part of an event. Lower takes noise for
an event, and higher overlooks a faint one."""

_MAX_EVENT_FRACTION = 0.2
"""The largest fraction of the cells that a narrow event fills. A brief one may touch twice this
fraction of the frames. Higher would give ordinary music an event's lower floor."""

_MAX_STRAY_FRACTION = 0.02
"""In a frame of only steady noise, less than this fraction of the cells looks like an event. It
lets a stray cell or two pass in a long frame."""

_MIN_CELL_CORRELATION = 0.05
"""The lowest correlation that a cell is weighted by. A cell that seems to hold only the query's own
noise keeps a little weight, since that noise is only an estimate."""

_LINE_SMOOTHING_BINS = 17
"""Bins of the whole query's spectrum over which power is averaged to find lines. Noise then varies
by `1 / sqrt(17)`, a quarter. Fewer would turn down noise, and more would dilute a line."""


class WhitenedProbing(NamedTuple):
    """How `whitened_probes` treats a query.

    Attributes:
        min_score: The lowest Pearson correlation of a match.
        frame: The encoder's frame length.
        longest: The most samples in a probe.
        noise_variance: The variance, at the stream's rate, of white noise that is as strong as
            the query at the rate where query and data are compared.
        is_resampled: Whether a copy may lie between two samples of the stream.
    """

    min_score: float
    frame: int
    longest: int
    noise_variance: float = 1.0
    is_resampled: bool = False


def whitened_probes(how: WhitenedProbing, samples: np.ndarray) -> Probe:
    """Return the probes of float or complex `(m,)` samples of about unit variance.

    NaN is a wildcard. If all the samples are, there are no pieces.
    """
    frame = how.frame
    is_complex = np.iscomplexobj(samples)
    cares = ~np.isnan(samples)
    if not cares.any():
        return Probe(*np.zeros((len(Probe._fields), 0)))

    # Wildcards are bridged by straight lines, since a step would spread over every frequency.
    places = np.arange(len(samples), dtype=np.int32)
    bridged = samples if cares.all() else np.interp(places, places[cares], samples[cares])
    bridged = bridged.astype(np.complex64 if is_complex else np.float32)
    before, after = whitening.margins(frame, len(samples))
    cells = whitening.analyse(padded(bridged, before, after, np.nan), frame)
    level = cells.power * cells.peaks**2 / whitening.white_noise_power(frame, is_complex)
    level = (level / how.noise_variance).astype(np.float32) + 1e-20

    # Find each cell's correlation with a match, if the noise is on the copy or on the query. The
    # query's own noise is estimated from its quietest frequencies.
    if_copy_noisy = np.sqrt(signal_fraction(level, how.min_score))
    own_noise = min(_quantile(level.mean(axis=0), 0.1), 1 - how.min_score**2)
    if_query_noisy = np.sqrt(np.clip(1 - own_noise / level, 0, 1))
    weights = if_copy_noisy * np.maximum(if_query_noisy, _MIN_CELL_CORRELATION) ** 2
    left_by_delay: Any = np.float32(1)
    if how.is_resampled:
        # A copy may be half a sample off, which turns each frequency by half its own angle.
        left_by_delay = np.cos(whitening.frequencies(frame, is_complex) / 2).astype(np.float32)

    def synthesised(gains: Any) -> np.ndarray:
        spectra = (cells.white * gains).astype(np.complex64)
        return whitening.synthesise(spectra, frame, len(samples)) * cares

    stream = synthesised(1.0)
    template = _without_lines(synthesised(weights * left_by_delay), stream) * cares

    # Find what each cell adds to an exact copy's inner product with the template. A noisy copy's is
    # then a weighted sum of those, and needs no transform.
    framed = overlapping(padded(template, before - 1, after), len(level), frame, frame // 2)
    by_cell = (cells.white * whitening.spectra_of(framed).conj()).real * left_by_delay
    by_cell *= (frame * bin_weights(frame, is_complex)).astype(np.float32)
    cases = (if_copy_noisy, if_query_noisy, *_event_correlations(level, how.min_score))
    by_frame = [np.einsum("fb,fb->f", by_cell, correlations) for correlations in cases]
    return _cut_into_probes(how, template, stream, cares, by_frame)


def _cut_into_probes(
    how: WhitenedProbing,
    template: np.ndarray,
    stream: np.ndarray,
    cares: np.ndarray,
    by_frame: list[np.ndarray],
) -> Probe:
    """Cut a whole query's template into pieces, and give each the floor of its own worst case.

    Args:
        how: Gives the frame and the longest piece.
        template: `(m,)`.
        stream: `(m,)`: the whitened query, which is what an exact copy is encoded as.
        cares: bool `(m,)`, false at each wildcard.
        by_frame: For each case of noise, `(frames,)`: what each frame adds to a match's inner
            product with the template. Frames lie half a frame apart.
    """
    # Scattered wildcards blur their neighbours too, so a sample counts only if the next is known.
    intact = np.count_nonzero(cares[1:] & cares[:-1]) / np.count_nonzero(cares)
    cuts = pieces(len(template), how.longest)
    energies, exact_heights, floors = np.zeros((3, len(cuts)))
    for number, cut in enumerate(cuts):
        if (energy := dot(template[cut], template[cut])) > 1e-12:
            frames = slice(round(2 * cut.start / how.frame), round(2 * cut.stop / how.frame) + 1)
            worst = min(float(case[frames].sum()) for case in by_frame)
            energies[number] = energy
            floors[number] = _SAFETY_FRACTION * intact * worst / energy
            exact_heights[number] = dot(stream[cut], template[cut]) / energy
    # Steady noise leaves a match in every piece, so the sketch need cover only the strongest.
    strongest = np.argmax(np.where(energies > 0, floors * energies**0.5, -np.inf))
    return Probe(
        offset=[cut.start for cut in cuts],
        length=[cut.stop - cut.start for cut in cuts],
        template=cut_into_pieces(template, np.int64(len(template)), len(cuts)),
        exact=exact_heights,
        floor=floors,
        reach=_REACH_FRACTION * floors,
        is_sought=energies > 0,
        required=np.arange(len(cuts)) == strongest,
        radius=[0] * len(cuts),
    )


def signal_fraction(level: np.ndarray, min_score: float) -> np.ndarray:
    """Return the fraction of a match's power that is signal, at each of the query's levels.

    A level is a power over the query's mean power. The match has as much white noise as
    `min_score` allows, which is `1 / min_score**2 - 1` in that unit.
    """
    return level / (level + 1 / min_score**2 - 1 + 1e-30)


def _event_correlations(level: np.ndarray, min_score: float) -> list[np.ndarray]:
    """Return each cell's correlation with copies that share mostly what stands out of the noise.

    `level` and each result are `(frames, bins)`. There are two results if the query is a narrow
    event in white noise, and two if it is a brief one in steady noise of any colour. Other queries,
    such as music, get none.
    """
    # The steady noise is estimated from the quieter of at most 64 frames, bin by bin.
    subset = level[:: -(-len(level) // 64)]
    steady_noise = np.sort(subset, axis=0)[len(subset) // 3] / 0.75
    white_noise = _quantile(steady_noise, 0.25)
    noises: list[Any] = []
    is_narrow = (subset > _MIN_EVENT_RATIO * white_noise).mean() < _MAX_EVENT_FRACTION
    if is_narrow:
        noises.append(white_noise)
    # A brief event touches few frames, but those hold enough of the energy to make a match.
    is_only_noise = (subset > _MIN_EVENT_RATIO * steady_noise).mean(axis=1) < _MAX_STRAY_FRACTION
    frame_totals = subset.sum(axis=1)
    is_brief = is_only_noise.mean() > 1 - 2 * _MAX_EVENT_FRACTION
    if is_brief and frame_totals[~is_only_noise].sum() > min_score**2 * frame_totals.sum():
        noises.append(steady_noise)

    correlations = []
    for noise in noises:
        # The fraction of each cell's power, and of the whole query's, that belongs to the event.
        event = np.where(level > _MIN_EVENT_RATIO * noise, 1 - noise / level, 0)
        overall = float((event * level).sum() / level.sum())
        # A copy must have the score's square in common with the query if only one of them has noise
        # of its own, and the score itself if both do. It shares the event, and evenly as much of
        # the rest as that takes.
        one_noisy, both_noisy = (
            event + (1 - event) * max(needed - overall, 0) / max(1 - overall, 1e-9)
            for needed in (min_score**2, min_score)
        )
        correlations += [np.sqrt(one_noisy), both_noisy]
    return correlations


def _quantile(values: np.ndarray, fraction: float) -> float:
    """Return `np.quantile` of `(n,)` values, in a tenth of its time."""
    return float(np.interp(fraction * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def _without_lines(template: np.ndarray, stream: np.ndarray) -> np.ndarray:
    """Return the `(m,)` template, turned down at spectral lines too narrow for a frame to see.

    A held note or a hum correlates with every other at its pitch, which is most of music's noise.
    The lines are found in `stream`, the whitened query. Wherever its smoothed spectrum is above its
    mean, the template is divided by the root of that ratio.
    """
    is_complex = np.iscomplexobj(stream)
    size = fast_length(max(len(stream), 4 * _LINE_SMOOTHING_BINS))
    forward, inverse = transforms_for(stream, is_complex)
    power = squared(forward(stream, size))
    power = whitening.smooth(power[None] / (power.mean() or 1), _LINE_SMOOTHING_BINS, is_complex)[0]
    gains = 1 / np.sqrt(np.maximum(power, 1))
    return inverse(forward(template, size) * gains, size)[: len(stream)]
