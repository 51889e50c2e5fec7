"""The `jaxmatch` command, a thin client of `jaxmatch.api`.

`flags` and the `*_flags` modules define the command line, and `main` runs the function that it
names, in `searching`, `indexing`, `watching`, `info` or `demo`. `report` chooses what a search
prints, `formats` lays that out, and the plot modules draw it.
"""
