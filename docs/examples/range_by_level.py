"""
The range by level
==================

A fit keeps every dimension that is not horizontal, so a file with levels gives a profile.

The data are potential temperatures over hills from the Met Office Unified Model, on a grid of
100 m. The two covariates take out each level's overall slope, which would otherwise count as one
very large patch. The smoothness is fixed, so that the levels' ranges mean the same thing.
The blur, which stands for the model's resolution, is estimated.
"""

import iris_sample_data
import xarray as xr

import xspde

ds = xr.open_dataset(f"{iris_sample_data.path}/hybrid_height.nc", decode_coords="all")
theta = ds["air_potential_temperature"].swap_dims(model_level_number="level_height")

slope = ["grid_longitude", "grid_latitude"]
model = xspde.Matern(smoothness=1, blur=None)
fit = theta.spde.fit(model=model, method="multiscale", covariates=slope)
fit.spde.plot.parameters(["range", "sigma"])

# %%
# The patches are about 1 km wide, and largest at the top. Their strength, ``sigma``, is least in
# the well-mixed air near 100 m. The lowest and highest maps show the difference in size.

ends = theta.isel(level_height=[0, -1])
anomaly = (ends - ends.mean(slope)).assign_attrs(long_name="Anomaly", units="K")
anomaly.spde.plot(col="level_height", figsize=(10, 4.8))
