"""Watchers that were pickled in format 1, which was the whole graph of the objects in them.

Those pickles name classes that have since moved or gone. Each old name is therefore served by a
stand-in that only keeps what it is given, and `plain_state` picks out what a watcher needs to go
on. Unpickling imports `Watcher` before any of the others, and that imports this module.
"""

import sys
import types
from typing import Any

_OLD_CLASSES = {
    "core.platforms": ["Platform"],
    "core.runner": ["Runner"],
    "kinds.audio.encoder": ["AudioEncoder"],
    "kinds.query": ["Query"],
    "kinds.signals.encoder": ["SignalEncoder"],
    "kinds.symbols.dna": ["DnaEncoder"],
    "kinds.symbols.encoder": ["SymbolEncoder"],
    "kinds.symbols.text": ["Text"],
    "kinds.vectors.encoder": ["VectorEncoder"],
    "kinds.vectors.spectrogram": ["SpectrogramEncoder"],
    "search.watching.planning": ["Squad", "Watch", "Watched"],
    "search.watching.prepared": ["PreparedBank"],
    "search.watching.recent": ["Recent"],
    "search.watching.settling": ["Candidate"],
    "search.watching.stepping": ["WatchState"],
    "segments.segment": ["Segment", "Stream"],
    "segments.settings": ["Layout"],
    "segments.sources": ["Entry"],
}
"""By module, within the package. No module of today may take one of these names."""


class _StandIn:
    """Keeps the arguments that it is made with, and the attributes that unpickling sets."""

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> "_StandIn":
        instance = super().__new__(cls)
        instance.arguments = arguments
        return instance


def plain_state(old: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a watcher in format 1, as `Watcher.__getstate__` gives them now."""
    sample, delay = old["_sample"], old["_max_delay"]
    is_text = isinstance(sample.array, _StandIn)
    fields = "data", "mask", "sample_rate", "threshold", "either_sign", "name"
    progress = None
    if old["_state"] is not None:
        recent, searched, candidates = old["_state"].arguments
        progress = recent.arguments, searched, [candidate.arguments for candidate in candidates]
    return {
        "kind": old["_kind"].name,
        "queries": [{name: getattr(query, name) for name in fields} for query in old["_queries"]],
        "max_delay": None if delay is None else tuple(delay),
        "empty_chunk": "" if is_text else sample.array,
        "sample_rate": sample.sample_rate,
        "progress": progress,
    }


def _serve_old_names() -> None:
    for name, classes in _OLD_CLASSES.items():
        module = types.ModuleType(f"jaxmatch.{name}")
        vars(module).update(dict.fromkeys(classes, _StandIn))
        sys.modules.setdefault(module.__name__, module)


_serve_old_names()
