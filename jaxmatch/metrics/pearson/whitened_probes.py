"""Probes for a whitened stream, weighted towards where a noisy copy still resembles the query.

Whitening raises the quiet frequencies, and any noise in them, so a copy's whitened correlation can
be far below its Pearson correlation. How far is worked out for each cell, which is one bin of one
frame. The floor is the lowest of these cases, each with as much noise as the minimum score allows:

- white noise on the copy;
- white noise on the query;
- a brief or narrow event on steady noise, where the event may be all that a copy shares.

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

_SAFETY = 0.75
"""The share of the floor that is kept, for what the model leaves out: frames that do not line up,
and a tenth lost to a gap or edge."""

_REACH = 0.6
"""Noise is seldom white, so peaks down to this share of the floor are looked at too."""

_ABOVE_CHANCE = 2.5
"""A cell with this many times the steady power holds more than noise. Lower takes noise for an
event, and higher overlooks a faint one."""

_MOST_EVENT = 0.2
"""The largest share of the cells that a narrow event fills. A brief one may touch twice this share
of the frames. Higher would give ordinary music an event's lower floor."""

_CALM = 0.02
"""In a frame of steady noise, less than this share of the cells stands above chance. It lets a
stray cell or two pass in a long frame."""

_LEAST_TRUST = 0.05
"""The lowest correlation that a cell is weighted by. A cell that seems to hold only the query's own
noise keeps a little weight, since that noise is only an estimate."""

_LINE_WIDTH = 17
"""Bins of the whole query's spectrum over which power is averaged to find lines. Noise then varies
by `1 / sqrt(17)`, a quarter. Fewer would turn down noise, and more would dilute a line."""


class WhitenedProbing(NamedTuple):
    """How `whitened_probes` treats a query.

    Attributes:
        min_score: The lowest Pearson correlation of a match.
        frame: The encoder's frame length.
        longest: The most samples in a probe.
        noise_variance: That of white noise in its samples, if it is as strong as the query at
            the rate where they are compared.
        is_resampled: Whether a copy may lie between two samples of the stream.
    """

    min_score: float
    frame: int
    longest: int
    noise_variance: float = 1.0
    is_resampled: bool = False


