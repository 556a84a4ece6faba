"""Sparse Cholesky factors behind one interface, and selected inversion."""
