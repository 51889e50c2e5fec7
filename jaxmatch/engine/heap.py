"""Keeping freed memory in the process, so that NumPy's temporaries cost no page faults."""

import functools

import numpy as np

from jaxmatch.switches import Switch

_KEPT_BYTES = 2**24
"""The size of the block that is freed. Twice this covers the temporaries of one step of a scan.

With half as much, a scan for a long query still faults.
"""


@functools.cache
def keep_freed_memory() -> None:
    """Have the allocator reuse blocks of a few MB, rather than return each to the system.

    glibc keeps up to twice the largest block that the process has freed, if that was under 32 MB.
    Until then, page faults take a third of a scan's time. This block is never touched, so it takes
    no memory, and other allocators just give it back.
    """
    if Switch.KEEP_FREED_MEMORY.is_on:
        np.empty(_KEPT_BYTES, np.uint8)
