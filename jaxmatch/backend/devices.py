"""Where blocks are worked on: on the default device, or across a mesh under `jax.shard_map`.

Each device takes a contiguous share of a segment's blocks, so a host reads and holds only its own
devices' shares. The programs have no collectives; hosts exchange only their results.
"""

import functools
import json
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmatch import forks, threads
from jaxmatch.backend import platforms
from jaxmatch.backend.runner import NUMPY, Runner, compiler_options
from jaxmatch.errors import InputError, InputTypeError

_AXIS = "blocks"

_SENT_FROM_SECONDS = 0.1
"""Work on the host's arrays from which an accelerator should repay sending them, and compiling."""

Round = tuple[Any, tuple[Any, ...]]
"""A list with an array for each local device, or a tree of placed arrays; and shared arguments."""


def on_host(result: Any) -> Any:
    """A tree of arrays, fetched whole."""
    return jax.tree.map(np.asarray, result)


class Devices:
    """The devices of a mesh of any shape, in a row and grouped by host; or the default device."""

    def __init__(self, mesh: Mesh | None) -> None:
        if mesh is not None and not isinstance(mesh, Mesh):
            raise InputTypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
        self.given_mesh = mesh
        self._mesh, self._count, self._local, self.hosts = None, 1, [0], 1
        if mesh is not None:
            ordered = sorted(mesh.devices.flat, key=lambda device: device.process_index)
            owners = [device.process_index for device in ordered]
            self._mesh, self._count = Mesh(np.array(ordered), (_AXIS,)), len(ordered)
            self._local = [i for i, owner in enumerate(owners) if owner == jax.process_index()]
            self.hosts = len(set(owners))
            if not self._local or self.hosts not in (1, jax.process_count()):
                raise InputError("the mesh must hold devices of this process alone, or of them all")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Devices) and self._mesh == other._mesh

    def __hash__(self) -> int:
        return hash(self._mesh)

    @property
    def is_sharded(self) -> bool:
        return self._mesh is not None

    @property
    def device(self) -> Any:
        """The first of this process's devices."""
        if self._mesh is not None:
            return self._mesh.devices[self._local[0]]
        return platforms.default_device()

    @property
    def platform(self) -> platforms.Platform:
        """The sizes of work that suit them."""
        return platforms.current(self.device)

    @property
    def home(self) -> Hashable:
        """Where arrays are placed: a key that is equal wherever placed arrays can be reused."""
        return self.device if self._mesh is None else self._mesh

    @property
    def launches_at_once(self) -> int:
        """How many of `run`'s rounds are under way together."""
        return 1 if self.is_sharded else threads.worker_count()

    def runner(self, has_device_data: bool, seconds: float) -> Runner:
        """Where to do work that would take NumPy about this long.

        The host's arrays go to an accelerator only for a long job, and never to XLA on a CPU.
        """
        if not has_device_data and seconds < _SENT_FROM_SECONDS:
            return NUMPY
        platform = self.platform
        is_small = (
            seconds < platform.numpy_seconds if has_device_data else platform == platforms.CPU
        )
        return NUMPY if is_small else Runner(self.device, platform)

    def shares(self, blocks: int) -> list[range]:
        """The blocks of each of this process's devices. Later devices may get fewer, or none."""
        size = self.longest_share(blocks)
        return [range(min(i * size, blocks), min((i + 1) * size, blocks)) for i in self._local]

    def longest_share(self, blocks: int) -> int:
        return -(-blocks // self._count)

    def held(self, blocks: int) -> range:
        """The blocks of all of this process's devices."""
        shares = self.shares(blocks)
        return range(shares[0].start, shares[-1].stop)

    def program(
        self, function: Callable[..., Any], static: Hashable, quick_compile: bool = False
    ) -> Any:
        """`function(static, array, *shared)`, compiled for these devices.

        `quick_compile` suits a program of many small operations, which runs no slower for it.
        """
        forks.check_jax_can_run()
        return _program(
            function, static, self._mesh, quick_compile and self.device.platform == "cpu"
        )

    def run(
        self,
        function: Callable[..., Any],
        static: Hashable,
        rounds: Iterable[Round],
        quick_compile: bool = False,
        fetch: Callable[[Any], Any] = on_host,
        spread: Callable[..., Iterator[Any]] = threads.map_ahead,
    ) -> Iterator[list[Any]]:
        """For each round, in order, each device's `function(static, array, *shared)` on the host.

        `rounds` is consumed in the calling thread, a few rounds ahead of the results. `fetch`
        brings one device's result to the host. On one device, `spread` shares out the rounds.
        """
        program = self.program(function, static, quick_compile)
        if self._mesh is not None:
            # One launch keeps every device busy, and all hosts must launch in the same order.
            return threads.map_ahead(
                functools.partial(self._run_sharded, program, fetch), rounds, 1
            )

        def work(job: Round) -> list[Any]:
            return [fetch(program(self._placed(job[0]), *job[1]))]

        # These programs are too fine-grained for XLA to spread over cores; threads do it instead.
        return spread(self.on_this_device(work), rounds, self.launches_at_once)

    def place(self, arrays: list[np.ndarray]) -> jax.Array:
        """Send each of this process's devices its own array. Under a mesh they are stacked."""
        forks.check_jax_can_run()
        if self._mesh is None:
            return jax.device_put(arrays[0])
        of_device = dict(zip(self._local, arrays, strict=True))
        return jax.make_array_from_callback(
            (self._count, *arrays[0].shape),
            NamedSharding(self._mesh, PartitionSpec(_AXIS)),
            lambda index: of_device[index[0].start or 0][None],  # type: ignore[index]
        )

    def share(self, arguments: Any) -> Any:
        """A tree of arrays, copied to every device unless it is already there."""
        forks.check_jax_can_run()
        if self._mesh is None:
            return jax.device_put(arguments)
        everywhere = NamedSharding(self._mesh, PartitionSpec())

        def replicate(leaf: Any) -> jax.Array:
            if getattr(leaf, "sharding", None) == everywhere:
                return leaf
            value = np.asarray(leaf)
            return jax.make_array_from_callback(value.shape, everywhere, lambda _: value)

        return jax.tree.map(replicate, arguments)

    def on_this_device(self, work: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap `work` to use this thread's default device, which JAX keeps for each thread."""
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def wrapped(*arguments: Any) -> Any:
            with jax.default_device(device):
                return work(*arguments)

        return wrapped

    def _placed(self, arrays: Any) -> Any:
        return self.place(arrays) if isinstance(arrays, list) else arrays

    def gather(self, value: Any) -> list[Any]:
        """Every host's JSON-like `value`, in order. All hosts must call this together."""
        if self.hosts == 1:
            return [value]
        forks.check_jax_can_run()
        message = np.frombuffer(json.dumps(value).encode(), np.uint8)
        sizes = multihost_utils.process_allgather(np.array(message.size, np.int32))
        padded = np.pad(message, (0, (1 << int(sizes.max()).bit_length()) - message.size))
        messages = multihost_utils.process_allgather(padded)
        return [
            json.loads(text[:size].tobytes()) for text, size in zip(messages, sizes, strict=True)
        ]

    def _run_sharded(self, program: Any, fetch: Callable[[Any], Any], job: Round) -> list[Any]:
        results = program(self._placed(job[0]), self.share(job[1]))

        def of_device(device: int, leaf: jax.Array) -> np.ndarray:
            shards = {shard.index[0].start or 0: shard for shard in leaf.addressable_shards}
            return np.asarray(shards[device].data)[0]

        return [
            fetch(jax.tree.map(functools.partial(of_device, device), results))
            for device in self._local
        ]


@functools.lru_cache(maxsize=128)
def _program(
    function: Callable[..., Any], static: Hashable, mesh: Mesh | None, is_quick: bool
) -> Any:
    jit = functools.partial(
        jax.jit, compiler_options=compiler_options("cpu", True) if is_quick else None
    )
    if mesh is None:
        return jit(functools.partial(function, static))

    def on_device(array: jax.Array, shared: tuple[Any, ...]) -> Any:
        return jax.tree.map(
            lambda leaf: leaf[None], function(static, jax.tree.map(lambda a: a[0], array), *shared)
        )

    split, whole = PartitionSpec(_AXIS), PartitionSpec()
    return jit(
        jax.shard_map(
            on_device, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
        )
    )
