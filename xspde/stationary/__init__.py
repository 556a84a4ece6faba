"""Stationary models that are known by their spectra: covariances and exact draws."""
