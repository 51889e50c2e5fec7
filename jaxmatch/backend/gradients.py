"""Giving a gradient to the result of a `while_loop`, which has none in reverse mode."""

import jax


@jax.custom_jvp
def with_tangent_of(twin: jax.Array, value: jax.Array) -> jax.Array:
    """Return `value`, with the derivatives of `twin`: the same quantity, computed differentiably.

    Where no derivative is taken, `jit` drops the computation of `twin`. It is an argument, and is
    not computed in the JVP rule, since `vmap` of a rule that holds a `cond` cannot be transposed.
    """
    return value


@with_tangent_of.defjvp
def _tangent(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Return the value, and the tangent of `twin` in place of its own."""
    return with_tangent_of(*primals), tangents[0]
