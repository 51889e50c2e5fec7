"""Saving an index to a folder, and loading it again.

An index is a list of segments, each with the records and the sketch of one build or addition. On
disk, the `manifest` lists them. Each has files of packed sketches (`sketches`) and a table of
records (`tables`), all with checksums (`parts`). Files are never changed: a `writer` adds new ones,
and then replaces the manifest in one rename (`folder`). The `journal` lets the next writer clear up
after a crash. `loading` and `saving` do the whole job, on one host or several.
"""
