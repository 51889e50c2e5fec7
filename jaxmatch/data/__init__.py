"""Records and queries as the engine reads them."""
