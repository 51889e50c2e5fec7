"""CSV, TSV and other numbers as text. What could be read in two ways is refused."""

from pathlib import Path

import numpy as np

from jaxmatch.readers import cache
from jaxmatch.readers.choosing import choose
from jaxmatch.readers.delimited.layout import layout_of
from jaxmatch.readers.delimited.table import OtherMarkError, Table
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.spool import spooled


def read_delimited(request: Request) -> list[Track]:
    """Read the chosen columns as float64, with NaN for a missing value."""
    return cache.decoded_copy(request, "delimited", lambda: [_track(request)])


def holds_numbers(path: Path) -> bool:
    """Whether a file starts as a table whose cells are mostly numbers."""
    try:
        columns = layout_of(path, False).columns
    except ValueError:
        return False
    heads = [column.head for column in columns if column.head is not None and len(column.head)]
    return 2 * len(heads) >= len(columns) and all(np.isfinite(h).mean() > 0.5 for h in heads)


def has_comma_separated_numbers(path: Path) -> bool:
    """Whether commas separate two columns of numbers, which could be taken for decimal commas."""
    try:
        layout = layout_of(path, False)
    except ValueError:
        return False
    return layout.separator == "," and sum(c.head is not None for c in layout.columns) > 1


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
