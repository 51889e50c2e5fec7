"""Keeping freed memory at hand, so that NumPy's temporaries cost no page faults."""

import functools

import numpy as np

_KEPT_BYTES = 2**24
"""Twice this covers the temporaries of one step of a scan. With half, long queries still fault."""


@functools.cache
def keep_freed_memory() -> None:
    """Have the allocator reuse blocks of a few MB, rather than return each to the system.

    glibc keeps up to twice the largest block that the process has freed, if that was under 32 MB.
    Until then, page faults take a third of a scan's time. This block is never touched, so it takes
    no memory, and other allocators just give it back.
    """
    np.empty(_KEPT_BYTES, np.uint8)
