"""Running one function either at once in NumPy, or compiled on a JAX device.

A function that is written with `backend.arrays` works on both sorts of array. The caller describes
its work as a `Call`, and a `Runner` moves the arguments to where it works and runs it there. Each
new shape costs a device a compilation, so a device's arrays are padded to one of a few lengths, and
a new query or range seldom compiles.
"""

import dataclasses
import functools
import importlib
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmatch import forks, threads
from jaxmatch.backend import arrays, platforms
from jaxmatch.backend.arrays import Array

_ONE_THREAD_OPTIONS = {"xla_cpu_multi_thread_eigen": False}
"""XLA options that keep a small batch of transforms on one CPU thread, where it vectorises. Our own
threads fill the cores."""

_QUICK_COMPILE_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
"""XLA options that shorten compiling on a CPU, which benchmarks/first_call.py times. They make
comparisons of bytes 20 times slower."""

_PADDED_LENGTH_BITS = 3
"""Significant bits in a padded length. Three give 4 lengths an octave, and pad by under a
quarter."""

_SCAN_BATCH_SIZES = (16, 4, 1)
"""The numbers of queries that a device may scan for at once, largest first. Sixteen share nearly
all the work on the data."""

_MAX_HOST_SCAN_SAMPLES = 2**19
"""Samples in one step of an FFT scan in NumPy, where each thread has a step of its own. Twice as
many would scan for a query of 10^5 a third faster, but take 60 MB on two cores, not 40."""

_MAX_DEVICE_SCAN_SAMPLES = 2**20
"""Samples in one step of an FFT scan on a device. It has only one step under way, so that can be
twice as long as one of the host's."""

_MAX_HOST_COMPARED_WINDOWS = 3 * 2**18
"""Windows in one step of a scan that compares symbols in NumPy. With half as many, the threads
queue for the interpreter and take nearly twice as long. More take more memory where every window
matches."""

_MAX_DEVICE_COMPARED_WINDOWS = 2**24
"""Windows in one step of a scan that compares symbols on a device. With a shorter step, launching
would take a fifth of the time."""


