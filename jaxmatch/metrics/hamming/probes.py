"""Probes for a query of symbols, each with a floor that holds wherever the mismatches lie.

The query is a stream of signs, with 0 at wildcards. Its *template* is what is correlated with the
data, scaled so that an exact copy has a *height* of 1. The *floor* is the lowest height of a match.
A mismatch at worst flips one sign, so with k mismatches allowed,

    floor = 1 - 2 * (sum of the template's k largest magnitudes) / (the template's energy)

Text and genomes drift: a stretch of spaces hashes to a stretch of one sign, which correlates with
every other such stretch. So the template is the signs less the mean of each short *chunk*. That
removes this noise, but makes some positions weigh more than others, which lowers the floor. The
chunk length is chosen for each query to give the highest *strength*, which is the floor over the
noise, scaled to be the score of a match in white data that would be as easy to find.

These functions take JAX or NumPy arrays.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array, dot
from jaxmatch.data.sources import cut_into_pieces, piece_edges
from jaxmatch.metrics.hamming.alphabets import Alphabet
from jaxmatch.metrics.prepared import Probe

_MAX_CHUNK_OCTAVES = 10
"""The longest chunk has 2^10 symbols. Centring it takes only a thousandth of a white query's
energy, so a longer one would gain nothing."""

_MIN_CHUNK_OCTAVES = 2
"""The shortest chunk has 2^2 symbols. Centring it takes a quarter of a white query's energy, and
centring pairs would take half."""

_MAX_WHITE_NOISE_RATIO = 1.05
"""A query's noise over that of a white one, up to which only the longest chunk is tried. It saves
rating chunks that have almost no noise to remove."""

_MAGNITUDE_STEPS = 2**_MAX_CHUNK_OCTAVES
"""A template's magnitudes are rounded up to multiples of 1 over this, so that a histogram finds the
largest with no sort. That is exact for a whole chunk with no wildcard, and otherwise only lowers
the floor."""


class SymbolProbing(NamedTuple):
    """The static arguments of `symbol_probes`: what gives the signs, and how many pieces to cut."""

    alphabet: Alphabet
    pieces: int


class _Chunks(NamedTuple):
    """A query's signs, cut into chunks of one length.

    Attributes:
        means: float32 `(chunks,)`: the mean of each chunk's signs that are not zero.
        counts: float32 `(chunks,)`: how many such signs each has.
        energy: The energy that is left of the query once the means are subtracted.
        noise: The variance of its inner product with unrelated data of the query's own spectrum.
    """

    means: Array
    counts: Array
    energy: Array
    noise: Array


class _CentredSigns(NamedTuple):
    """One piece's float32 `(m,)` template, floor and strength; or with a leading axis, all."""

    template: Array
    floor: Array
    strength: Array


def symbol_probes(
    how: SymbolProbing, symbols: Array, cares: Array, length: Array, allowed: Array
) -> Probe:
    """Return the probes for the first `length` of `(m,)` symbols, of which `allowed` may be wrong.

    `cares` is bool `(m,)`, and false at wildcards and padding. A long query is cut into pieces, and
    each is given a quota of the allowed mismatches. A match cannot exceed the quota in all of them,
    so it is found in one. Weak pieces get no quota, and are not sought.
    """
    xp = arrays.namespace(symbols)
    streams = cut_into_pieces(how.alphabet.signs(symbols) * cares, length, how.pieces)
    edges = piece_edges(length, how.pieces)
    allowed = allowed.astype(np.float32)
    lengths = xp.diff(edges)
    is_sought = xp.ones(1, bool)

    def centre_pieces(quotas: Array) -> _CentredSigns:
        return arrays.in_turn(_centre, streams, lengths, quotas)

    if how.pieces == 1:
        pieces = centre_pieces(allowed[None])
    else:
        if_exact = centre_pieces(arrays.zeros(allowed, how.pieces, np.float32))
        # A piece is sought if its squared strength is within a factor of 3 of the best. The best
        # `allowed + 1` pieces are enough, since a match is exact in one of them.
        merits = if_exact.strength**2
        ranks = xp.argsort(xp.argsort(-merits, stable=True))
        is_sought = (ranks <= allowed) & (merits >= merits.max() / 3)
        weights = xp.where(is_sought, merits + 1e-9, 0)
        # Rounding down is safe: to exceed every quota, a match needs one more error in each piece.
        quotas = xp.floor(allowed * weights / weights.sum() * (1 + 1e-5))
        pieces = arrays.branch(quotas.any(), lambda: centre_pieces(quotas), lambda: if_exact)
    templates = pieces.template
    return Probe(
        offset=edges[:-1],
        length=lengths,
        template=templates,
        exact=arrays.vmap(templates, lambda one: dot(one, one) > 0, templates).astype(np.float32),
        floor=pieces.floor,
        reach=pieces.floor,
        is_sought=is_sought,
        required=is_sought,
        radius=xp.zeros_like(lengths),
    )


