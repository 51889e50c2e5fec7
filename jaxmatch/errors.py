"""The errors that are raised on purpose. Any other is a fault of the library's own."""

import contextlib
from collections.abc import Iterator


class UserError(Exception):
    """Something that the caller can put right. The message names the cause."""


class InputError(UserError, ValueError):
    """An argument, a query, a file or a stored index cannot be used as it is."""


class InputTypeError(UserError, TypeError):
    """An argument is of the wrong type."""


class MissingExtraError(UserError, ImportError):
    """A library that this kind of data needs is not installed."""


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Begin the message of any bad input with this name, if it is not empty or already there."""
    try:
        yield
    except (InputError, InputTypeError) as error:
        if name and not str(error).startswith(f"{name}: "):
            error.args = (f"{name}: {error}",)
        raise
