"""An index on disk: a folder becomes segments, and segments a folder.

The `manifest` lists the segments. Each has files of sketch rows (`sketches`) and a table of records
(`tables`), all with checksums (`parts`). Files are never changed: a `writer` adds new ones, and
then replaces the manifest in one rename (`folder`). The `journal` lets the next writer clear up
after a crash. `loading` and `saving` do the whole job, on one host or several.
"""
