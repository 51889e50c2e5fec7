"""`align`: probe, chain, extend. One mechanism for every kind of data.

The query is cut into pieces, and each variant of each piece is a probe (`probes`). They run over
the sketch as a bank (`bank`, `probing`), or over the data where the sketch cannot see (`scanning`).
Anchors that lie on a line are chained (`chaining`), chains are checked and extended against the
data (`extending`), and what is left becomes `Alignments` (`aligning`, `alignments`).
"""
