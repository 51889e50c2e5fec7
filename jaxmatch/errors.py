"""The errors that are raised on purpose. Any other is a fault of the library's own."""


class UserError(Exception):
    """Something that the caller can put right. The message names the cause."""


class InputError(UserError, ValueError):
    """An argument, a query, a file or a stored index cannot be used as it is."""


class InputTypeError(UserError, TypeError):
    """An argument is of the wrong type."""


class MissingExtraError(UserError, ImportError):
    """A library that this kind of data needs is not installed."""
