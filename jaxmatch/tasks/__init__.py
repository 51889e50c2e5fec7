"""Questions that are built on the engine: `align`, `repeats` and `watch`."""
