"""What a decoder returns: the matches, and a status that says whether they are all there are."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp


class Status(enum.IntEnum):
    """Whether the matches are all that there are, and if not, why.

    Attributes:
        OK: Every match that the plan was sized for is listed, up to the plan's miss rate.
        NOISY: The noise is above plan: the query is short or periodic, or the data is louder than
            the query or not white. Whiten both, or plan a larger sketch; after `locate`, use
            `correlate`.
        CROWDED: Bins remain above the noise that no position explains. Plan a larger sketch.
        OVERFLOW: There are more matches than `max_matches`. Raise it.

    Example:
        >>> import jaxmatch as jm
        >>> jm.Status(1).name
        'NOISY'
    """

    OK = 0
    NOISY = 1
    CROWDED = 2
    OVERFLOW = 3


class Matches(NamedTuple):
    """Matches by rising position, then padding. Made by `match` and by `locate`.

    Attributes:
        positions: int32 `(max_matches,)`; -1 in the padding.
        scores: float `(max_matches,)`, 0 in the padding. From `match`, estimates of
            `<window, y> / <y, y>`, or of its magnitude for complex data. From `locate`, exact.
        valid: bool `(max_matches,)`; false in the padding.
        status: An int32 scalar that compares with `Status`.

    Example:
        >>> import jaxmatch as jm
        >>> jm.Matches._fields
        ('positions', 'scores', 'valid', 'status')
    """

    positions: jax.Array
    scores: jax.Array
    valid: jax.Array
    status: jax.Array


jax.export.register_namedtuple_serialization(Matches, serialized_name="jaxmatch.Matches")


def capacity_for(max_matches: int) -> int:
    """Return how many peaks a decoder needs room for.

    It is more than `max_matches`, since some peaks turn out to be spurious or out of range.
    """
    return 2 * max_matches + 16


def first_status(noisy: jax.Array, overflow: jax.Array, crowded: jax.Array) -> jax.Array:
    """Return the int32 `Status` of the first of these bool scalars that is true, or else OK.

    The order puts the root cause first.
    """
    status = jnp.where(crowded, jnp.int32(Status.CROWDED), jnp.int32(Status.OK))
    status = jnp.where(overflow, jnp.int32(Status.OVERFLOW), status)
    return jnp.where(noisy, jnp.int32(Status.NOISY), status)


def strongest(
    positions: jax.Array, scores: jax.Array, accepted: jax.Array, status: jax.Array, count: int
) -> Matches:
    """Return the `count` accepted peaks of largest magnitude, as `Matches` by rising position.

    `positions`, `scores` and the bool `accepted` are all `(n,)`.
    """
    best = jax.lax.top_k(jnp.where(accepted, jnp.abs(scores), -1), count)[1]
    keys = jnp.where(accepted[best], positions[best], jnp.iinfo(jnp.int32).max)
    order = jax.lax.sort_key_val(keys, best, is_stable=False)[1]
    valid = accepted[order]
    return Matches(
        jnp.where(valid, positions[order], -1), jnp.where(valid, scores[order], 0), valid, status
    )
