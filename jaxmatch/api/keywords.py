"""What the searching calls share: the `Keywords` that they take, and the `Answers` they return."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jax.sharding import Mesh

from jaxmatch.engine.options import Options
from jaxmatch.engine.table import Answers
from jaxmatch.kinds.guessing import Hints
from jaxmatch.readers import Reading

__all__ = ["Answers", "Keywords"]

_READING_NAMES = ("dtype", "column", "decompress")
_OPTION_NAMES = (
    "verify",
    "top_k",
    "exclusion",
    "either_sign",
    "scan",
    "records",
    "within",
    "min_length",
)


class Keywords(NamedTuple):
    """What one call was told, beyond its data and its queries.

    Attributes:
        options: What to do with the matches, and where to look for them.
        reading: How files are read.
        hints: The kind, the threshold and the sample rate, as far as the caller gave them.
        mesh: The devices to work on, or None for the default one.
    """

    options: Options
    reading: Reading
    hints: Hints
    mesh: Mesh | None = None

    @classmethod
    def from_flags(cls, flags: Mapping[str, Any]) -> "Keywords":
        """Return the keywords among a command's flags, which have the same names."""

        def among(names: tuple[str, ...]) -> dict[str, Any]:
            return {name: flags[name] for name in names if name in flags}

        options = Options.asked(**among(_OPTION_NAMES))
        return cls(options, Reading.asked(**among(_READING_NAMES)), Hints(**among(Hints._fields)))
