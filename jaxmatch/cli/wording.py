"""Rewording the library's messages for the command, whose user has flags and no Python keywords."""

import re

_KEYWORDS = (
    "either_sign|max_delay|max_frequency_offset|max_speed_change|min_count|min_length|min_score|"
    "mismatch_rate|query_length|sample_gain|sample_rate|skip_errors|top_k"
)
"""The keywords whose flags have the same names, with dashes."""

_PLAIN_KEYWORDS = "channels|column|dtype|exclusion|kind|records|within"
"""Keywords that are also English words, and so are replaced only where they begin a message."""

# Messages also hold the names of files, records and columns, which must stay as they are. Those are
# quoted, or are part of a path, or come before a colon. The four alternatives match:
# quoted text, to skip it; a keyword that stands alone; a plain keyword at the start; `kind="dna"`.
_KEYWORD = re.compile(
    rf"""(?P<quoted>(?<!\w)'[^']*')
    | (?<![^\s(]) (?P<compound>{_KEYWORDS}) =? (?=$|[\s,;)])
    | ^ (?P<plain>{_PLAIN_KEYWORDS}) (?=\ (?:must|of|is\ too)\ )
    | \b kind [=\ ] ["'] (?P<kind>\w+) ["']""",
    re.VERBOSE,
)

_PHRASES = {
    "--sources or data=": "--sources",
    "data= or --sources": "--sources",
    " or Index.save writes": " writes",
    "no index, use find": "no index, use `jaxmatch find`",
    ", which is index.plan.sample_gain": "",
}
"""Advice that names both a way for Python and a way for the command, and what is left of it."""


def with_flags(message: str) -> str:
    """Return a message of the library with each keyword in it replaced by its flag."""
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    return _KEYWORD.sub(_flag_for, message)


def _flag_for(match: re.Match[str]) -> str:
    """Return the replacement for one match of `_KEYWORD`."""
    if match["quoted"]:
        return match["quoted"]
    if match["kind"]:
        return f"--kind {match['kind']}"
    return "--" + (match["compound"] or match["plain"]).replace("_", "-")
