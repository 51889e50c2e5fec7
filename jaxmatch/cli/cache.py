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
from jaxmatch.switches import Switch, user_cache_folder

_MAX_CACHE_BYTES = 2**29
"""Bytes of compiled code. The programs for one shape of sketch take under a megabyte, so this holds
hundreds of shapes."""


def enable() -> None:
    """Turn the cache on, unless the user has configured JAX's cache or switched it off."""
    # Even cached code is lowered again to find its key, and source locations slow that down.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    config = jax.config.values
    is_wanted = Switch.CACHE.is_on and config["jax_enable_compilation_cache"]
    if config["jax_compilation_cache_dir"] or not is_wanted:
        return
    try:
        folder = _make_cache_folder()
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
    jax.config.update("jax_compilation_cache_max_size", _MAX_CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.showwarning = functools.partial(_mend_or_show, folder, warnings.showwarning)


def _make_cache_folder() -> Path:
    """Return jaxmatch's folder in the user's cache folder, after creating it if need be."""
    folder = user_cache_folder().resolve() / "jaxmatch"
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder


def _mend_or_show(folder: Path, show: Callable[..., None], message: Any, *rest: Any) -> None:
    """Empty the cache if a warning is about a bad entry in it, and pass any other to `show`.

    JAX itself never replaces an entry that was cut off.
    """
    if "persistent compilation cache entry" not in str(message):
        return show(message, *rest)
    for path in (*folder.glob("jit_*-cache"), *folder.glob("jit_*-atime")):
        with contextlib.suppress(OSError):
            path.unlink()


def _is_private(folder: Path) -> bool:
    """Return whether only this user can use `folder`, and only they or root can replace it."""
    if os.name != "posix":
        return True
    status = folder.lstat()
    user = os.getuid()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != user or status.st_mode & 0o077:
        return False
    return all(_protects_children(parent.stat(), user) for parent in folder.parents)


def _protects_children(folder: os.stat_result, user: int) -> bool:
    """Return whether a folder stops all but `user` and root from renaming `user`'s files in it."""
    if folder.st_uid not in (0, user):
        return False
    write_bits = stat.S_IWOTH
    # Where each user has a group of their own, that group's write bit lets nobody else in.
    if folder.st_gid != user:
        write_bits |= stat.S_IWGRP
    is_sticky = bool(folder.st_mode & stat.S_ISVTX)
    return is_sticky or not folder.st_mode & write_bits
