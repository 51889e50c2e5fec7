"""Imports of the libraries that only one kind of data needs."""

import importlib
from types import ModuleType

from jaxmatch.errors import MissingExtraError


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise `MissingExtraError`, which says how to install `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, which comes with jaxmatch's {extra!r} extra. "
            f'In a jaxmatch checkout, run: pip install ".[{extra}]"'
        ) from error
