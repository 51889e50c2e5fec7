"""A file becomes named records that can be read by range."""
