"""Pure JAX, no I/O: plan, phases, fold, sketch, bins, decoders and scores."""
