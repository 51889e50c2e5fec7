"""`repeats`: find what occurs more than once in the data, with no query.

Short parts of the data, the tiles, are each searched for in what follows them (`finding`). Each hit
is extended into a link between two stretches that are copies (`linking`). `roots` joins the links,
so that every later occurrence points to the first. `grouping` cuts the occurrences into groups, and
`table` holds the result. `timeline` lays all the records on one axis for them.
"""
