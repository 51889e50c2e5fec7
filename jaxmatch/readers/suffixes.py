"""The extensions of files that begin with samples or free text, and so with any bytes at all."""

SAMPLE_TYPES = {
    **{f".{name}": name for name in ("cf32", "cf64", "ci8", "ci16", "ci32", "cu8", "cu16")},
    **{".cs8": "ci8", ".cs16": "ci16", ".cs32": "ci32", ".sc8": "ci8", ".sc16": "ci16"},
    **{".cfile": "cf32", ".fc32": "cf32", ".fc64": "cf64"},
}
"""The sample types that radio programs give by a file's extension."""

SIGMF_ARCHIVE, SIGMF_DATA, SIGMF_META = ".sigmf", ".sigmf-data", ".sigmf-meta"

WITHOUT_MAGIC = {*SAMPLE_TYPES, SIGMF_ARCHIVE, SIGMF_DATA}
"""Their first bytes say nothing of their format. A tar archive begins with a member's name."""

WITH_ANY_START = {*WITHOUT_MAGIC, ".sac"}
"""SAC is known by the middle of its header, which begins with the sampling interval."""
