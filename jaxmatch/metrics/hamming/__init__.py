"""Symbols and DNA: matched by Hamming distance, and aligned by edit distance."""
