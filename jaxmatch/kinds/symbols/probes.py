"""Templates for a query of ±1 values, each with a floor that no placing of errors can break.

Text and genomes drift: a stretch of spaces hashes to a stretch of one sign, which correlates with
every other such stretch. Subtracting the mean of each short chunk removes that noise, but makes
some positions weigh more than others, so errors placed there cost more. The chunk length is
chosen for each query to leave its weakest match furthest above the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmatch.kinds.correlate import dot
from jaxmatch.kinds.patterns import Probe
from jaxmatch.kinds.sources import pieces

_LONGEST_CHUNK_OCTAVES = 10
"""The longest chunk has 2^10 symbols. Centring it takes only a thousandth of a white query's
energy, so a longer one would gain nothing."""

_SHORTEST_CHUNK_OCTAVES = 2
"""The shortest has 2^2. Centring it takes a quarter of that energy, and centring pairs half."""

_NEARLY_WHITE = 1.05
"""A query's noise over that of a white one, up to which only the longest chunk is tried. It saves
rating chunks that have almost no noise to remove."""


class Centring(NamedTuple):
    """A way to centre a query.

    Attributes:
        means: float32 `(chunks,)`, to subtract.
        floor: The lowest height of a copy with the allowed mismatches, wherever they lie.
        strength: The score of a match in white data that would be as easy to find, supposing
            that the data has the query's own spectrum.
    """

    means: np.ndarray
    floor: float
    strength: float


def symbol_probes(stream: np.ndarray, allowed: int, longest: int) -> list[Probe]:
    """Probes for int8 `(m,)` values of -1, 0 and 1, of which `allowed` may be wrong.

    A long query is cut into pieces that share the allowed mismatches. A match cannot exceed its
    share in all of them, so it is found in one. Pieces that say little take no share.
    """
    cuts = pieces(len(stream), longest)
    centrings = [Centrings(stream[cut]) for cut in cuts]
    shares: dict[int, int] = {0: allowed}
    if len(cuts) > 1:
        # Mismatches go to the pieces within a factor of 3 of the best, by their squared strength.
        worth = np.array([piece.best(0).strength ** 2 for piece in centrings])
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
        centring = centrings[number].best(shares.get(number, 0))
        values, floor = centrings[number].template(centring), centring.floor
        sought = number in shares
        # The first few values nearly always settle it, which saves a pass over the piece.
        if values[:64].any() or values.any():
            result.append(Probe(cut.start, values, 1.0, floor, floor if sought else None, sought))
        elif sought:
            return []
    return result


class Centrings:
    """The ways to centre int8 `(m,)` values of -1, 0 and 1 that are worth weighing."""

    def __init__(self, stream: np.ndarray) -> None:
        self._length = len(stream)
        self._signs = np.zeros(len(stream) + -len(stream) % 2**_LONGEST_CHUNK_OCTAVES, np.float32)
        self._signs[: len(stream)] = stream
        self._cares = None if np.count_nonzero(stream) == len(stream) else np.abs(self._signs)
        # The Haar transform gives the spectrum octave by octave. A chunk of 2^k keeps k octaves.
        sums, whole = self._signs, float(np.count_nonzero(stream))
        options, energy, noise = [], 0.0, 0.0
        for octave in range(1, _LONGEST_CHUNK_OCTAVES + 1):
            sums = sums[::2] + sums[1::2]
            detail = whole - energy - dot(sums, sums) / 2**octave
            energy += detail
            noise += detail**2 * 2**octave / len(stream)
            if octave >= _SHORTEST_CHUNK_OCTAVES:
                options.append((sums, max(energy, 0), noise))
        is_white = noise * len(stream) <= _NEARLY_WHITE * energy**2
        self._options = options[-1:] if is_white else options[::-1]

    def best(self, allowed: int) -> Centring:
        """The one that leaves a match with `allowed` wrong values furthest above the noise."""
        rated = []
        for sums, energy, noise in self._options:
            counts = self._counts(len(sums))
            means = sums / np.maximum(counts, 1)
            floor = _floor(means, counts, allowed)
            # The rest of the block may be as loud as white data, however quiet this query is.
            strength = floor * energy / math.sqrt(max(noise, energy, 1) * self._length)
            rated.append(Centring(means, floor, strength))
        return max(rated, key=lambda option: option.strength)

    def template(self, centring: Centring) -> np.ndarray:
        """The centred values, float32 `(m,)`."""
        values = (self._signs.reshape(len(centring.means), -1) - centring.means[:, None]).ravel()
        return (values if self._cares is None else values * self._cares)[: self._length]

    def _counts(self, chunks: int) -> np.ndarray:
        """How many values are not zero in each chunk, float32 `(chunks,)`."""
        size = len(self._signs) // chunks
        if self._cares is None:
            return np.clip(self._length - size * np.arange(chunks), 0, size).astype(np.float32)
        return np.einsum("ij->i", self._cares.reshape(chunks, size))


def _floor(means: np.ndarray, counts: np.ndarray, allowed: int) -> float:
    """One minus the most that `allowed` flipped signs can take from an exact copy's height."""
    # In a chunk of mean m, the template is 1 - m at the plus signs and -(1 + m) at the minus signs.
    sizes = np.concatenate([1 - means, 1 + means]).astype(np.float64)
    numbers = np.concatenate([counts * (1 + means), counts * (1 - means)]) / 2
    energy = (sizes * numbers).sum()
    if energy <= 0:
        return 0.0
    if not allowed:
        return 1.0
    order = np.argsort(-sizes)
    before = np.cumsum(numbers[order], dtype=np.float64) - numbers[order]
    flipped = np.clip(allowed - before, 0, numbers[order])
    return float(1 - 2 * (sizes[order] * flipped).sum() / energy)
