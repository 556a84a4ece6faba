"""Matérn models with more parameters than a range, a sigma and a noise, or with other likelihoods.

A mode search and a design around the mode stand in for the lattice of the plain Gaussian model.
"""
