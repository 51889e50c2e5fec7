"""The extensions of files that cannot be recognised by their first bytes.

These files begin with samples or free text, so they may happen to look like any other format.
"""

SAMPLE_TYPES = {
    ".cf32": "cf32",
    ".cf64": "cf64",
    ".ci8": "ci8",
    ".ci16": "ci16",
    ".ci32": "ci32",
    ".cu8": "cu8",
    ".cu16": "cu16",
    ".cs8": "ci8",
    ".cs16": "ci16",
    ".cs32": "ci32",
    ".sc8": "ci8",
    ".sc16": "ci16",
    ".cfile": "cf32",
    ".fc32": "cf32",
    ".fc64": "cf64",
}
"""The SigMF sample type that radio programs mean by each extension."""

SIGMF_ARCHIVE = ".sigmf"
SIGMF_DATA = ".sigmf-data"
SIGMF_META = ".sigmf-meta"

WITHOUT_MAGIC = {*SAMPLE_TYPES, SIGMF_ARCHIVE, SIGMF_DATA}
"""Extensions that decide a file's format, whatever its first bytes are.

A SigMF archive is among them because a tar file begins with a member's name.
"""

WITH_ANY_START = {*WITHOUT_MAGIC, ".sac"}
"""Extensions of files that may begin with a compression's signature by chance.

SAC is among them because its header begins with the sampling interval. It is recognised by the
middle of that header.
"""
