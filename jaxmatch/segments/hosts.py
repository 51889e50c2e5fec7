"""Steps that the hosts of a mesh take together. With one process they are plain calls."""

import builtins
from collections.abc import Callable
from typing import Any

import jax

from jaxmatch.segments.lanes import Lanes


def host_number(lanes: Lanes) -> int:
    """This process's place among the hosts that share the work."""
    return jax.process_index() if lanes.hosts > 1 else 0


def together(lanes: Lanes, step: Callable[[], Any]) -> list[Any]:
    """Every host's result of `step`. If it fails on one it fails on all, so that none waits."""
    if lanes.hosts == 1:
        return [step()]
    try:
        result = step()
    except Exception as error:
        kind = next(cls for cls in type(error).__mro__ if cls.__module__ == "builtins")
        lanes.gather({"error": kind.__name__, "message": str(error)})
        raise
    reports = lanes.gather({"result": result})
    for host, report in enumerate(reports):
        if "error" in report:
            raise getattr(builtins, report["error"])(f"host {host}: {report['message']}")
    return [report["result"] for report in reports]
