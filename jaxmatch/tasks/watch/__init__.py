"""Search a stream for many queries as it arrives, in bounded memory.

`planning` decides how often the stream is searched, and groups the queries by length. For a large
group, `prepared` uses a sketch to say where matches may be. `stepping` takes a state and a chunk to
the next state. That state holds the stream's latest samples (`recent`), and the matches that a
better neighbour could still displace (`settling`).
"""
