"""Flags in; formatted hits, progress and plots out."""
