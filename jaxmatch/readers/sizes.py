"""The sizes that several readers share: how much to read at once, and how much to judge by."""

import math

PIECE_ROWS = 1 << 20
"""Rows, or values of a flat array, handled at once in a pass over a whole array.

That is 8 MB for a channel of float64: enough to hide the cost of each call, while memory stays
the same for a file of any size.
"""

PIECE_BYTES = 1 << 22
"""Bytes, or characters of text, handled at once in a pass over a whole file.

That is enough to hide the cost of each call, while memory stays the same for a file of any size.
"""

_USUAL_CHANNELS = 8
"""Values in a row of an ordinary signal, at most. Pieces of much wider rows have fewer rows."""

HEAD_ROWS = 1000
"""The first rows of each column, by which a signal is told from a counter, a clock or text.

More would see past a longer gap at the top, but are read for every column, chosen or not.
"""

MAX_FILLED_GAP = 2**22
"""The longest gap in miniSEED or SigMF, in samples, that is filled with NaN.

A longer one starts a new record. Filling keeps later positions true, but the filling is indexed
too, and a clock or a counter that jumps could call for any amount of it.
"""


def piece_rows(row: tuple[int, ...]) -> int:
    """Return how many rows of shape `row` to handle at once: `PIECE_ROWS`, or fewer if wide."""
    width_factor = max(math.prod(row) // _USUAL_CHANNELS, 1)
    return max(PIECE_ROWS // width_factor, 1)