def strength(stream: np.ndarray, allowed: int) -> float:
    """Return the strength of a query of int8 `(m,)` signs, if `allowed` of them may be wrong."""
    return float(_centre(stream, np.int32(len(stream)), np.float32(allowed)).strength)


def _centre(stream: Array, length: Array, allowed: Array) -> _CentredSigns:
    """Subtract chunk means from int8 `(m,)` signs, at the chunk length that gives most strength.

    The signs past `length` are zeros, and a match may have `allowed` mismatches.
    """
    xp = arrays.namespace(stream)
    length = length.astype(np.float32)
    signs = arrays.padded(stream, 0, -len(stream) % 2**_MAX_CHUNK_OCTAVES).astype(np.float32)
    cares = xp.abs(signs)
    options = _chunkings(signs, cares, length)

    def best_of(tried: list[_Chunks]) -> tuple[Array, Array, Array]:
        """Return the index, floor and strength of the strongest of these options."""
        floors = _floors(tried, allowed)
        energies = xp.stack([option.energy for option in tried])
        noises = xp.stack([option.noise for option in tried])
        # The rest of the block may be as noisy as white data, however quiet this query is.
        strengths = (
            floors * energies / xp.sqrt(xp.maximum(xp.maximum(noises, energies), 1) * length)
        )
        best = xp.argmax(strengths)
        return best, floors[best], strengths[best]

    def template(means: Array) -> Array:
        return (signs.reshape(len(means), -1) - means[:, None]).ravel() * cares

    # A white query's noise is energy**2 / length.
    is_white = options[0].noise * length <= _MAX_WHITE_NOISE_RATIO * options[0].energy ** 2
    best, floor, best_strength = arrays.branch(
        is_white, lambda: best_of(options[:1]), lambda: best_of(options)
    )
    values = arrays.switch(best, [functools.partial(template, option.means) for option in options])
    return _CentredSigns(values[: len(stream)], floor, best_strength)


def _chunkings(signs: Array, cares: Array, length: Array) -> list[_Chunks]:
    """Return the query in chunks of each length, longest first.

    `signs` is float32, and `cares` holds their magnitudes. Summing neighbours again and again is a
    Haar transform, which gives the energy in each octave of the spectrum, highest first. Centring
    chunks of 2^k keeps the top k octaves. An octave adds to the noise its energy times the data's
    power there, which is taken to be the query's own.
    """
    xp = arrays.namespace(signs)
    total_energy = dot(cares, cares)
    sums, counts = signs, cares
    energy = noise = 0.0
    options = []
    for octave in range(1, _MAX_CHUNK_OCTAVES + 1):
        sums = sums[::2] + sums[1::2]
        counts = counts[::2] + counts[1::2]
        in_octave = total_energy - energy - dot(sums, sums) / 2**octave
        energy = energy + in_octave
        noise = noise + in_octave**2 * 2**octave / length
        if octave >= _MIN_CHUNK_OCTAVES:
            means = sums / xp.maximum(counts, 1)
            options.append(_Chunks(means, counts, xp.maximum(energy, 0), noise))
    return options[::-1]


def _floors(options: list[_Chunks], allowed: Array) -> Array:
    """Return each option's floor, `(options,)`: the height left if `allowed` signs are flipped.

    The worst signs to flip are those where the template is largest.
    """
    xp = arrays.namespace(options[0].means)
    levels = 2 * _MAGNITUDE_STEPS + 1  # The magnitudes run from 0 to 2.
    energies = xp.stack([dot(option.counts, 1 - option.means**2) for option in options])

    def sums_of_largest() -> Array:
        """Return the sum of each template's `allowed` largest magnitudes, from their histogram."""
        means = xp.concatenate([option.means for option in options])
        counts = xp.concatenate([option.counts for option in options])
        # The options' histograms lie end to end, so that all are counted at once.
        chunks_per_option = [len(option.means) for option in options]
        offsets = np.repeat(np.arange(len(options), dtype="i4") * levels, chunks_per_option)
        # In a chunk of mean m, a fraction (1 + m) / 2 of the signs are plus, and the template is
        # 1 - m there. At the minus signs it is -(1 + m).
        histograms = sum(
            arrays.sums_by(
                offsets + xp.ceil((1 - sign * means) * _MAGNITUDE_STEPS).astype(np.int32),
                counts * (1 + sign * means) / 2,
                len(options) * levels,
            )
            for sign in (1, -1)
        )
        largest_first = xp.reshape(histograms, (len(options), levels))[:, ::-1]
        larger = largest_first.cumsum(axis=1) - largest_first
        flipped = xp.minimum(xp.maximum(allowed - larger, 0), largest_first)
        return (flipped * np.linspace(2, 0, levels, dtype=np.float32)).sum(axis=1)

    lost = arrays.branch(allowed > 0, sums_of_largest, lambda: 0 * energies)
    return xp.where(energies > 0, 1 - 2 * lost / xp.maximum(energies, 1e-9), 0)
