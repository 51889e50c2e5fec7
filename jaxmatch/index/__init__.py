"""An index in memory: how records become sketches, and how those are added to and merged.

Records (`sources`) are laid end to end in a stream, which is cut into overlapping blocks
(`settings`). Each block is sketched (`sketching`) and packed into bytes (`quantize`). The records
of one build, with their plan and their sketches, are a `segment`, which `planning` and `build`
make. An index is a list of segments (`state`), which `appending`, `joining` and `compaction`
change.
"""
