"""jaxmatch."""