class Call(NamedTuple):
    """A call of `function(static, *arguments)` that has yet to be run.

    A device compiles once for each `static`. The arguments are arrays, NumPy scalars or their
    trees.
    """

    function: Callable[..., Any]
    static: Hashable
    arguments: tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Runner:
    """Runs calls on a JAX device, or in NumPy if `device` is None."""

    device: Any = None
    platform: platforms.Platform = platforms.CPU

    @property
    def compiles(self) -> bool:
        """Whether each new shape costs a compilation, and no array may be sized by a value."""
        return self.device is not None

    @property
    def max_scan_samples(self) -> int:
        """The most samples in one step of a scan by transforms, which bounds its memory."""
        return _MAX_DEVICE_SCAN_SAMPLES if self.compiles else _MAX_HOST_SCAN_SAMPLES

    @property
    def max_compared_windows(self) -> int:
        """The most windows in one step of a scan that compares symbols place by place."""
        return _MAX_DEVICE_COMPARED_WINDOWS if self.compiles else _MAX_HOST_COMPARED_WINDOWS

    def beside(self, array: Array) -> "Runner":
        """Return the runner for work too brief to repay sending `array` to a device.

        That is NumPy for an array on the host, and otherwise this runner.
        """
        return NUMPY if arrays.is_on_host(array) else self

    def padded_count(self, count: int, choices: Iterable[int]) -> int:
        """Return `count` in NumPy, and otherwise the first of `choices` that is at least that."""
        return next(choice for choice in choices if choice >= count) if self.compiles else count

    def padded_length(self, length: int) -> int:
        """Return the length to which this runner pads an array. NumPy needs no padding."""
        return length if self.device is None else rounded_length(length)

    def take(self, array: Array) -> Array:
        """Return the array on this runner's device, or in NumPy, moving it if need be."""
        if self.device is None:
            return np.asarray(array)
        forks.check_jax_can_run()
        if isinstance(array, np.generic):
            return _scalar_on(self.device, array, array.dtype)
        is_there = not arrays.is_on_host(array) and array.devices() == {self.device}
        return array if is_there else _jax().device_put(array, self.device)

    def fetch(self, array: Array) -> Array:
        """Return a small result in NumPy. Inside a trace that cannot be, and it stays traced."""
        return np.asarray(array)

    def all_true(self, length: int) -> Array:
        """Return `length` true flags, padded with false ones. A device's are sent only once."""
        return _all_true(self, length) if self.compiles else np.ones(length, bool)

    def cut(self, array: Array, start: int, count: int, fill: float | None) -> Array:
        """Return `count` items of `array` from `start`, on this runner's device or in NumPy.

        Items beyond either end of the array are `fill`, or its last item if `fill` is None.
        """
        static = (count, repr(fill))  # NaN is not equal to itself, so it cannot be a cache key.
        if arrays.is_on_host(array):
            return self.take(_cut(static, array, start))
        return self.run(Call(_cut, static, (array, np.int32(start))))

    def hold(self, array: Array, length: int, fill: float) -> Array:
        """Return an array of `length` items on this runner, padded to `padded_length(length)`.

        The array may already be padded. NumPy drops that padding; a device keeps as much as it
        needs, and adds `fill` if there is too little.
        """
        if self.device is None:
            return np.asarray(array)[:length]
        if len(array) == self.padded_length(length):
            return self.take(array)
        return self.cut(array, 0, self.padded_length(length), fill)

    def batches(self, members: Sequence[Any]) -> Iterator[Sequence[Any]]:
        """Yield the queries of a scan in batches, in order.

        NumPy takes them all at once. A device gets a few fixed sizes, each of which compiles once.
        """
        while members:
            size = next(size for size in _SCAN_BATCH_SIZES if size <= len(members))
            size = len(members) if self.device is None else size
            yield members[:size]
            members = members[size:]

    def run(self, call: Call) -> Any:
        """Run one call, and return its result without fetching it from the device."""
        if self.device is None:
            return call.function(call.static, *call.arguments)
        arguments = _jax().tree.map(self.take, call.arguments)
        # NaN and infinity mark gaps and padding, so they must not trip the user's debugging checks.
        with _jax().debug_nans(False), _jax().debug_infs(False):
            return program(call.function, call.static, self.device.platform)(*arguments)

    def run_all(self, calls: Sequence[Call]) -> Iterator[Any]:
        """Run the calls, and return an iterator over their results in order.

        On a device, neighbouring calls of one function and shape are vmapped into one launch, up to
        the platform's `calls_at_once`, and the launches are made from several threads.
        """
        if self.device is None:
            return map(self.run, calls)  # NumPy's steps are so short that threads would only queue.
        size = self.platform.calls_at_once
        workers = threads.worker_count() if len(calls) > 1 else 0
        groups = (list(group) for _, group in itertools.groupby(calls, _signature))
        batches = (group[i : i + size] for group in groups for i in range(0, len(group), size))
        return itertools.chain.from_iterable(threads.map_ahead(self._run_batch, batches, workers))

    def _run_batch(self, batch: list[Call]) -> list[Any]:
        """Return the results of calls that have the same `_signature`, from one launch."""
        if len(batch) == 1:
            return _jax().block_until_ready([self.run(batch[0])])
        # A short batch is filled with repeats, so that only one size is compiled.
        filled = itertools.islice(itertools.cycle(batch), self.platform.calls_at_once)
        static = (batch[0].function, batch[0].static)
        results = self.run(Call(_vmapped, static, tuple(call.arguments for call in filled)))
        return results[: len(batch)]


class _TracingRunner(Runner):
    """Runs calls inside a trace that is already under way, with no padding and no `jit`."""

    def padded_length(self, length: int) -> int:
        return length

    def take(self, array: Array) -> Array:
        return _jax().numpy.asarray(array)

    def fetch(self, array: Array) -> Array:
        return array

    def all_true(self, length: int) -> Array:
        return self.take(np.ones(length, bool))

    def hold(self, array: Array, length: int, fill: float) -> Array:
        return self.take(array)

    def run(self, call: Call) -> Any:
        return call.function(call.static, *_jax().tree.map(self.take, call.arguments))


