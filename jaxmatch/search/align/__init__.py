"""`align`: probe, chain, extend. One mechanism for every kind of data.

The query is cut into pieces, and each variant of each piece is a probe (`probes`). Probes run over
the sketch (`probing`, `core.bank`), or over the data where the sketch is too noisy (`scanning`),
and their peaks become anchors (`odds`). Anchors that lie on a line are chained (`chaining`). Chains
are checked against the data and extended into runs, the gapless parts of an alignment
(`extending`). Each alignment is one row of the result (`rows`, `alignments`). Start at `aligning`.
"""
