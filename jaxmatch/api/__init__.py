"""The library's calls. Each checks its arguments, opens the data and the queries, and hands over.

`find`, `align`, `repeats`, `Index` and `Watcher` are what users call. The command needs a table for
each of many queries, so it calls the function below each of those, such as `find.find_all`, which
returns `Answers`. The other modules open what the caller passed, or sketch files into an index.
"""
