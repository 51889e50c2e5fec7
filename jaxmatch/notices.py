"""The library's warning classes, and the functions that issue and merge warnings.

A call with a thousand queries should not give the same warning a thousand times. Within `counted`,
warnings are held back, and those that differ only in their subject and numbers are issued as one.
"""

import contextlib
import contextvars
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

_MAX_NAMES_LISTED = 5
"""Names shown in one message. More would push its cause off the line."""

_PACKAGE_FOLDER = str(Path(__file__).parent)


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
    """A message that reads `{lead}{subject}: {text}`, or just `text` if it has no subject.

    Attributes:
        text: What happened.
        subject: The name of the query or file that it happened to.
        lead: Words before the subject, such as "note: ".
        category: The class of warning that it is issued as.
    """

    text: str
    subject: str = ""
    lead: str = ""
    category: type[JaxmatchWarning] = JaxmatchWarning

    def __str__(self) -> str:
        return f"{self.lead}{self.subject}: {self.text}" if self.subject else self.text


_held: contextvars.ContextVar[list[Notice] | None] = contextvars.ContextVar("held", default=None)
"""The list that collects notices within `counted` or `silenced`, and otherwise None."""


def warn(
    text: str, subject: str = "", lead: str = "", category: type[JaxmatchWarning] = JaxmatchWarning
) -> None:
    """Issue a warning that points at the user's own call. `Notice` describes the arguments."""
    notice = Notice(text, subject, lead, category)
    held = _held.get()
    if held is not None:
        held.append(notice)
        return
    own_code = (_PACKAGE_FOLDER, contextlib.__file__)
    frame = sys._getframe()
    stacklevel = 1
    while frame.f_back and frame.f_code.co_filename.startswith(own_code):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(str(notice), category, stacklevel)


@contextlib.contextmanager
def counted() -> Iterator[None]:
    """Hold back warnings until the context ends, and then issue similar ones as one.

    If contexts are nested, the outermost one handles all the warnings.
    """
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
    """Drop the warnings of this context. Use it to peek at data that will be read again later."""
    token = _held.set([])
    try:
        yield
    finally:
        _held.reset(token)


def summarised(notices: Iterable[Notice]) -> Iterator[Notice]:
    """Yield one notice for each group that differs only in its subjects and its numbers."""
    groups: dict[Notice, list[Notice]] = {}
    for notice in notices:
        wording = re.sub(r"\d[\d,.]*", "#", notice.text) if notice.subject else notice.text
        groups.setdefault(notice._replace(text=wording, subject=""), []).append(notice)
    for group in groups.values():
        yield _summary(group)


def _summary(group: list[Notice]) -> Notice:
    """Return one notice that names a group's subjects, and has the text of its first member."""
    first = group[0]
    if len(group) > 1 and all(notice.subject == first.subject for notice in group):
        subjects = f"{first.subject} ({len(group):,} times)" if first.subject else ""
    else:
        subjects = listed([notice.subject for notice in group if notice.subject])
    text = first.text
    if any(notice.text != first.text for notice in group):
        text += f" (the figures are for {first.subject})"
    return first._replace(subject=subjects, text=text)


def listed(names: Sequence[str]) -> str:
    """Join the first few names with commas, and give the total if there are more."""
    text = ", ".join(names[:_MAX_NAMES_LISTED])
    if len(names) > _MAX_NAMES_LISTED:
        text += f" and others, {len(names):,} in all"
    return text


def quoted(paths: Sequence[Path]) -> str:
    """Join the first few paths, each in quotes, and give the total if there are more."""
    return listed([repr(str(path)) for path in paths])
