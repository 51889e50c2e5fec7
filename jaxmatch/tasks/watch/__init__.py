"""Many queries against a stream, as it comes.

`stepping` takes a state and a chunk to the next state. The state holds the stream's `recent`
samples, and the matches that are still `settling`. A `prepared` bank says where to look.
"""
