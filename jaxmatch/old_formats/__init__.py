"""What earlier releases stored and this one no longer writes. Only the code that loads uses it."""
