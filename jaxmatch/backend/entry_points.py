"""The checks that a public jitted function makes in Python, before JAX is called.

Once a jitted function is compiled, its body no longer runs, and it never sees its arguments'
values. So whatever must be checked on every call is checked here.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmatch import forks
from jaxmatch.backend.arrays import in_native_order
from jaxmatch.errors import DeletedArrayError
from jaxmatch.spelling import checked_keywords

_JIT_METHODS = ("trace", "lower", "eval_shape", "clear_cache")


def entry_point(check: Callable[..., None] | None = None) -> Callable[[Any], Any]:
    """Return a decorator that makes a jitted function check its arguments on every call.

    The wrapper refuses unknown keywords, deleted arrays, and a forked process in which JAX cannot
    run. It puts NumPy arrays in native byte order, and keeps `lower` and the other methods of
    `jit`. `check`, if given, is called first with the same arguments, to raise if a known value is
    wrong.
    """

    def decorate(jitted: Any) -> Any:
        signature = inspect.signature(jitted)

        @checked_keywords()
        @functools.wraps(jitted, updated=())
        def call(*arguments: Any, **keywords: Any) -> Any:
            forks.check_jax_can_run()
            arguments = tuple(map(_usable_argument, arguments))
            keywords = {name: _usable_argument(value) for name, value in keywords.items()}
            if check is not None:
                # A missing argument must raise here, or the error would name `check`.
                signature.bind(*arguments, **keywords)
                check(*arguments, **keywords)
            return jitted(*arguments, **keywords)

        for method in _JIT_METHODS:
            setattr(call, method, getattr(jitted, method))
        return call

    return decorate


def _usable_argument(argument: Any) -> Any:
    """Return an argument in a byte order that JAX takes. Raises if it holds a deleted array."""
    if isinstance(argument, np.ndarray):
        return in_native_order(argument)
    for leaf in jax.tree.leaves(argument):
        is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if is_concrete and leaf.is_deleted():
            raise DeletedArrayError
    return argument
