"""How much work is done at once, which is all that differs between a CPU and an accelerator.

A CPU wants tiles that fit its cache, and skips work with a branch. On a GPU, each branch and each
test of a `while` waits for the host, so it wants few, large steps. Answers do not depend on this.
"""

import importlib
import os
from typing import Any, NamedTuple

from jaxmatch.errors import InputError
from jaxmatch.spelling import suggestion

VARIABLE = "JAXMATCH_PLATFORM"
"""The environment variable that forces the sizes of "cpu" or "accelerator" on any device."""


class Platform(NamedTuple):
    """The sizes of work that suit one type of device. It is part of a program's static arguments.

    A search correlates *probes*, which are pieces of queries, with the Fourier coefficients that
    the sketch keeps of each block. One *launch* of its program takes several probes and a batch of
    blocks, and screens those blocks a *group* at a time.

    Attributes:
        has_cheap_branches: Whether a branch costs less than the work that it may skip in a tile.
        tile_samples: Samples that are encoded at once. Twice as many are folded at once.
        group_coefficients: The most coefficients in a group, which is screened for one probe.
        group_blocks: The most blocks in a group.
        batch_coefficients: The most coefficients in a launch's blocks, though it always takes at
            least one group.
        probe_batch_coefficients: The most coefficients in a launch's probes.
        probes_per_batch: The most probes in a launch.
        calls_at_once: Calls of one function and shape, such as preparing a query, that are vmapped
            into one launch.
        scan_samples: Samples that a dense scan transforms at once, unless a query needs more.
        numpy_seconds: Work that NumPy would finish sooner than this is left to it.
    """

    has_cheap_branches: bool
    tile_samples: int
    group_coefficients: int
    group_blocks: int
    batch_coefficients: int
    probe_batch_coefficients: int
    probes_per_batch: int
    calls_at_once: int
    scan_samples: int
    numpy_seconds: float


CPU = Platform(
    has_cheap_branches=True,
    tile_samples=2**15,
    group_coefficients=2**19,
    group_blocks=16,
    batch_coefficients=3 * 2**20,
    probe_batch_coefficients=2**19,
    probes_per_batch=8,
    calls_at_once=1,
    scan_samples=2**18,
    numpy_seconds=0.005,
)
"""The sizes for a CPU, which benchmarks/speed.py and float_speed.py time.

- A tile is 128 KiB of float32, to stay in the cache with its temporaries.
- Transforms vectorise across a group, but a larger group leaves the cache.
- Smaller batches pay more for dispatch, and larger ones are mostly padding in a small index.
- Eight probes share nearly all the cost of unpacking the sketch.
- One query's work is under `numpy_seconds`, and compiling it would take seconds.
"""

ACCELERATOR = Platform(
    has_cheap_branches=False,
    tile_samples=2**22,
    group_coefficients=2**22,
    group_blocks=256,
    batch_coefficients=2**22,
    probe_batch_coefficients=2**22,
    probes_per_batch=16,
    calls_at_once=8,
    scan_samples=2**22,
    numpy_seconds=0,
)
"""The sizes for a GPU or TPU: steps of 16 to 32 MB, which should outlast a wait for the host. They
were chosen by reasoning, and have not been timed."""


def current(device: Any = None) -> Platform:
    """Return the sizes for a device, or for JAX's default one. `VARIABLE` overrides the choice."""
    name = os.environ.get(VARIABLE)
    if name and name not in ("cpu", "accelerator"):
        advice = suggestion(name, ["cpu", "accelerator"])
        raise InputError(f'{VARIABLE} must be "cpu" or "accelerator", not {name!r}{advice}')
    name = name or (device or default_device()).platform
    return CPU if name == "cpu" else ACCELERATOR


def has_x64() -> bool:
    """Return whether JAX is set to keep 64-bit types."""
    return bool(importlib.import_module("jax").config.jax_enable_x64)


def default_device() -> Any:
    """Return the device on which JAX puts a new array, on this thread."""
    jax = importlib.import_module("jax")
    chosen = jax.config.jax_default_device
    # The setting is a device, a platform's name or None.
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]
