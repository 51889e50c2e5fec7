"""What a file or an array may hold, as far as that shows without being told."""

import enum


class Content(enum.Enum):
    """What a file or an array holds."""

    BYTES = enum.auto()
    BASES = enum.auto()
    RESIDUES = enum.auto()
    SOUND = enum.auto()
    INTEGERS = enum.auto()
    """A bare array, such as `.npy`."""
    FLOATS = enum.auto()
    SAMPLES = enum.auto()
    """A format that is made for measurements, such as CSV or miniSEED."""


ARRAYS = frozenset({Content.INTEGERS, Content.FLOATS})
NUMBERS = ARRAYS | {Content.SAMPLES}
