"""What lets the pure functions run inside `jax.shard_map`, and on a mesh with explicit axes.

Under `shard_map`, an array's type says which mesh axes it varies over. A loop's state must keep its
type, and so must the branches of a `switch` agree, but a constant varies over none. So a public
function first makes all its arguments vary alike, and the loops here do the same to their states.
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
    """`function(*arguments)`, for pytrees of arrays that may be sharded in any way.

    On explicit axes, every gather and reshape would have to state its result's sharding. So the
    compiler chooses those, and the results are replicated, but for an axis that `vmap` maps.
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
    """`lax.while_loop`. Some part of the first state must come from the arguments."""
    axes = _axes_of(state)
    return lax.while_loop(is_unfinished, lambda s: _varying(step(s), axes), _varying(state, axes))


def fori_loop(count: Any, step: Callable[[Any, State], State], state: State) -> State:
    """`lax.fori_loop` from 0 in int32, with the same condition."""
    axes = _axes_of((count, state))
    count = np.int32(count) if isinstance(count, int) else count
    return lax.fori_loop(
        np.int32(0), count, lambda n, s: _varying(step(n, s), axes), _varying(state, axes)
    )


def switch(number: jax.Array, branches: Sequence[Callable[[], State]]) -> State:
    """`lax.switch`. `number` must come from the arguments.

    So must every array that a branch closes over, if it may be vmapped inside `shard_map`.
    """

    def run(branch: Callable[[], State]) -> State:
        return _varying(branch(), _axes_of(number))

    return lax.switch(number, [functools.partial(run, branch) for branch in branches])


def _axes_of(tree: Any) -> frozenset[Any]:
    """The mesh axes that any leaf varies over."""
    return frozenset().union(*(jax.typeof(leaf).mat.varying for leaf in jax.tree.leaves(tree)))


def _varying(tree: State, axes: frozenset[Any]) -> State:
    def cast(leaf: Any) -> Any:
        missing = axes - _axes_of(leaf)
        return lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree
