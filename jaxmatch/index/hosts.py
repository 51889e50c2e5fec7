"""Running a step on every host of a multi-host mesh, and sharing its results or its failure.

A host that raised an error alone would leave the others waiting for it for ever. So errors are
exchanged as results are, and raised on every host. With one process, a step is a plain call.
"""

import builtins
from collections.abc import Callable
from typing import Any

import jax

from jaxmatch import errors
from jaxmatch.backend.devices import Devices

_ERROR_MODULES = {module.__name__: module for module in (errors, builtins)}
"""The modules whose exception classes another host can raise again, from a name and a message."""


def host_number(devices: Devices) -> int:
    """Return this process's index among the hosts that share the work, or 0 if it works alone."""
    return jax.process_index() if devices.hosts > 1 else 0


def run_on_all_hosts(devices: Devices, step: Callable[[], Any]) -> list[Any]:
    """Run `step`, and return every host's result, in host order. All hosts must call this.

    A result must be serialisable as JSON. If `step` raises on any host, this raises on all of them.
    """
    if devices.hosts == 1:
        return [step()]
    try:
        result = step()
    except Exception as error:
        portable = _portable_class(error)
        devices.gather({"error": [portable.__module__, portable.__name__], "message": str(error)})
        raise
    reports = devices.gather({"result": result})
    for host, report in enumerate(reports):
        if "error" in report:
            module, name = report["error"]
            raise getattr(_ERROR_MODULES[module], name)(f"host {host}: {report['message']}")
    return [report["result"] for report in reports]


def _portable_class(error: Exception) -> type:
    """Return the most specific class of `error` that another host can raise from a message."""
    if isinstance(error, UnicodeError):  # Its subclasses need more than a message.
        return UnicodeError
    return next(cls for cls in type(error).__mro__ if cls.__module__ in _ERROR_MODULES)
