"""JAX's compilation cache, for the command only.

Whoever can write to the cache can run code as this user. So it lives in the user's own cache
folder, never beside an index, and is used only if nobody else can write to it or swap it.
"""

import contextlib
import functools
import os
import stat
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxmatch.notices import warn

_MOST_BYTES = 2**29
"""Of compiled code. A plan's programs take under a megabyte, so this holds hundreds of plans."""


def enable() -> None:
    """Turn the cache on, unless the user has set JAX's up or switched it off."""
    # Even cached code is lowered again to find its key, and source locations slow that down.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    config = jax.config.values
    if config["jax_compilation_cache_dir"] or not config["jax_enable_compilation_cache"]:
        return
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache").resolve() / "jaxmatch"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        is_private = _is_private(folder)
    except (OSError, RuntimeError):  # No home, or a read-only one: just compile each time.
        return
    if not is_private:
        warn(
            f"not caching compiled code in {str(folder)!r}: it must be a folder of your own with "
            "mode 700, inside folders that others cannot write to",
        )
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.showwarning = functools.partial(_mend_or_show, folder, warnings.showwarning)


def _mend_or_show(folder: Path, show: Callable[..., None], message: Any, *rest: Any) -> None:
    """Empty the cache when JAX warns of it. JAX itself never replaces an entry that was cut off."""
    if "persistent compilation cache entry" not in str(message):
        return show(message, *rest)
    for path in (*folder.glob("jit_*-cache"), *folder.glob("jit_*-atime")):
        with contextlib.suppress(OSError):
            path.unlink()


def _is_private(folder: Path) -> bool:
    if os.name != "posix":
        return True
    status, user = folder.lstat(), os.getuid()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != user or status.st_mode & 0o077:
        return False

    def is_guarded(parent: os.stat_result) -> bool:
        # Where each user has a group of their own, that group's write bit lets nobody else in.
        others = stat.S_IWOTH | (0 if parent.st_gid == user else stat.S_IWGRP)
        is_open = parent.st_mode & others and not parent.st_mode & stat.S_ISVTX
        return parent.st_uid in (0, user) and not is_open

    return all(is_guarded(parent.stat()) for parent in folder.parents)
