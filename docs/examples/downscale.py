"""
Downscale and regrid
====================

``at=`` predicts on any other grid. Here a Met Office field of sea-level pressure goes from a
rotated grid of 2.2° to a longitude-latitude grid of 0.5°.

Pressure is smooth, so the model's smoothness is raised from 1 to 2. The finer map is an
interpolation: it has no small features that the data lack, unless a covariate supplies them.
"""

import iris_sample_data
import numpy as np
import xarray as xr

import xspde

ds = xr.open_dataset(f"{iris_sample_data.path}/rotated_pole.nc")
fit = ds.spde.fit(model=xspde.Matern(smoothness=2))

grid = {"lon": np.arange(-30, 20, 0.5), "lat": np.arange(42, 66, 0.5)}
fine = ds.spde.predict(fit, at=grid)
for ax in ds.spde.plot.compare(fine, figsize=(11, 5.5)).axes[:2]:
    ax.set_extent([-29, 19, 43, 62])  # show only the new grid's region

# %%
# The standard deviation is least at the centres of the coarse cells, where the data are.

fine.spde.plot.sd()
