"""The families of the nonlinear equations."""
