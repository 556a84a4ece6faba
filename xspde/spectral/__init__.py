"""Kalman filtering and smoothing of gridded records, one spatial mode at a time (Pieper, 2021)."""
