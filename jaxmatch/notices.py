"""Warnings. One that many queries of a call would each get is given once, with a count."""

import contextlib
import contextvars
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

_NAMES_LISTED = 5
"""In one message. More would push its cause off the line."""

_PACKAGE = str(Path(__file__).parent)


class JaxmatchWarning(UserWarning):
    """Any warning of this library.

    Example:
        >>> import jaxmatch as jm, warnings
        >>> with warnings.catch_warnings(action="ignore", category=jm.JaxmatchWarning):
        ...     len(jm.find("short", "a longer query"))
        0
    """


class AnswerWarning(JaxmatchWarning):
    """A query was left out, or had to be scanned for. Its answer's `reason` says so too.

    Example:
        >>> import jaxmatch as jm, warnings
        >>> with warnings.catch_warnings(action="ignore", category=jm.AnswerWarning):
        ...     index = jm.Index.build(bytes(range(256)) * 200, 4096, mismatch_rate=0.1)
        ...     [hits.complete for hits in index.search_many([b"", b"abc"])]
        [False, True]
    """


class FileWarning(JaxmatchWarning):
    """A file is damaged, missing or changed, or was left out or read only in part.

    Example:
        >>> import jaxmatch as jm, warnings
        >>> with warnings.catch_warnings(action="error", category=jm.FileWarning):
        ...     jm.find("no file is read", "file").positions.tolist()
        [3]
    """


class Notice(NamedTuple):
    """A message that reads `{lead}{subject}: {text}`, or just `text` if it has no subject."""

    text: str
    subject: str = ""
    lead: str = ""
    category: type[JaxmatchWarning] = JaxmatchWarning

    def __str__(self) -> str:
        return f"{self.lead}{self.subject}: {self.text}" if self.subject else self.text


_held: contextvars.ContextVar[list[Notice] | None] = contextvars.ContextVar("held", default=None)


def warn(
    text: str, subject: str = "", lead: str = "", category: type[JaxmatchWarning] = JaxmatchWarning
) -> None:
    """Give a `Notice` as a warning that points at the user's own call."""
    notice, held = Notice(text, subject, lead, category), _held.get()
    if held is not None:
        held.append(notice)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(notice), category, level)


@contextlib.contextmanager
def counted() -> Iterator[None]:
    """Hold back the warnings of this context until it ends, and then give like ones as one."""
    if _held.get() is not None:
        yield
        return
    held: list[Notice] = []
    token = _held.set(held)
    try:
        yield
    finally:
        _held.reset(token)
        for notice in summarised(held):
            warn(*notice)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Drop the warnings of this context: a first look at what will be read in earnest later."""
    token = _held.set([])
    try:
        yield
    finally:
        _held.reset(token)


def summarised(notices: Iterable[Notice]) -> Iterator[Notice]:
    """One notice for each group whose texts differ only in their numbers. The first's are shown."""
    groups: dict[Notice, list[Notice]] = {}
    for notice in notices:
        wording = re.sub(r"\d[\d,.]*", "#", notice.text) if notice.subject else notice.text
        groups.setdefault(notice._replace(text=wording, subject=""), []).append(notice)
    for first, *others in groups.values():
        subjects = listed([notice.subject for notice in (first, *others) if notice.subject])
        if others and len({notice.subject for notice in (first, *others)}) == 1:
            subjects = first.subject and f"{first.subject} ({len(others) + 1:,} times)"
        is_exact = all(notice.text == first.text for notice in others)
        text = first.text if is_exact else f"{first.text} (the figures are for {first.subject})"
        yield first._replace(subject=subjects, text=text)


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many there are if that is not all."""
    rest = f" and others, {len(names):,} in all" if len(names) > _NAMES_LISTED else ""
    return ", ".join(names[:_NAMES_LISTED]) + rest


def quoted(paths: Sequence[Path]) -> str:
    """`listed`, with each path in quotes."""
    return listed([repr(str(path)) for path in paths])
