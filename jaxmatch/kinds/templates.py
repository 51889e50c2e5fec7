"""Templates for a query of ±1 values, each with a floor that no placing of errors can break.

Text and genomes drift: a stretch of spaces hashes to a stretch of one sign, which correlates with
every other such stretch. Subtracting the mean of each short chunk removes that noise, but makes
some positions weigh more than others, so errors placed there cost more. The chunk length is
chosen for each query to leave its weakest match furthest above the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmatch.kinds.base import Probe, pieces

_LONGEST_CHUNK_OCTAVES = 10
_SHORTEST_CHUNK_OCTAVES = 2
_NEARLY_WHITE = 1.05


class Template(NamedTuple):
    """A centred query.

    Attributes:
        values: float32 `(m,)`.
        floor: The lowest height of a copy with the allowed mismatches, wherever they lie.
        strength: The score of a match in white data that would be as easy to find, supposing
            that the data has the query's own spectrum.
    """

    values: np.ndarray
    floor: float
    strength: float


def probes(stream: np.ndarray, allowed: int, longest: int) -> list[Probe]:
    """Probes for int8 `(m,)` values of -1, 0 and 1, of which `allowed` may be wrong.

    A long query is cut into pieces that share the allowed mismatches. A match cannot exceed its
    share in all of them, so it is found in one. Pieces that say little take no share.
    """
    cuts = pieces(len(stream), longest)
    shares: dict[int, int] = {0: allowed}
    if len(cuts) > 1:
        worth = np.array([best_template(stream[cut], 0).strength ** 2 for cut in cuts])
        ranked = np.argsort(-worth, kind="stable")[: allowed + 1]
        chosen = ranked[worth[ranked] >= worth.max() / 3]
        weights = worth[chosen] + 1e-9
        # Rounding down is safe: to beat every share, a match needs one more error in each piece.
        shares = {
            int(piece): math.floor(allowed * weight / weights.sum() + 1e-9)
            for piece, weight in zip(chosen, weights, strict=True)
        }
    result = []
    for number, cut in enumerate(cuts):
        values, floor, _ = best_template(stream[cut], shares.get(number, 0))
        sought = number in shares
        if values.any():
            result.append(Probe(cut.start, values, 1.0, floor, floor if sought else None, sought))
        elif sought:
            return []
    return result


def best_template(stream: np.ndarray, allowed: int) -> Template:
    """The template for int8 `(m,)` values of -1, 0 and 1, of which `allowed` may be wrong."""
    padded = np.pad(stream, (0, -len(stream) % 2**_LONGEST_CHUNK_OCTAVES))
    sums, counts = padded.astype(np.float32), np.abs(padded).astype(np.float32)
    signs, cares = sums, counts
    # The Haar transform gives the spectrum octave by octave. A chunk of 2^k keeps k octaves.
    options, energy, noise = [], 0.0, 0.0
    for octave in range(1, _LONGEST_CHUNK_OCTAVES + 1):
        detail = float(np.square(sums[::2] - sums[1::2]).sum()) / 2**octave
        sums, counts = sums[::2] + sums[1::2], counts[::2] + counts[1::2]
        energy += detail
        noise += detail**2 * 2**octave / len(stream)
        if octave >= _SHORTEST_CHUNK_OCTAVES:
            options.append((sums, counts, energy, noise))
    if noise * len(stream) <= _NEARLY_WHITE * energy**2:
        options = options[-1:]

    rated = []
    for sums, counts, energy, noise in reversed(options):
        means = sums / np.maximum(counts, 1)
        floor = _floor(means, counts, allowed)
        # The rest of the block may be as loud as white data, however quiet this query is.
        strength = floor * energy / math.sqrt(max(noise, energy, 1) * len(stream))
        rated.append((strength, floor, means))
    strength, floor, means = max(rated, key=lambda option: option[0])
    values = (signs - np.repeat(means, len(signs) // len(means))) * cares
    return Template(values[: len(stream)], floor, strength)


def _floor(means: np.ndarray, counts: np.ndarray, allowed: int) -> float:
    """One minus the most that `allowed` flipped signs can take from an exact copy's height."""
    # In a chunk of mean m, the template is 1 - m at the plus signs and -(1 + m) at the minus signs.
    sizes = np.concatenate([1 - means, 1 + means]).astype(np.float64)
    numbers = np.concatenate([counts * (1 + means), counts * (1 - means)]) / 2
    energy = (sizes * numbers).sum()
    if energy <= 0:
        return 0.0
    order = np.argsort(-sizes)
    before = np.cumsum(numbers[order], dtype=np.float64) - numbers[order]
    flipped = np.clip(allowed - before, 0, numbers[order])
    return float(1 - 2 * (sizes[order] * flipped).sum() / energy)
