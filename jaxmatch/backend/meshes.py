"""Control flow that also works inside `jax.shard_map`, and on a mesh with explicit axes.

Under `shard_map`, an array's type says which mesh axes it *varies* over, meaning that its value may
differ between the devices along them. A loop's state must keep its type, and the branches of a
`switch` must agree in theirs. But a constant varies over no axis, so a state that starts as zeros
would change type at the first step. So a public function first casts all its arguments to vary
alike, with `on_any_mesh`, and the loops here do the same to their states.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

State = TypeVar("State")


def on_any_mesh(function: Callable[..., State], *arguments: Any) -> State:
    """Return `function(*arguments)`, for pytrees of arrays that may be sharded in any way.

    On explicit axes, every gather and reshape would have to state its result's sharding. So the
    compiler is left to choose those. The results are replicated, except along an axis that `vmap`
    maps.
    """
    arguments = _varying(arguments, _axes_of(arguments))
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(function, axes=mesh.explicit_axes)
        return automatic(*arguments, out_sharding=PartitionSpec())


def while_loop(
    is_unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """Run `lax.while_loop`, with all of the state cast to vary over the same mesh axes.

    The axes are read from the first state, so some part of it must derive from the arguments that
    `on_any_mesh` was given.
    """
    axes = _axes_of(state)
    return lax.while_loop(is_unfinished, lambda s: _varying(step(s), axes), _varying(state, axes))


def fori_loop(count: Any, step: Callable[[Any, State], State], state: State) -> State:
    """Run `lax.fori_loop` from 0 with an int32 counter, casting the state as `while_loop` does.

    `count` or some part of the first state must derive from the arguments of `on_any_mesh`.
    """
    axes = _axes_of((count, state))
    count = np.int32(count) if isinstance(count, int) else count
    return lax.fori_loop(
        np.int32(0), count, lambda n, s: _varying(step(n, s), axes), _varying(state, axes)
    )


def switch(number: jax.Array, branches: Sequence[Callable[[], State]]) -> State:
    """Run `lax.switch`, with each branch's result cast to vary over the mesh axes of `number`.

    `number` must derive from the arguments of `on_any_mesh`. So must every array that a branch
    closes over, if the switch may be vmapped inside `shard_map`.
    """

    def run(branch: Callable[[], State]) -> State:
        return _varying(branch(), _axes_of(number))

    return lax.switch(number, [functools.partial(run, branch) for branch in branches])


def _axes_of(tree: Any) -> frozenset[Any]:
    """Return the mesh axes that any leaf of the tree varies over."""
    return frozenset().union(*(jax.typeof(leaf).mat.varying for leaf in jax.tree.leaves(tree)))


def _varying(tree: State, axes: frozenset[Any]) -> State:
    """Return the tree with every leaf cast to vary over at least these mesh axes."""

    def cast(leaf: Any) -> Any:
        missing = axes - _axes_of(leaf)
        return lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree
