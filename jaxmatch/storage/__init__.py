"""A folder becomes segments, and segments a folder."""
