"""Knowing whether this process was forked from one in which JAX had started.

A fork copies only the thread that calls it. JAX's back end hands its work to other threads, so in
the child it would wait for them for ever. Work that stays in NumPy is not affected.
"""

import os
import sys
import threading

from jaxmatch.errors import ForkedProcessError


def check_jax_can_run() -> None:
    """Raise if this process has inherited a JAX back end whose threads are gone."""
    if _has_inherited_jax:
        raise ForkedProcessError(
            "this process was forked after JAX had started, so JAX would hang in it. Start workers "
            'with multiprocessing.get_context("spawn"), or use threads'
        )


def _has_jax_started() -> bool:
    """Tell whether JAX has a back end, without importing JAX or starting one."""
    # JAX has no public way to ask. Its private one takes a lock, which a fork may have left held.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _has_only_python_threads() -> bool:
    """Tell whether every thread of this process is Python's own. Only Linux can say so."""
    try:
        return len(os.listdir("/proc/self/task")) <= threading.active_count()
    except OSError:
        return False


def _note_fork() -> None:
    global _has_inherited_jax
    _has_inherited_jax = _has_jax_started()


# A worker may import this library only after the fork. A back end with no threads then shows it.
_has_inherited_jax = _has_jax_started() and _has_only_python_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
