"""The paper's algorithm, as pure functions on one block of data, and nothing else.

The paper is "Sub-string/Pattern Matching in Sub-linear Time Using a Sparse Fourier Transform
Approach", by Janakiraman, Vem, Narayanan and Chamberland. Files, indexes and kinds of data are the
business of other packages.

The cross-correlation of a block with a query is sparse: a peak at each match, and noise elsewhere.
So a few of its Fourier coefficients are enough to find the peaks. A *sketch* keeps a few combs of
evenly spaced coefficients of the block. Multiplied by the conjugate of the query's and
inverse-transformed, each comb gives the correlation aliased into a short array of *bins*. Combs of
one spacing form a *stage*, and each offset of the comb is a *branch*. Stages alias differently, and
branches give the positions of a bin different phases, so a decoder can tell which position raised a
bin above the noise.

Read the modules in this order:

1. `plan`, `budget` and `planner`: which coefficients to keep, and how many. `geometry` chooses the
   stage lengths and shifts.
2. `phases`, `fold`, `sketch` and `query`: computing those coefficients with no long transform.
3. `bins`: the aliased correlation.
4. `results` and `paper_decoder`: from bins to positions, as the paper does it.
5. `thresholds` and `coherent_decoder`: the default decoder, which needs a smaller sketch.
6. `match`: the steps together.

Three modules extend it: `loss` makes a search trainable, and `vectors` and `decimation` apply it to
sequences of vectors.
"""
