"""Audio: a signal that is mixed, resampled and whitened for the sketch."""
