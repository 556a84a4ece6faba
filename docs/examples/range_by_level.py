"""
The range by level
==================

A fit keeps every dimension that is not horizontal, so a file with levels gives a profile.

The data are potential temperatures from the Met Office Unified Model, on a grid of 100 m over
hills. Ranges can be compared only at one smoothness, so it is fixed here.
"""

import iris_sample_data
import xarray as xr

import xspde

ds = xr.open_dataset(f"{iris_sample_data.path}/hybrid_height.nc")
ds = ds.swap_dims(model_level_number="level_height").isel(level_height=slice(None, None, 2))

model = xspde.Matern(smoothness=1)
fit = ds.spde.fit("air_potential_temperature", model=model, method="multiscale")
fit.spde.plot.parameters("range", figsize=(7, 4))

# %%
# The lowest level is full of small eddies, which give a short and well-determined range. Higher up
# only a few broad patches fit in the 10 km of the map, so the interval is wide.

ends = ds["air_potential_temperature"].isel(level_height=[0, -1])
anomaly = ends - ends.mean(["grid_latitude", "grid_longitude"])
anomaly.assign_attrs(units="K", long_name="Anomaly").spde.plot(col="level_height")
