"""Find every place where a long query occurs, exactly or with noise, from a small Fourier sketch.

`Index`, `find`, `align`, `repeats` and `Watcher` take data of any size and kind. The rest are pure
functions, to use under `jit`, `vmap` and `grad`: `locate` searches a frozen index, `correlate` is
the dense search, and `whiten`, `make_plan`, `sketch` and `match` are the core, for one block.
"""

import importlib
from typing import TYPE_CHECKING, Any

# Unlike the rest, this is loaded at once, so that it sees every fork from now on.
from jaxmatch import forks as _forks  # noqa: F401

if TYPE_CHECKING:
    from jaxmatch.api.align import align
    from jaxmatch.api.correlate import correlate
    from jaxmatch.api.find import find
    from jaxmatch.api.index import Index
    from jaxmatch.api.repeats import repeats
    from jaxmatch.api.watcher import Watcher
    from jaxmatch.api.whiten import whiten
    from jaxmatch.core.loss import retrieval_loss
    from jaxmatch.core.match import match, score_at
    from jaxmatch.core.plan import Plan
    from jaxmatch.core.planner import make_plan
    from jaxmatch.core.results import Matches, Status
    from jaxmatch.core.sketch import Sketch, sketch
    from jaxmatch.engine.frozen import Frozen
    from jaxmatch.engine.hits import Hits
    from jaxmatch.engine.locate import locate
    from jaxmatch.errors import InputError
    from jaxmatch.notices import AnswerWarning, FileWarning, JaxmatchWarning
    from jaxmatch.tasks.align.alignments import Alignments
    from jaxmatch.tasks.repeats.table import Repeats

__version__ = "0.1.0"
__all__ = [
    "Alignments",
    "AnswerWarning",
    "FileWarning",
    "Frozen",
    "Hits",
    "Index",
    "InputError",
    "JaxmatchWarning",
    "Matches",
    "Plan",
    "Repeats",
    "Sketch",
    "Status",
    "Watcher",
    "align",
    "correlate",
    "find",
    "locate",
    "make_plan",
    "match",
    "repeats",
    "retrieval_loss",
    "score_at",
    "sketch",
    "whiten",
]

# Names load on first use, so that `jaxmatch --help` and `jaxmatch info` never import JAX.
_HOMES = {
    "Alignments": "tasks.align.alignments",
    "AnswerWarning": "notices",
    "FileWarning": "notices",
    "Frozen": "engine.frozen",
    "Hits": "engine.hits",
    "Index": "api.index",
    "InputError": "errors",
    "JaxmatchWarning": "notices",
    "Matches": "core.results",
    "Plan": "core.plan",
    "Repeats": "tasks.repeats.table",
    "Sketch": "core.sketch",
    "Status": "core.results",
    "Watcher": "api.watcher",
    "align": "api.align",
    "correlate": "api.correlate",
    "find": "api.find",
    "locate": "engine.locate",
    "make_plan": "core.planner",
    "match": "core.match",
    "repeats": "api.repeats",
    "retrieval_loss": "core.loss",
    "score_at": "core.match",
    "sketch": "core.sketch",
    "whiten": "api.whiten",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmatch' has no attribute {name!r}")
    value = getattr(importlib.import_module(f"jaxmatch.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
