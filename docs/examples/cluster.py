"""
A long record on a cluster
==========================

With chunked data every verb is lazy, and dask spreads the work. Chunk along time, and keep each map
whole. The results do not depend on the chunks.

The data are 240 years of a Met Office climate model under the A1B scenario. The cluster here is
this computer's cores. For a real one, write ``Client(address)`` and change nothing else.
"""

import iris_sample_data
import xarray as xr
from dask.distributed import Client

import xspde  # noqa: F401

ds = xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc", chunks={"time": 120})
temperature = ds["air_temperature"]
anomaly = (temperature - temperature.isel(time=slice(40)).mean("time")).assign_attrs(units="K")

lazy = anomaly.spde.fit(method="multiscale")  # nothing is read or fitted yet
with Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None):
    fit = lazy.compute()

fit.spde.plot.parameters(["intercept", "sigma"])

# %%
# The intercept is the mean of each year's map, so it follows the warming since 1860-1899. Sigma
# grows too, because the land and the north warm faster than the rest.
#
# A worker's warnings go to its own log, so count the fits by their status, where 0 is good. Status
# 6 marks the years, mostly late ones, whose pattern is too large for the domain to show its range.

print(fit["status"].to_series().value_counts().to_dict())
