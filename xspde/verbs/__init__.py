"""Each verb, once, for every model."""
