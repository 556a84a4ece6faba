"""The numerics of `Coupled`."""
