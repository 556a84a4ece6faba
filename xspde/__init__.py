"""Matérn SPDE models for climate fields, through the ``.spde`` accessor of xarray."""
