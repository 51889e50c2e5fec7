"""The way of every query: prepare it, propose candidates, scan them, and select the hits.

1. **Prepare.** The kind's front end and metric turn the query into a `Pattern` for each strand.
2. **Propose** (`candidates`). A source names the ranges of each record in which a match may begin.
   `costs` chooses the source.
3. **Scan** (`scan`). The metric's kernel scores every window in those ranges, against the data.
   Before that, `bundles` rules out short records together, and `pruning` rules out what a cheap
   bound can.
4. **Select** (`select`). Overlapping matches are thinned, and the rest become `Hits`.

Start at `search`, which drives the four steps from the host. `locate` takes the same steps inside
one traced program. `temporary` makes an index for a call that was given none.
"""
