"""The stochastic heat equation on a line, and its Matérn relative on stations."""
