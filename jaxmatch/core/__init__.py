"""Pure functions on one block of data, with no I/O.

A sketch is a few combs of the block's Fourier coefficients. Multiplied by the query's and inverted,
each comb gives the cross-correlation aliased into a short array of bins. Combs of one spacing form
a stage, and each of its offsets is a branch. Stages alias differently, and branches give each
position its own phases, so a decoder can tell which position made a bin loud.

Read `plan`, `budget`, `planner`, `fold`, `sketch`, `query`, `bins`, `paper_decoder`,
`thresholds`, `coherent_decoder` and `match`, in that order. The others mostly serve an index.
"""