NUMPY = Runner()
TRACING = _TracingRunner("traced")


def run_each(calls: Sequence[tuple[Runner, Call]]) -> Iterator[Any]:
    """Yield the results of `(runner, call)` pairs in order, through each runner's `run_all`."""
    for runner, pairs in itertools.groupby(calls, lambda pair: pair[0]):
        yield from runner.run_all([call for _, call in pairs])


def rounded_length(length: int) -> int:
    """Round a length up to one of the few that arrays are padded to, such as 8, 10, 12, 14, 16."""
    step = 1 << max(length.bit_length() - _PADDED_LENGTH_BITS, 0)
    return -(-length // step) * step


def compiler_options(platform_name: str, is_quick: bool = False) -> dict[str, Any] | None:
    """Return XLA's options for this package's programs, or None if the platform is not a CPU.

    `is_quick` shortens compiling, and suits a program of many small steps on floats.
    """
    if platform_name != "cpu":
        return None
    options = _ONE_THREAD_OPTIONS | (_QUICK_COMPILE_OPTIONS if is_quick else {})
    # jaxlib 0.10 has all these options, and testing for them takes 0.1 s.
    if importlib.import_module("jaxlib").__version__.startswith("0.10."):
        return options
    return {name: value for name, value in options.items() if _xla_has_option(name, value)}


@functools.cache
def _xla_has_option(name: str, value: Any) -> bool:
    """Return whether XLA accepts an option, by compiling a trivial program with it.

    Options come and go between releases, and XLA refuses one that it does not know.
    """
    jax = _jax()
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda x: x, compiler_options={name: value}).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.lru_cache(maxsize=256)
def program(function: Callable[..., Any], static: Hashable, platform_name: str) -> Any:
    """Return `function(static, ...)` jitted, with NumPy's promotion rules and our XLA options."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        return with_numpy_promotion(function, static, *arguments)

    return _jax().jit(traced, compiler_options=compiler_options(platform_name))


def with_numpy_promotion(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)` under NumPy's rules of broadcasting and dtype promotion.

    Code that is shared with NumPy relies on those rules, and the user may have set JAX to be
    stricter.
    """
    with _jax().numpy_dtype_promotion("standard"), _jax().numpy_rank_promotion("allow"):
        return function(*arguments)


def _cut(static: tuple[int, str], array: Array, start: Any) -> Array:
    """Compute `Runner.cut`. `static` is the count and the `repr` of the fill value."""
    count, fill = static
    value = array[-1] if fill == "None" else np.array(float(fill), array.dtype)
    return arrays.cut_beyond(array, start, count, value)


def _vmapped(static: tuple[Callable[..., Any], Hashable], *members: Any) -> list[Any]:
    """Run a function on several tuples of arguments in one `vmap`, and return a result for each.

    `static` is the function and its own static argument.
    """
    jax = _jax()
    stacked = jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *members)
    function, its_static = static
    results = jax.vmap(functools.partial(function, its_static))(*stacked)
    return [jax.tree.map(lambda leaf, n=n: leaf[n], results) for n in range(len(members))]


def _signature(call: Call) -> Hashable:
    """Return what calls must agree in to share a launch: function, static, shapes and dtypes."""
    leaves = _jax().tree.leaves(call.arguments)
    return call.function, call.static, *((leaf.shape, leaf.dtype) for leaf in leaves)


@functools.lru_cache(maxsize=1024)
def _scalar_on(device: Any, value: np.generic, dtype: np.dtype) -> Array:
    """Return a scalar on a device, cached since sending one takes longer than most of its uses.

    Lengths and thresholds recur. `dtype` is in the key because equal scalars may differ in type.
    """
    return _jax().device_put(value, device)


@functools.lru_cache(maxsize=8)
def _all_true(runner: Runner, length: int) -> Array:
    return runner.hold(np.ones(length, bool), length, 0)


def _jax() -> Any:
    return importlib.import_module("jax")
