"""Where numerical work runs: in NumPy or JAX, and on which devices."""
