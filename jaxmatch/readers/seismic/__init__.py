"""miniSEED, through pymseed, and SAC. Each channel is a signal, with NaN in its gaps.

libmseed joins miniSEED's records into traces (`traces`). Those of a channel are put in order of
time, with a further timeline wherever two conflict (`timelines`). Then each sample gets its row,
on a clock that the chosen channels share (`miniseed`).
"""

import contextlib

from jaxmatch.readers import cache
from jaxmatch.readers.request import Request
from jaxmatch.readers.seismic import sac, traces
from jaxmatch.readers.seismic.miniseed import read_miniseed
from jaxmatch.readers.seismic.sac import read_sac

__all__ = ["layout_may_differ", "read_miniseed", "read_sac", "values_differ"]


def layout_may_differ(request: Request) -> bool:
    """Whether readers of revision 2 may have given other records, lengths, rates or starts."""
    # To open SAC and compare costs no more than to find out here.
    return sac.is_sac(request.path) or _irregularity(request).is_uneven


def values_differ(request: Request) -> bool:
    """Whether readers of revision 2 added or dropped samples to follow a clock that wanders."""
    return not sac.is_sac(request.path) and _irregularity(request).drifts


def _irregularity(request: Request) -> traces.Irregularity:
    with contextlib.suppress(ValueError):
        found = cache.remembered(request, "irregularity", lambda: traces.irregularity(request))
        return traces.Irregularity(*found)
    return traces.Irregularity(is_uneven=True, drifts=False)
