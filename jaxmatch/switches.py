"""The environment variables that turn off what the library does to its process and its disk.

docs/process.md lists them for users. Each is read whenever it matters, and is on unless it is "0".
"""

import enum
import os
from pathlib import Path


class Switch(enum.Enum):
    """One side effect, and the variable that turns it off."""

    CACHE = "JAXMATCH_CACHE"
    COMPILE_AHEAD = "JAXMATCH_COMPILE_AHEAD"
    KEEP_FREED_MEMORY = "JAXMATCH_KEEP_FREED_MEMORY"
    MUTE_MP3_DECODER = "JAXMATCH_MUTE_MP3_DECODER"

    @property
    def is_on(self) -> bool:
        """Whether the user has left it on."""
        return os.environ.get(self.value) != "0"


def user_cache_folder() -> Path:
    """Return the folder in which this user's programs keep caches. It may not exist.

    Raises RuntimeError if the user has no home.
    """
    named = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return named if named.is_absolute() else Path.home() / ".cache"
