"""The fast path for a stationary Gaussian Matérn model.

Its likelihood needs a factor only for each smoothness, range and noise ratio, so all slices walk
one lattice of those and share the factors. That is why it has its own search, and its own batched
least squares, beside the general ones.
"""
