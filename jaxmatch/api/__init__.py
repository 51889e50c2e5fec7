"""The one front end: `Index`, `find` and `align`, which open data and queries."""
