"""`align`: find the stretches that a query shares with the data, even if they were altered.

Every kind of data goes through the same steps, which `aligning` drives. Start reading there.
For records that have no index, `planning` first makes a temporary one.

1. Probe. `rounds` chooses pieces of the query. Each piece on one strand, at one speed and frequency
   offset, is a probe (`probes`, `piece_spectra`). Probes are correlated with the sketch (`probing`,
   `seed_decoder`), or with the data itself where the sketch is too noisy (`scanning`). A peak that
   noise is unlikely to explain becomes an anchor (`odds`).
2. Chain. Anchors that lie on one line in the (query, record) plane are chained (`chaining`).
3. Extend. Each chain is checked against the data, and followed in both directions. That gives runs,
   the gapless parts of an alignment (`extending`).
4. Report. Secondary alignments are dropped, and the rest are cut wherever the copy breaks off
   (`extended_chains`). Each part becomes one row of the result (`rows`, `alignments`).
"""
