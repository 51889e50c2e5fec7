"""Running a program over blocks: on the default device, or across a mesh under `jax.shard_map`.

A segment's data is cut into blocks that can be worked on independently. Each device takes a
contiguous *share* of the blocks, so a host (one JAX process) reads and holds only the shares of its
own, *local*, devices. A *round* is one launch of a program, with one input for each local device.
The programs have no collectives; hosts exchange only their results.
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

_MIN_SECONDS_TO_SEND = 0.1
"""Seconds of NumPy work on host arrays from which an accelerator should repay the cost of sending
them and of compiling."""

Round = tuple[Any, tuple[Any, ...]]
"""One launch's `(inputs, shared arguments)`. The inputs are a list with a NumPy array for each
local device, or a tree of arrays that `Devices.place` has already placed."""


def on_host(result: Any) -> Any:
    """Return a tree of arrays with every leaf fetched into NumPy."""
    return jax.tree.map(np.asarray, result)


class Devices:
    """The devices that share an index's work: those of a mesh, or else JAX's default device.

    A mesh of any shape is flattened to one axis, on which each host's devices are neighbours.

    Attributes:
        given_mesh: The mesh as the caller gave it, or None.
        hosts: How many processes own the devices.
    """

    def __init__(self, mesh: Mesh | None) -> None:
        if mesh is not None and not isinstance(mesh, Mesh):
            raise InputTypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
        self.given_mesh = mesh
        self._mesh: Mesh | None = None
        self._count = self.hosts = 1
        self._local = [0]  # The places of this process's devices along the mesh.
        if mesh is not None:
            ordered = sorted(mesh.devices.flat, key=lambda device: device.process_index)
            owners = [device.process_index for device in ordered]
            self._mesh = Mesh(np.array(ordered), (_AXIS,))
            self._count = len(ordered)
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
        """Whether there is a mesh, even if it has only one device."""
        return self._mesh is not None

    @property
    def device(self) -> Any:
        """The first of this process's devices."""
        if self._mesh is not None:
            return self._mesh.devices[self._local[0]]
        return platforms.default_device()

    @property
    def platform(self) -> platforms.Platform:
        """The sizes of work that suit these devices."""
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
        """Return the runner for work that would take NumPy about `seconds`.

        Data that is already on a device stays there, unless NumPy would finish very soon. The
        host's arrays go to an accelerator only for a long job, and never to XLA on a CPU.
        """
        if not has_device_data and seconds < _MIN_SECONDS_TO_SEND:
            return NUMPY
        platform = self.platform
        if has_device_data:
            prefers_numpy = seconds < platform.numpy_seconds
        else:
            prefers_numpy = platform == platforms.CPU
        return NUMPY if prefers_numpy else Runner(self.device, platform)

    def shares(self, blocks: int) -> list[range]:
        """Return each local device's range of so many blocks. Later ones may get fewer, or none."""
        size = self.longest_share(blocks)
        return [range(min(i * size, blocks), min((i + 1) * size, blocks)) for i in self._local]

    def longest_share(self, blocks: int) -> int:
        """Return the most blocks that any device gets, on any host."""
        return -(-blocks // self._count)

    def held(self, blocks: int) -> range:
        """Return the range of blocks that the local devices hold between them."""
        shares = self.shares(blocks)
        return range(shares[0].start, shares[-1].stop)

    def program(
        self, function: Callable[..., Any], static: Hashable, quick_compile: bool = False
    ) -> Any:
        """Return `function(static, array, *shared)`, jitted for these devices and this `static`.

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
        """Yield, for each round in order, a list of the local devices' results on the host.

        Args:
            function: Each device computes `function(static, its input, *shared)`.
            static: The function's static argument.
            rounds: Consumed in the calling thread, a few rounds ahead of the results.
            quick_compile: See `program`.
            fetch: Brings one device's result to the host.
            spread: Shares the rounds among threads, as `threads.map_ahead`. Unused on a mesh.
        """
        program = self.program(function, static, quick_compile)
        if self._mesh is not None:
            # One launch keeps every device busy, and all hosts must launch in the same order.
            return threads.map_ahead(
                functools.partial(self._run_sharded, program, fetch), rounds, 1
            )

        def work(job: Round) -> list[Any]:
            inputs, shared = job
            return [fetch(program(self._placed(inputs), *shared))]

        # These programs are too fine-grained for XLA to spread over cores; threads do it instead.
        return spread(self.on_this_device(work), rounds, self.launches_at_once)

    def place(self, arrays: list[np.ndarray]) -> jax.Array:
        """Send each local device its own array, and return them as one JAX array.

        Under a mesh it has a new first axis, over all the devices. Otherwise it is `arrays[0]`.
        """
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
        """Return a tree of arrays replicated on every device, copying those that are not yet."""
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
        """Wrap `work` so that, on any thread, it uses the calling thread's default device.

        JAX keeps a default device for each thread, so a worker would not inherit the caller's.
        """
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def wrapped(*arguments: Any) -> Any:
            with jax.default_device(device):
                return work(*arguments)

        return wrapped

    def _placed(self, arrays: Any) -> Any:
        """Return a round's inputs on their devices, sending them if they are still a list."""
        return self.place(arrays) if isinstance(arrays, list) else arrays

    def gather(self, value: Any) -> list[Any]:
        """Return a list of every host's `value`, in order. All hosts must call this together.

        Between hosts the values travel as JSON, so a tuple may come back as a list.
        """
        if self.hosts == 1:
            return [value]
        forks.check_jax_can_run()
        message = np.frombuffer(json.dumps(value).encode(), np.uint8)
        sizes = multihost_utils.process_allgather(np.array(message.size, np.int32))
        # All hosts must send one length. A power of two leaves few lengths to compile for.
        padded = np.pad(message, (0, (1 << int(sizes.max()).bit_length()) - message.size))
        messages = multihost_utils.process_allgather(padded)
        return [
            json.loads(text[:size].tobytes()) for text, size in zip(messages, sizes, strict=True)
        ]

    def _run_sharded(self, program: Any, fetch: Callable[[Any], Any], job: Round) -> list[Any]:
        """Run one round on the mesh, and return each local device's result on the host."""
        inputs, shared = job
        results = program(self._placed(inputs), self.share(shared))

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
    """Return the jitted `function(static, ...)`, under `shard_map` if there is a mesh."""
    jit = functools.partial(
        jax.jit, compiler_options=compiler_options("cpu", True) if is_quick else None
    )
    if mesh is None:
        return jit(functools.partial(function, static))

    def on_device(array: jax.Array, shared: tuple[Any, ...]) -> Any:
        # A shard has a leading device axis of length 1, which `function` does not expect.
        result = function(static, jax.tree.map(lambda leaf: leaf[0], array), *shared)
        return jax.tree.map(lambda leaf: leaf[None], result)

    split, replicated = PartitionSpec(_AXIS), PartitionSpec()
    return jit(
        jax.shard_map(
            on_device, mesh=mesh, in_specs=(split, replicated), out_specs=split, check_vma=False
        )
    )
