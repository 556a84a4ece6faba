"""Datasets to arrays and back: CF detection, time, dask mapping and the fit format."""
