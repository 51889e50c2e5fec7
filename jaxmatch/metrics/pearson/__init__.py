"""Samples and sound, compared by Pearson correlation."""
