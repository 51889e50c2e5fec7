"""Running a function that is written over `arrays`: at once in NumPy, or compiled on a device.

A device's arrays are padded to a few lengths, so that a new query or range seldom compiles.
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

_ONE_THREAD = {"xla_cpu_multi_thread_eigen": False}
"""On a CPU this keeps a small batch of transforms on one thread, where it vectorises. Our own
threads fill the cores."""

_QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
"""These shorten compiling on a CPU, which benchmarks/first_call.py times. They leave comparisons of
bytes 20 times slower."""

_LENGTH_DIGITS = 3
"""Binary digits of a padded length. That gives 4 lengths an octave, and pads by under a quarter."""


_BANK_SIZES = (16, 4, 1)
"""Queries that a device scans for at once. Sixteen share nearly all the work on the data."""

_HOST_SCAN_SAMPLES = 2**19
"""Each of the host's threads has a step of its own. Twice as many samples would scan for a query
of 10^5 a third faster, but take 60 MB on two cores, not 40."""

_DEVICE_SCAN_SAMPLES = 2**20
"""A device has one step under way, so it can be twice as long as one of the host's."""

_HOST_COMPARED_WINDOWS = 3 * 2**18
"""With half as many, the host's threads queue for Python and take nearly twice as long. More take
more memory where every window matches."""

_DEVICE_COMPARED_WINDOWS = 2**24
"""On a device, launching a shorter step would take a fifth of the time."""


class Call(NamedTuple):
    """`function(static, *arguments)`. The arguments are arrays, NumPy scalars or trees of them."""

    function: Callable[..., Any]
    static: Hashable
    arguments: tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Runner:
    """Runs calls on a JAX device; or in NumPy, if that is None."""

    device: Any = None
    platform: platforms.Platform = platforms.CPU

    @property
    def compiles(self) -> bool:
        """Whether each new shape costs a compilation, and no array may be sized by a value."""
        return self.device is not None

    @property
    def max_scan_samples(self) -> int:
        """The most samples in one step of a scan by transforms, which bounds its memory."""
        return _DEVICE_SCAN_SAMPLES if self.compiles else _HOST_SCAN_SAMPLES

    @property
    def max_compared_windows(self) -> int:
        """The most windows in one step of a scan that compares symbols place by place."""
        return _DEVICE_COMPARED_WINDOWS if self.compiles else _HOST_COMPARED_WINDOWS

    def beside(self, array: Array) -> "Runner":
        """Return the runner for work too brief to repay sending `array` anywhere."""
        return NUMPY if arrays.is_on_host(array) else self

    def padded_count(self, count: int, choices: Iterable[int]) -> int:
        """Return `count`; or where shapes are compiled, the first of `choices` that holds it."""
        return next(choice for choice in choices if choice >= count) if self.compiles else count

    def padded_length(self, length: int) -> int:
        """The length that an array of this many rows is given."""
        return length if self.device is None else rounded_length(length)

    def take(self, array: Array) -> Array:
        """The array, where this runner works."""
        if self.device is None:
            return np.asarray(array)
        forks.check_jax_can_run()
        if isinstance(array, np.generic):
            return _scalar_on(self.device, array, array.dtype)
        is_there = not arrays.is_on_host(array) and array.devices() == {self.device}
        return array if is_there else _jax().device_put(array, self.device)

    def fetch(self, array: Array) -> Array:
        """Return a small result in a form that the caller can go on with: in NumPy, if it can."""
        return np.asarray(array)

    def all_true(self, length: int) -> Array:
        """Return `hold` of so many true flags. A device keeps them, so they are sent only once."""
        return _all_true(self, length) if self.compiles else np.ones(length, bool)

    def cut(self, array: Array, start: int, count: int, fill: float | None) -> Array:
        """`arrays.cut_beyond`, with the result here. A `fill` of None repeats the last row."""
        if arrays.is_on_host(array):
            return self.take(_cut((count, repr(fill)), array, start))
        # By its repr, since NaN equals no key.
        return self.run(Call(_cut, (count, repr(fill)), (array, np.int32(start))))

    def hold(self, array: Array, length: int, fill: float) -> Array:
        """The first `length` rows of an array, here and at their `padded_length`."""
        if self.device is None:
            return np.asarray(array)[:length]
        if len(array) == self.padded_length(length):
            return self.take(array)
        return self.cut(array, 0, self.padded_length(length), fill)

    def banks(self, members: Sequence[Any]) -> Iterator[Sequence[Any]]:
        """The members in groups of a few sizes, each of which compiles once."""
        while members:
            size = next(size for size in _BANK_SIZES if size <= len(members))
            size = len(members) if self.device is None else size
            yield members[:size]
            members = members[size:]

    def run(self, call: Call) -> Any:
        """One call's result, which stays here."""
        if self.device is None:
            return call.function(call.static, *call.arguments)
        arguments = _jax().tree.map(self.take, call.arguments)
        with _jax().debug_nans(False), _jax().debug_infs(False):  # They mark gaps and padding.
            return program(call.function, call.static, self.device.platform)(*arguments)

    def run_all(self, calls: Sequence[Call]) -> Iterator[Any]:
        """The finished results, in order: from threads, or from launches of several like calls."""
        if self.device is None:
            return map(self.run, calls)  # NumPy's steps are so short that threads would only queue.
        width, workers = self.platform.calls_at_once, threads.worker_count() * (len(calls) > 1)
        runs = (list(run) for _, run in itertools.groupby(calls, _signature))
        banks = (run[first : first + width] for run in runs for first in range(0, len(run), width))
        return itertools.chain.from_iterable(threads.map_ahead(self._run_bank, banks, workers))

    def _run_bank(self, bank: list[Call]) -> list[Any]:
        if len(bank) == 1:
            return _jax().block_until_ready([self.run(bank[0])])
        filled = itertools.islice(itertools.cycle(bank), self.platform.calls_at_once)
        results = self.run(Call(_vmapped, bank[0][:2], tuple(call.arguments for call in filled)))
        return results[: len(bank)]


