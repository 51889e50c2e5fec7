"""Templates for a signal, weighted towards the cells in which a noisy copy still resembles it.

Whitening raises the quiet frequencies, and any noise in them, so a copy's whitened correlation can
be far below its Pearson correlation. How far is worked out here from the query's own spectrum, for
the most white noise that the minimum score allows, whether it lies on the copy or on the query.
"""

import numpy as np

from jaxmatch.kinds import whitening
from jaxmatch.kinds.base import Probe, dot, pieces

_SAFETY = 0.75
"""For what the model leaves out: frames that do not line up, and a tenth lost to a gap or edge."""

_REACH = 0.6
"""Noise is seldom white, so peaks down to this share of the floor are looked at too."""

_LEAST_TRUST = 0.05
_LINE_WIDTH = 17


def probes(
    samples: np.ndarray,
    min_score: float,
    frame: int,
    longest: int,
    noise_variance: float | None = None,
    is_resampled: bool = False,
) -> list[Probe]:
    """Probes for a query.

    Args:
        samples: float64 or complex128 `(m,)`, of about unit variance, with NaN for wildcards.
        min_score: The lowest Pearson correlation of a match.
        frame: The whitening's frame length.
        longest: The most samples in a probe.
        noise_variance: What noise as strong as the query amounts to in these samples, if not 1.
        is_resampled: Whether a copy may lie between two samples of the stream.
    """
    cares, is_complex = ~np.isnan(samples), np.iscomplexobj(samples)
    if not cares.any():
        return []
    places = np.arange(len(samples))
    bridged = np.interp(places, places[cares], samples[cares])
    cells = whitening.analyse(
        np.pad(bridged, whitening.margins(frame, len(samples)), constant_values=np.nan), frame
    )
    # In units of the power that noise as strong as the query would have in the same cell.
    level = cells.power * cells.peaks**2 / whitening.white_noise_power(frame, is_complex)
    level = level / (noise_variance or 1) + 1e-30
    kept_in_copy = np.sqrt(surviving_share(level, min_score))
    own_noise = min(np.quantile(level.mean(axis=0), 0.1), 1 - min_score**2)
    kept_in_query = np.sqrt(np.clip(1 - own_noise / level, 0, 1))
    weights = kept_in_copy * np.maximum(kept_in_query, _LEAST_TRUST) ** 2
    # Half a sample's delay turns each frequency by half its own angle.
    aligned = np.cos(whitening.frequencies(frame, is_complex) / 2) if is_resampled else 1.0

    def weighted(gains: np.ndarray | float) -> np.ndarray:
        spectra = (cells.white * gains).astype(np.complex64)
        return whitening.synthesise(spectra, frame, len(samples)) * cares

    clean = weighted(1.0)
    template = _without_lines(weighted(weights * aligned), clean) * cares
    worst_copies = weighted(kept_in_copy * aligned), weighted(kept_in_query * aligned)
    # Scattered wildcards blur their neighbours too.
    intact = np.count_nonzero(cares[1:] & cares[:-1]) / np.count_nonzero(cares)
    rated = []
    for cut in pieces(len(samples), longest):
        energy = dot(template[cut], template[cut])
        if energy > 1e-12:
            worst = min(dot(copy[cut], template[cut]) for copy in worst_copies)
            floor = _SAFETY * intact * worst / energy
            exact = dot(clean[cut], template[cut]) / energy
            probe = Probe(cut.start, template[cut], exact, floor, _REACH * floor, False)
            rated.append((floor * energy**0.5, probe))
    # Steady noise leaves a match in every piece, so the strongest piece can vouch for all.
    rated.sort(key=lambda pair: -pair[0])
    return [probe._replace(required=rank == 0) for rank, (_, probe) in enumerate(rated)]


def surviving_share(level: np.ndarray, min_score: float) -> np.ndarray:
    """The signal's share of the noisiest match's power, where it has `level` times its mean."""
    return level / (level + 1 / min_score**2 - 1 + 1e-30)


def _without_lines(template: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """The template, turned down at spectral lines that are too narrow for a frame to see.

    A held note or a hum correlates with every other at its pitch, which is most of music's noise.
    """
    power = np.abs(np.fft.fft(clean)) ** 2
    power = whitening.smooth(power[None] / (power.mean() or 1), _LINE_WIDTH, wraps=True)[0]
    result = np.fft.ifft(np.fft.fft(template) / np.sqrt(np.maximum(power, 1)))
    return result if np.iscomplexobj(template) else result.real
