"""Templates for a query of ±1 values, each with a floor that no placing of errors can break.

Text and genomes drift: a stretch of spaces hashes to a stretch of one sign, which correlates with
every other such stretch. Subtracting the mean of each short chunk removes that noise, but makes
some positions weigh more than others, so errors placed there cost more. The chunk length is
chosen for each query to leave its weakest match furthest above the noise. These functions take
JAX or NumPy arrays.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array, dot
from jaxmatch.data.sources import cut_into_pieces, piece_edges
from jaxmatch.metrics.hamming.alphabets import Alphabet
from jaxmatch.metrics.prepared import Probe

_LONGEST_CHUNK_OCTAVES = 10
"""The longest chunk has 2^10 symbols. Centring it takes only a thousandth of a white query's
energy, so a longer one would gain nothing."""

_SHORTEST_CHUNK_OCTAVES = 2
"""The shortest has 2^2. Centring it takes a quarter of that energy, and centring pairs half."""

_NEARLY_WHITE = 1.05
"""A query's noise over that of a white one, up to which only the longest chunk is tried. It saves
rating chunks that have almost no noise to remove."""


_SIZE_STEPS = 2**_LONGEST_CHUNK_OCTAVES
"""A template's magnitudes are rounded up to these parts of 1, and counted, which needs no sort.
That is exact for a whole chunk with no wildcard, and otherwise only lowers the floor."""


class SymbolProbing(NamedTuple):
    """The static arguments of `symbol_probes`."""

    alphabet: Alphabet
    pieces: int


class _Chunks(NamedTuple):
    """A query in chunks of one length.

    Attributes:
        means: float32 `(chunks,)`: of the values that are not zero.
        counts: float32 `(chunks,)`: how many those are.
        energy: What is left of the query once the means are subtracted.
        noise: The variance of its inner product with data of the query's own spectrum.
    """

    means: Array
    counts: Array
    energy: Array
    noise: Array


def symbol_probes(
    how: SymbolProbing, symbols: Array, cares: Array, length: Array, allowed: Array
) -> Probe:
    """Probes for the first `length` of `(m,)` symbols, of which `allowed` may be wrong.

    `cares` is bool `(m,)`, and false at wildcards and padding. A long query is cut into pieces that
    share the allowed mismatches. A match cannot exceed its share in all of them, so it is found in
    one. Pieces that say little take no share.
    """
    xp = arrays.namespace(symbols)
    streams = cut_into_pieces(how.alphabet.signs(symbols) * cares, length, how.pieces)
    edges, allowed = piece_edges(length, how.pieces), allowed.astype(np.float32)
    lengths, is_sought = xp.diff(edges), xp.ones(1, bool)

    def centred(shares: Array) -> tuple[Array, Array, Array]:
        return arrays.in_turn(_centred, streams, lengths, shares)

    if how.pieces == 1:
        templates, floors, _ = centred(allowed[None])
    else:
        exact = centred(arrays.zeros(allowed, how.pieces, np.float32))
        # Mismatches go to the pieces within a factor of 3 of the best, by their squared strength.
        worth = exact[2] ** 2
        ranks = xp.argsort(xp.argsort(-worth, stable=True))
        is_sought = (ranks <= allowed) & (worth >= worth.max() / 3)
        weights = xp.where(is_sought, worth + 1e-9, 0)
        # Rounding down is safe: to beat every share, a match needs one more error in each piece.
        shares = xp.floor(allowed * weights / weights.sum() * (1 + 1e-5))
        templates, floors, _ = arrays.branch(shares.any(), lambda: centred(shares), lambda: exact)
    return Probe(
        offset=edges[:-1],
        length=lengths,
        template=templates,
        exact=arrays.vmap(templates, lambda row: dot(row, row) > 0, templates).astype(np.float32),
        floor=floors,
        reach=floors,
        is_sought=is_sought,
        required=is_sought,
        radius=xp.zeros_like(lengths),
    )


def strength(stream: np.ndarray, allowed: int) -> float:
    """The score of a match in white data that is as easy to find as one of this int8 stream."""
    return float(_centred(stream, np.int32(len(stream)), np.float32(allowed))[2])


def _centred(stream: Array, length: Array, allowed: Array) -> tuple[Array, Array, Array]:
    """Centre int8 `(m,)` signs so that a match with `allowed` errors stands highest over noise.

    Returns:
        The float32 `(m,)` template; the lowest height of such a match; and its `strength`.
    """
    xp, length = arrays.namespace(stream), length.astype(np.float32)
    signs = arrays.padded(stream, 0, -len(stream) % 2**_LONGEST_CHUNK_OCTAVES).astype(np.float32)
    cares = xp.abs(signs)
    options = _chunkings(signs, cares, length)

    def rated(some: list[_Chunks]) -> tuple[Array, Array, Array]:
        floors = _floors(some, allowed)
        energies, noises = (xp.stack([option[field] for option in some]) for field in (2, 3))
        # The rest of the block may be as loud as white data, however quiet this query is.
        strengths = (
            floors * energies / xp.sqrt(xp.maximum(xp.maximum(noises, energies), 1) * length)
        )
        best = xp.argmax(strengths)
        return best, floors[best], strengths[best]

    def template(means: Array) -> Array:
        return (signs.reshape(len(means), -1) - means[:, None]).ravel() * cares

    is_white = options[0].noise * length <= _NEARLY_WHITE * options[0].energy ** 2
    best, floor, score = arrays.branch(is_white, lambda: rated(options[:1]), lambda: rated(options))
    values = arrays.switch(best, [functools.partial(template, option.means) for option in options])
    return values[: len(stream)], floor, score


def _chunkings(signs: Array, cares: Array, length: Array) -> list[_Chunks]:
    """The query in chunks of each length, longest first, from its float32 signs and magnitudes."""
    xp, sums, counts, whole = arrays.namespace(signs), signs, cares, dot(cares, cares)
    options, energy, noise = [], 0.0, 0.0
    # The Haar transform gives the spectrum octave by octave. A chunk of 2^k keeps k octaves.
    for octave in range(1, _LONGEST_CHUNK_OCTAVES + 1):
        sums, counts = (part[::2] + part[1::2] for part in (sums, counts))
        detail = whole - energy - dot(sums, sums) / 2**octave
        energy, noise = energy + detail, noise + detail**2 * 2**octave / length
        if octave >= _SHORTEST_CHUNK_OCTAVES:
            means = sums / xp.maximum(counts, 1)
            options.append(_Chunks(means, counts, xp.maximum(energy, 0), noise))
    return options[::-1]


def _floors(options: list[_Chunks], allowed: Array) -> Array:
    """`(options,)`: one minus the most that `allowed` flipped signs can take from a height of 1."""
    xp, steps = arrays.namespace(options[0].means), 2 * _SIZE_STEPS + 1
    energies = xp.stack([dot(option.counts, 1 - option.means**2) for option in options])

    def losses() -> Array:
        # In a chunk of mean m, the template is 1 - m at the plus signs and -(1 + m) at the minus.
        means, counts = (xp.concatenate([option[field] for option in options]) for field in (0, 1))
        firsts = np.repeat(
            np.arange(len(options), dtype="i4") * steps, [len(o.means) for o in options]
        )
        numbers = sum(
            arrays.sums_by(
                firsts + xp.ceil((1 - sign * means) * _SIZE_STEPS).astype(np.int32),
                counts * (1 + sign * means) / 2,
                len(options) * steps,
            )
            for sign in (1, -1)
        )
        largest_first = xp.reshape(numbers, (len(options), steps))[:, ::-1]
        before = largest_first.cumsum(axis=1) - largest_first
        flipped = xp.minimum(xp.maximum(allowed - before, 0), largest_first)
        return (flipped * np.linspace(2, 0, steps, dtype=np.float32)).sum(axis=1)

    lost = arrays.branch(allowed > 0, losses, lambda: 0 * energies)
    return xp.where(energies > 0, 1 - 2 * lost / xp.maximum(energies, 1e-9), 0)
