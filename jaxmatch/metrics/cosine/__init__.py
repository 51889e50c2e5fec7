"""Sequences of vectors, matched by the mean cosine of their rows; and sound as such a sequence."""
