"""Records become blocks, and blocks rows of a sketch, on one device or a mesh."""
