"""CSV, TSV and other numbers as text. What could be read in two ways is refused."""

from pathlib import Path

import numpy as np

from jaxmatch.readers import cache
from jaxmatch.readers.choosing import choose
from jaxmatch.readers.delimited.layout import Layout, layout_of
from jaxmatch.readers.delimited.table import OtherMarkError, Table
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.spool import spooled


def read_delimited(request: Request) -> list[Track]:
    """Read the chosen columns as float64, with NaN for a missing value."""
    return cache.decoded_copy(request, "delimited", lambda: [_track(request)])


def has_columns(path: Path) -> bool:
    """Whether a file starts as a table with a column of numbers."""
    layout = _layout(path)
    return layout is not None and bool(_heads(layout))


def holds_numbers(path: Path) -> bool:
    """Whether a file starts as a table whose cells are mostly numbers."""
    if (layout := _layout(path)) is None:
        return False
    filled = [head for head in _heads(layout) if np.isfinite(head).mean() > 0.5]
    return 2 * len(filled) >= len(layout.columns)


def has_comma_separated_numbers(path: Path) -> bool:
    """Whether commas separate two columns of numbers, which could be taken for decimal commas."""
    layout = _layout(path)
    return layout is not None and layout.separator == "," and len(_heads(layout)) > 1


def _layout(path: Path) -> Layout | None:
    try:
        return layout_of(path, False)
    except ValueError:
        return None


def _heads(layout: Layout) -> list[np.ndarray]:
    return [head for _, head, _ in layout.columns if head is not None and len(head)]


def _track(request: Request) -> Track:
    layout = layout_of(request.path, bool(request.columns) and not request.is_query)
    places = choose(layout.columns, request)
    row = (len(places),) if len(places) > 1 else ()
    failure = None
    for mark in layout.marks:
        table = Table(request, layout, places, mark)
        try:
            data = spooled(table.pieces(), np.float64, row, request)
        except OtherMarkError as error:
            failure = failure or error
            continue
        table.check_marks()
        return Track(data, *table.clock.timing())
    raise ValueError(failure)
