"""Symbols of any alphabet, compared by the share of them that differ."""
