"""Steps that the hosts of a mesh take together. With one process they are plain calls."""

import builtins
from collections.abc import Callable
from typing import Any

import jax

from jaxmatch import errors
from jaxmatch.backend.devices import Devices

_ERROR_MODULES = {module.__name__: module for module in (errors, builtins)}
"""The modules whose exception classes another host can raise again, from a name and a message."""


def host_number(devices: Devices) -> int:
    """This process's place among the hosts that share the work."""
    return jax.process_index() if devices.hosts > 1 else 0


def together(devices: Devices, step: Callable[[], Any]) -> list[Any]:
    """Every host's result of `step`. If it fails on one it fails on all, so that none waits."""
    if devices.hosts == 1:
        return [step()]
    try:
        result = step()
    except Exception as error:
        # A UnicodeDecodeError cannot be made from a message alone.
        kinds = (UnicodeError,) if isinstance(error, UnicodeError) else type(error).__mro__
        kind = next(cls for cls in kinds if cls.__module__ in _ERROR_MODULES)
        devices.gather({"error": [kind.__module__, kind.__name__], "message": str(error)})
        raise
    reports = devices.gather({"result": result})
    for host, report in enumerate(reports):
        if "error" in report:
            home, name = report["error"]
            raise getattr(_ERROR_MODULES[home], name)(f"host {host}: {report['message']}")
    return [report["result"] for report in reports]
