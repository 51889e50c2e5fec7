"""What occurs more than once, with no query.

`tiles` of the data are searched for in what follows them (`finding`). Each hit is extended into a
link between two stretches (`linking`). `roots` joins the links, so that every later occurrence
points to the first, and `grouping` cuts those into the groups that `table` holds.
"""
