"""How much of a window may be missing. These limits are part of what a match means."""

FULL_OVERLAP = 0.9
"""A window counts as whole if this share of its samples is present.

So a copy may lose a tenth of itself to a gap, or to the end of a recording, and keep its score.
"""

LEAST_OVERLAP = 0.25
"""A window with a smaller share present scores 0, since so few samples may correlate by chance.

The limit by which dead channels are found, in `metrics/pearson/dropouts.py`, is derived from it.
"""
