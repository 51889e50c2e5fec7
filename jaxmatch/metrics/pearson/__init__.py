"""Signals: real or complex samples in one channel or several, matched by Pearson correlation."""
