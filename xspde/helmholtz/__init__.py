"""The numerics of `Helmholtz`."""
