"""A gradient for what a `while_loop` has computed, which has none in reverse mode."""

import jax


@jax.custom_jvp
def with_tangent_of(twin: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, with the derivatives of `twin`, which computes the same in a differentiable way.

    Where no derivative is taken, `jit` drops the twin. It is an argument, and not computed in the
    rule, since `vmap` of a rule that holds a `cond` cannot be transposed.
    """
    return value


@with_tangent_of.defjvp
def _tangent(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return with_tangent_of(*primals), tangents[0]
