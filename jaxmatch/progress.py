"""Progress of long steps, for whoever listens. The library itself draws nothing."""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
Listener = Callable[[Iterable[Any], str, int], Iterable[Any]]

_listener: contextvars.ContextVar[Listener | None] = contextvars.ContextVar(
    "progress", default=None
)


def tracked(items: Iterable[T], label: str, total: int) -> Iterable[T]:
    """`items`, passed through the current listener."""
    listener = _listener.get()
    return listener(items, label, total) if listener else items


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Within this context, pass each long loop through `listener(items, label, total)`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
