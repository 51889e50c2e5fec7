"""Matching a query against the sketch of one block.

`match` sketches the query, multiplies the two sketches into bins (the aliased correlation), and has
a decoder find the peaks. `score_at` reads the same bins at positions that the caller already knows.
A position's score estimates `<window, y> / <y, y>`, so an exact copy of the query `y` scores 1.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmatch import checks
from jaxmatch.backend.entry_points import entry_point
from jaxmatch.backend.magnitude import squared
from jaxmatch.backend.meshes import on_any_mesh
from jaxmatch.core import budget, coherent_decoder, paper_decoder
from jaxmatch.core.bins import Bins, bins_of_query, combine, make_bins, stage_estimates
from jaxmatch.core.plan import Plan, flat_plan
from jaxmatch.core.query import checked_query, sketch_query
from jaxmatch.core.results import Matches, Status
from jaxmatch.core.sketch import Sketch, stream_of
from jaxmatch.core.thresholds import Target, allow_for_capture
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.spelling import suggestion

_MIN_CAPTURED = 0.5
"""The `QuerySketch.captured` share at or below which the paper's decoder reports NOISY. Its
thresholds are fixed, so it cannot allow for a query whose power the sketch mostly misses."""


@entry_point()
@functools.partial(jax.jit, static_argnames=("max_matches", "decoder"))
def match(
    plan: Plan, s: Sketch, y: ArrayLike, max_matches: int = 64, decoder: str = "coherent"
) -> Matches:
    """Find the positions where the query occurs in a sketched block.

    Args:
        plan: The plan that made `s`.
        s: The block's sketch.
        y: The query, real or complex `(m,)` or `(m, plan.channels)`. Zeros are wildcards.
        max_matches: The length of the result's arrays. Static.
        decoder: "coherent", or "paper" for the paper's Algorithms 1 and 2. Static.

    Returns:
        Matches, and a status that says whether they are all. The scores are differentiable in `s`
        and `y`, with the positions held fixed.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> x = np.random.default_rng(0).choice([-1.0, 1.0], 10**6)
        >>> plan = jm.make_plan(10**6, 50_000)
        >>> m = jm.match(plan, jm.sketch(plan, x), x[123_456:173_456])
        >>> m.positions[m.valid].tolist(), jm.Status(int(m.status)).name
        ([123456], 'OK')
    """
    max_matches = checks.whole_number("max_matches", max_matches, 1)
    y = checked_query(plan, s, y)
    return on_any_mesh(functools.partial(_match, plan, max_matches, decoder), s, y)


def _match(plan: Plan, max_matches: int, decoder: str, s: Sketch, y: jax.Array) -> Matches:
    """Compute `match` for arguments that have been checked."""
    channels = plan.channels
    plan = flat_plan(plan)
    y = stream_of(y)
    query = sketch_query(plan, y)
    bins = make_bins(plan, s, query.multipliers, channels)
    # A while loop has no reverse gradient, so the scores take theirs from the bins afterwards.
    fixed_bins, captured = lax.stop_gradient((bins, query.captured))
    if decoder == "coherent":
        floor = jnp.asarray(plan.min_score, bins.real_dtype)
        sigmas = budget.false_sigmas(plan.miss_rate) - budget.NOISE_TOLERANCE
        target = Target(
            floor=floor,
            reach=floor,
            false_sigmas=sigmas,
            first=0,
            last=plan.length - y.size,
            either_sign=False,
        )
        target = allow_for_capture(target, captured)
        found = coherent_decoder.decode(fixed_bins, target, max_matches, lead=y.size)
    elif decoder == "paper":
        if channels > 1:
            raise InputError('decoder="paper" is for one channel')
        found = paper_decoder.decode(fixed_bins, max_matches, y.size)
        status = jnp.where(captured > _MIN_CAPTURED, found.status, int(Status.NOISY))
        found = found._replace(status=status)
    else:
        advice = suggestion(decoder, ["coherent", "paper"])
        raise InputError(f'decoder must be "coherent" or "paper", not {decoder!r}{advice}')
    scores = jnp.where(found.valid, read_scores(bins, found.positions), 0)
    return found._replace(positions=found.positions // channels, scores=scores)


def check_known_positions(
    plan: Plan, s: Sketch, y: ArrayLike, positions: ArrayLike | None = None
) -> None:
    """Raise if a position that is not traced lies beyond the block.

    It takes all of `score_at`'s arguments, since it is called with them before tracing.
    """
    largest = max((int(part.max()) for part in known_integers(positions)), default=0)
    if isinstance(plan, Plan) and largest >= plan.length:
        unit = "rows" if plan.channels > 1 else "samples"
        raise InputError(
            f"position {largest:,} is beyond the block, which has {plan.length:,} {unit}: count "
            "positions from the start of the block that was sketched"
        )


def known_integers(positions: ArrayLike | None) -> list[np.ndarray]:
    """Return the non-empty integer arrays in `positions` whose values this process can read."""
    known = [
        np.asarray(jax.device_get(part))
        for part in jax.tree.leaves(positions)
        if not isinstance(part, jax.core.Tracer) and getattr(part, "is_fully_addressable", True)
    ]
    return [part for part in known if part.dtype.kind in "iu" and part.size]


@entry_point(check_known_positions)
@jax.jit
def score_at(plan: Plan, s: Sketch, y: ArrayLike, positions: ArrayLike) -> jax.Array:
    """Estimate `<window, y> / <y, y>` at given positions, differentiably in `s` and `y`.

    Args:
        plan: The plan that made `s`.
        s: The block's sketch.
        y: The query, real or complex `(m,)` or `(m, plan.channels)`.
        positions: Integers of any shape. One beyond the block is an error, or if it is traced, its
            score is NaN.

    Returns:
        Real scores shaped like `positions`; for complex data, their magnitudes.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> x = np.random.default_rng(0).choice([-1.0, 1.0], 10**6)
        >>> plan = jm.make_plan(10**6, 50_000)
        >>> scores = jm.score_at(plan, jm.sketch(plan, x), x[700:50_700], np.array([700, 9000]))
        >>> (scores > 0.5).tolist()
        [True, False]
    """
    y = checked_query(plan, s, y)
    return on_any_mesh(functools.partial(_score_at, plan), s, y, checked_positions(plan, positions))


def _score_at(plan: Plan, s: Sketch, y: jax.Array, positions: jax.Array) -> jax.Array:
    scores = read_scores(bins_of_query(plan, s, y), positions * plan.channels)
    return jnp.where(positions < plan.length, scores, jnp.nan)


def checked_positions(plan: Plan, positions: ArrayLike) -> jax.Array:
    """Return `positions` as int32, with any that lie beyond the block set to its length."""
    positions = jnp.asarray(positions)
    if not jnp.issubdtype(positions.dtype, jnp.integer):
        raise InputTypeError(f"positions must be integers, not {positions.dtype}")
    # A larger value could wrap round into the block, here or when multiplied by the channels.
    limit = min(plan.length, jnp.iinfo(positions.dtype).max)
    return jnp.minimum(positions, limit).astype(jnp.int32)


def read_scores(bins: Bins, positions: jax.Array) -> jax.Array:
    """Return the scores at int32 stream positions of any shape, or if complex, their magnitudes."""
    estimates = stage_estimates(bins, positions.ravel() // bins.unit)
    scores = combine(bins, estimates).reshape(positions.shape)
    if not bins.is_complex:
        return scores
    power = squared(scores)
    # The inner `where` keeps the gradient finite at zero.
    return jnp.where(power == 0, 0, jnp.sqrt(jnp.where(power == 0, 1, power)))
