"""A query becomes probes, then anchors, then checked hits."""
