"""`align`: probe, chain, extend. One mechanism for every kind of data.

`rounds` chooses pieces of the query, and each variant of each piece is a probe (`probes`). Probes
run over the sketch (`probing`, `core.bank`), or over the data where the sketch is too noisy
(`scanning`), and their peaks become anchors (`odds`). Anchors that lie on a line are chained
(`chaining`). Chains are checked against the data and extended into runs, the gapless parts of an
alignment (`extending`). Those are cut into rows that are true all along (`extended_chains`, `rows`,
`alignments`). Start at `aligning`.
"""
