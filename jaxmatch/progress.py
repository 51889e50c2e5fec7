"""Hooks through which long steps report their progress.

The library draws nothing itself. It wraps its long loops in `tracked`, and a caller that wants a
progress bar, such as the command, installs one with `listening`.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
Listener = Callable[[Iterable[Any], str, int], Iterable[Any]]
"""A function of `(items, label, total)` that passes the items through, as `tqdm` does."""

_listener: contextvars.ContextVar[Listener | None] = contextvars.ContextVar(
    "progress", default=None
)
_on_forecast: contextvars.ContextVar[Callable[[float], None] | None] = contextvars.ContextVar(
    "forecast", default=None
)


def forecast(seconds: float) -> None:
    """Report how long the job that is about to start may take, if anyone is listening."""
    if on_forecast := _on_forecast.get():
        on_forecast(seconds)


def tracked(items: Iterable[T], label: str, total: int) -> Iterable[T]:
    """Return `items`, wrapped by the current listener if there is one. `total` is their number."""
    listener = _listener.get()
    return listener(items, label, total) if listener else items


@contextlib.contextmanager
def listening(
    listener: Listener, on_forecast: Callable[[float], None] | None = None
) -> Iterator[None]:
    """Pass each long loop in this context through `listener(items, label, total)`.

    `on_forecast` is called with the seconds of each `forecast`.
    """
    listener_token = _listener.set(listener)
    forecast_token = _on_forecast.set(on_forecast)
    try:
        yield
    finally:
        _listener.reset(listener_token)
        _on_forecast.reset(forecast_token)
