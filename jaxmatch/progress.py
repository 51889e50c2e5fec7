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


_forecast: contextvars.ContextVar[Callable[[float], None] | None] = contextvars.ContextVar(
    "forecast", default=None
)


def forecast(seconds: float) -> None:
    """Tell whoever listens how long the job that is about to start may take."""
    if hear := _forecast.get():
        hear(seconds)


def tracked(items: Iterable[T], label: str, total: int) -> Iterable[T]:
    """`items`, passed through the current listener."""
    listener = _listener.get()
    return listener(items, label, total) if listener else items


@contextlib.contextmanager
def listening(listener: Listener, hear: Callable[[float], None] | None = None) -> Iterator[None]:
    """Within this context, pass each long loop through `listener(items, label, total)`.

    Each `forecast` goes to `hear`.
    """
    tokens = _listener.set(listener), _forecast.set(hear)
    try:
        yield
    finally:
        _listener.reset(tokens[0])
        _forecast.reset(tokens[1])
