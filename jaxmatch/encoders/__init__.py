"""Each kind of data becomes a white, unit-power stream, and says how a hit is scored."""
