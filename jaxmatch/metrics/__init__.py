"""Metrics: the ways of comparing a query with a window of data. They do not know of each other.

| Package | Compares | By |
|---|---|---|
| `hamming` | symbols or bases | the share that differ |
| `pearson` | samples or sound | their correlation |
| `cosine` | rows | the mean cosine of the rows that line up |

Each implements three interfaces. A `metric.Metric` encodes records for the sketch. A
`prepared.PreparedQuery` gives a query's probes, and a kernel that scores windows exactly. An
`alignment.StrandAligner` follows an altered copy. The other modules here are what they share.
"""
