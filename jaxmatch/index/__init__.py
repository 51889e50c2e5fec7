"""Records, blocks, verification, the dense fallback, hits, storage and sharding."""
