"""The sizes that several readers share: how much to read at once, and how much to judge by."""

import math

PIECE_ROWS = 1 << 20
"""Rows, or values of a flat array, handled at once in a pass over a whole array.

That is 8 MB for a channel of float64: enough to hide the cost of each call, while memory stays
the same for a file of any size.
"""

PIECE_BYTES = 1 << 22
"""Bytes, or characters of text, handled at once in a pass over a whole file. As `PIECE_ROWS`."""

HEAD_ROWS = 1000
"""The first rows of each column, by which a signal is told from a counter, a clock or text.

More would see past a longer gap at the top, but are read for every column, chosen or not.
"""

LONGEST_GAP = 2**22
"""Samples. A longer gap in miniSEED or SigMF starts a new record, and is not filled with NaN.

Filling keeps later positions true, but the filling is indexed too, and a clock or a counter that
jumps could call for any amount of it.
"""


def piece_rows(row: tuple[int, ...]) -> int:
    """`PIECE_ROWS`, or fewer if rows of this shape are wider than a signal's usual channels."""
    return max(PIECE_ROWS // max(math.prod(row) // 8, 1), 1)
