"""Naming what was probably meant by a misspelt option, flag or choice."""

import difflib
import functools
import inspect
import itertools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

from jaxmatch.errors import InputTypeError

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_COMPARED = 10_000
"""The most names that are compared with a misspelt one, which takes a fraction of a second."""


def suggestion(given: Any, names: Iterable[str]) -> str:
    """Return "; did you mean 'name'?" for the nearest of `names`, or "" if none is near.

    Case and a flag's leading dashes are ignored. A name that begins with `given` counts as near.
    """
    if not isinstance(given, str) or not (word := _plain(given)):
        return ""
    by_plain = {_plain(name): name for name in itertools.islice(names, _MOST_COMPARED)}
    completions = [plain for plain in by_plain if plain.startswith(word)]
    nearest = difflib.get_close_matches(word, completions, 1, cutoff=0)
    nearest = nearest or difflib.get_close_matches(word, by_plain, 1)
    return f"; did you mean {by_plain[nearest[0]]!r}?" if nearest else ""


def checked_keywords(*others: str) -> Callable[[Function], Function]:
    """Make a function answer an unknown keyword with the nearest one that it takes.

    Args:
        *others: The keywords that it takes through `**`.
    """

    def decorate(function: Function) -> Function:
        parameters = inspect.signature(function).parameters.values()
        names = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
        accepted = {*names, *others}
        public = [name for name in (*names, *others) if name not in ("self", "cls")]
        taker = function.__qualname__.removesuffix(".__init__")

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords:
                if name not in accepted:
                    advice = suggestion(name, public) or f"; it takes {', '.join(public) or 'none'}"
                    raise InputTypeError(f"unknown option {name!r} for {taker}{advice}")
            return function(*arguments, **keywords)

        return cast(Function, checked)

    return decorate


def _plain(name: str) -> str:
    return name.lstrip("-").lower()
