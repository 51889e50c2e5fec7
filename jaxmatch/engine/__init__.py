"""A query becomes probes, then anchors, then checked hits.

Each variant of a query, such as a DNA strand, is cut into pieces, and each piece gives a probe to
correlate with the sketch. A peak in a block becomes an anchor in the stream, and a block where the
sketch could have missed a match becomes a doubt (`anchors`). Anchors are checked against the data
and doubted blocks are scanned (`verify`, `scanning`), and the matches are merged into `Hits`
(`collecting`). Start at `search`, which drives these stages. `locating` does them in one program.
"""