class _TracingRunner(Runner):
    """Runs calls inside a trace that is already under way, with no padding and no program."""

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
    """`Runner.run_all`, for calls that each name their runner."""
    for runner, run in itertools.groupby(calls, lambda pair: pair[0]):
        yield from runner.run_all([call for _, call in run])


def rounded_length(length: int) -> int:
    """The next of the few lengths that arrays are padded to."""
    step = 1 << max(length.bit_length() - _LENGTH_DIGITS, 0)
    return -(-length // step) * step


def compiler_options(platform_name: str, is_quick: bool = False) -> dict[str, Any] | None:
    """XLA's options for our own programs. `is_quick` suits one of many small steps on floats."""
    if platform_name != "cpu":
        return None
    options = _ONE_THREAD | (_QUICK_TO_COMPILE if is_quick else {})
    if importlib.import_module("jaxlib").__version__.startswith("0.10."):  # Asking takes 0.1 s.
        return options
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this release of XLA has an option. They come and go, and it refuses the rest."""
    jax = _jax()
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda x: x, compiler_options={name: value}).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.lru_cache(maxsize=256)
def program(function: Callable[..., Any], static: Hashable, platform_name: str) -> Any:
    """`function(static, ...)`, jitted."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        return with_numpy_promotion(function, static, *arguments)

    return _jax().jit(traced, compiler_options=compiler_options(platform_name))


def with_numpy_promotion(function: Callable[..., Any], *arguments: Any) -> Any:
    """Trace shared code, which broadcasts and promotes as NumPy does, whatever JAX is set to."""
    with _jax().numpy_dtype_promotion("standard"), _jax().numpy_rank_promotion("allow"):
        return function(*arguments)


def _cut(static: tuple[int, str], array: Array, start: Any) -> Array:
    count, fill = static
    value = array[-1] if fill == "None" else np.array(float(fill), array.dtype)
    return arrays.cut_beyond(array, start, count, value)


def _vmapped(static: tuple[Callable[..., Any], Hashable], *members: Any) -> list[Any]:
    jax = _jax()
    stacked = jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *members)
    results = jax.vmap(functools.partial(static[0], static[1]))(*stacked)
    return [jax.tree.map(lambda leaf, n=n: leaf[n], results) for n in range(len(members))]


def _signature(call: Call) -> Hashable:
    return *call[:2], *((leaf.shape, leaf.dtype) for leaf in _jax().tree.leaves(call.arguments))


@functools.lru_cache(maxsize=1024)
def _scalar_on(device: Any, value: np.generic, dtype: np.dtype) -> Array:
    """Lengths and thresholds recur, and sending one takes longer than most of its uses."""
    return _jax().device_put(value, device)


@functools.lru_cache(maxsize=8)
def _all_true(runner: Runner, length: int) -> Array:
    return runner.hold(np.ones(length, bool), length, 0)


def _jax() -> Any:
    return importlib.import_module("jax")
