"""Read miniSEED, through pymseed, and SAC. Each channel is a signal, with NaN in its gaps.

A miniSEED file is a series of small time-stamped records, each of one channel. libmseed joins them
into gapless traces (`traces`). A channel's traces are put in order of time, with a further timeline
wherever two conflict (`timelines`). Then each sample gets its position, on a clock that the chosen
channels share (`miniseed`).
"""

import contextlib

from jaxmatch.readers import cache
from jaxmatch.readers.request import Request
from jaxmatch.readers.seismic import sac, traces
from jaxmatch.readers.seismic.miniseed import read_miniseed
from jaxmatch.readers.seismic.sac import read_sac

__all__ = ["layout_may_differ", "read_miniseed", "read_sac", "values_differ"]


def layout_may_differ(request: Request) -> bool:
    """Return whether revision 2 of the readers may have given other records, lengths or times."""
    # To open SAC and compare costs no more than to find out here.
    return sac.is_sac(request.path) or _irregularity(request).is_uneven


def values_differ(request: Request) -> bool:
    """Return whether revision 2 of the readers added or dropped samples to follow clock drift."""
    return not sac.is_sac(request.path) and _irregularity(request).drifts


def _irregularity(request: Request) -> traces.Irregularity:
    """Return how irregular a miniSEED file is, from the cache. An unreadable one is uneven."""
    with contextlib.suppress(ValueError):
        found = cache.remembered(request, "irregularity", lambda: traces.irregularity(request))
        return traces.Irregularity(*found)
    return traces.Irregularity(is_uneven=True, drifts=False)