def whitened_probes(how: WhitenedProbing, samples: np.ndarray) -> Probe:
    """The pieces of float or complex `(m,)` samples of about unit variance. NaN is a wildcard."""
    min_score, frame, longest, noise_variance, is_resampled = how
    cares, is_complex = ~np.isnan(samples), np.iscomplexobj(samples)
    if not cares.any():
        return Probe(*np.zeros((len(Probe._fields), 0)))
    places = np.arange(len(samples), dtype=np.int32)
    # Wildcards are bridged by straight lines, since a step would spread over every frequency.
    bridged = samples if cares.all() else np.interp(places, places[cares], samples[cares])
    bridged = bridged.astype(np.complex64 if is_complex else np.float32)
    cells = whitening.analyse(
        padded(bridged, *whitening.margins(frame, len(samples)), np.nan), frame
    )
    # In units of the power that noise as strong as the query would have in the same cell.
    level = cells.power * cells.peaks**2 / whitening.white_noise_power(frame, is_complex)
    level = (level / noise_variance).astype(np.float32) + 1e-20
    kept_in_copy = np.sqrt(surviving_share(level, min_score))
    own_noise = min(_quantile(level.mean(axis=0), 0.1), 1 - min_score**2)
    kept_in_query = np.sqrt(np.clip(1 - own_noise / level, 0, 1))
    weights = kept_in_copy * np.maximum(kept_in_query, _LEAST_TRUST) ** 2
    # Half a sample's delay turns each frequency by half its own angle.
    aligned = np.cos(whitening.frequencies(frame, is_complex) / 2) if is_resampled else 1.0
    aligned = np.float32(aligned)

    def weighted(gains: Any) -> np.ndarray:
        spectra = (cells.white * gains).astype(np.complex64)
        return whitening.synthesise(spectra, frame, len(samples)) * cares

    clean = weighted(1.0)
    template = _without_lines(weighted(weights * aligned), clean) * cares
    # What each cell gives to an exact copy's height, so that other copies need no transform.
    before, after = whitening.margins(frame, len(samples))
    framed = overlapping(padded(template, before - 1, after), len(level), frame, frame // 2)
    given = (cells.white * whitening.spectra_of(framed).conj()).real * aligned
    given *= (frame * bin_weights(frame, is_complex)).astype(np.float32)
    kept = (kept_in_copy, kept_in_query, *_kept_of_an_event(level, min_score))
    worst_copies = [np.einsum("fb,fb->f", given, shares) for shares in kept]
    # Scattered wildcards blur their neighbours too.
    intact = np.count_nonzero(cares[1:] & cares[:-1]) / np.count_nonzero(cares)
    cuts = pieces(len(samples), longest)
    energies, exacts, floors = np.zeros((3, len(cuts)))
    for number, cut in enumerate(cuts):
        if (energy := dot(template[cut], template[cut])) > 1e-12:
            frames = slice(round(2 * cut.start / frame), round(2 * cut.stop / frame) + 1)
            worst = min(float(copy[frames].sum()) for copy in worst_copies)
            energies[number], floors[number] = energy, _SAFETY * intact * worst / energy
            exacts[number] = dot(clean[cut], template[cut]) / energy
    # Steady noise leaves a match in every piece, so the strongest piece can vouch for all.
    strongest = np.argmax(np.where(energies > 0, floors * energies**0.5, -np.inf))
    return Probe(
        offset=[cut.start for cut in cuts],
        length=[cut.stop - cut.start for cut in cuts],
        template=cut_into_pieces(template, np.int64(len(samples)), len(cuts)),
        exact=exacts,
        floor=floors,
        reach=_REACH * floors,
        is_sought=energies > 0,
        required=np.arange(len(cuts)) == strongest,
        radius=[0] * len(cuts),
    )


def surviving_share(level: np.ndarray, min_score: float) -> np.ndarray:
    """The signal's share of the noisiest match's power, where it has `level` times its mean."""
    return level / (level + 1 / min_score**2 - 1 + 1e-30)


def _kept_of_an_event(level: np.ndarray, min_score: float) -> list[np.ndarray]:
    """Each cell's correlation with a copy that shares mostly what stands out of steady noise.

    `level` and each result are `(frames, bins)`. There are two results if the query is a narrow
    event in white noise, and two if it is a brief one in noise of any colour. Other queries, such
    as music, get none.
    """
    # The steady noise is estimated from the quieter of at most 64 frames, bin by bin.
    some = level[:: -(-len(level) // 64)]
    steady = np.sort(some, axis=0)[len(some) // 3] / 0.75
    white = _quantile(steady, 0.25)
    is_narrow = (some > _ABOVE_CHANCE * white).mean() < _MOST_EVENT
    is_calm = (some > _ABOVE_CHANCE * steady).mean(axis=1) < _CALM
    totals = some.sum(axis=1)
    is_brief = (
        is_calm.mean() > 1 - 2 * _MOST_EVENT
        and totals[~is_calm].sum() > min_score**2 * totals.sum()
    )
    kept = []
    for noise in [white] * bool(is_narrow) + [steady] * bool(is_brief):
        event = np.where(level > _ABOVE_CHANCE * noise, 1 - noise / level, 0)
        share = float((event * level).sum() / level.sum())
        # With noise on one side a copy needs the score's square in common; on both, the score.
        one, both = (
            event + (1 - event) * max(needed - share, 0) / max(1 - share, 1e-9)
            for needed in (min_score**2, min_score)
        )
        kept += [np.sqrt(one), both]
    return kept


def _quantile(values: np.ndarray, share: float) -> float:
    """`np.quantile` of `(n,)` values, in a tenth of its time."""
    return float(np.interp(share * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def _without_lines(template: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """The template, turned down at spectral lines that are too narrow for a frame to see.

    A held note or a hum correlates with every other at its pitch, which is most of music's noise.
    """
    is_complex, size = np.iscomplexobj(clean), fast_length(max(len(clean), 4 * _LINE_WIDTH))
    forward, inverse = transforms_for(clean, is_complex)
    power = squared(forward(clean, size))
    power = whitening.smooth(power[None] / (power.mean() or 1), _LINE_WIDTH, is_complex)[0]
    return inverse(forward(template, size) * (1 / np.sqrt(np.maximum(power, 1))), size)[
        : len(clean)
    ]
