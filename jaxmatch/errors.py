"""The errors that are raised on purpose. Any other is a fault of the library's own."""

import contextlib
from collections.abc import Iterator


class UserError(Exception):
    """Something that the caller can put right. The message names the cause."""


class InputError(UserError, ValueError):
    """An argument, a query, a file or a stored index cannot be used as it is.

    Example:
        >>> import jaxmatch as jm
        >>> try:
        ...     jm.find("some text", "")
        ... except jm.InputError as error:
        ...     print(error)
        the query is empty
    """


class InputTypeError(UserError, TypeError):
    """An argument is of the wrong type."""


class MissingExtraError(UserError, ImportError):
    """A library that this kind of data needs is not installed."""


class DeletedArrayError(InputError, RuntimeError):
    """A JAX array is needed after its memory was given up. JAX itself raises a `RuntimeError`."""

    def __init__(self, *_: object) -> None:
        # The message is fixed, but one is passed in on unpickling, or by another host.
        super().__init__(
            "a JAX array that this call needs has been deleted, or donated to a jitted function. "
            "An index keeps the array that it was given, and makes no copy: if you donate or "
            "delete it, give the index array.copy()"
        )


class ForkedProcessError(UserError, RuntimeError):
    """JAX is needed in a process that was forked after JAX had started."""


@contextlib.contextmanager
def errors_named_after(name: str) -> Iterator[None]:
    """Put `name: ` before the message of any input error that is raised in this context.

    The message is left alone if `name` is empty, or if it already begins with it.
    """
    try:
        yield
    except (InputError, InputTypeError) as error:
        if name and not str(error).startswith(f"{name}: "):
            error.args = (f"{name}: {error}",)
        raise
