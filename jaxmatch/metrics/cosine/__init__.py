"""Sequences of vectors, compared by the mean cosine of the rows that line up."""
