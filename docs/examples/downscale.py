"""
Downscale and regrid
====================

``at=`` predicts on any other grid. Here a Met Office field of sea-level pressure goes from a
rotated grid of 2.2° to a longitude-latitude grid of 0.5°.

Pressure is smooth, so the model's smoothness is raised from 1 to 2. The finer map is an
interpolation: it has no small features that the data lack, unless a covariate supplies them.
"""

import cartopy.crs as ccrs
import iris_sample_data
import numpy as np
import xarray as xr

import xspde

ds = xr.open_dataset(f"{iris_sample_data.path}/rotated_pole.nc", decode_coords="all")
pressure = ds["air_pressure_at_sea_level"] / 100
pressure = pressure.assign_attrs(long_name="Sea-level pressure", units="hPa")

fit = pressure.spde.fit(model=xspde.Matern(smoothness=2))
grid = {"lon": np.arange(-46, 11, 0.5), "lat": np.arange(44, 71, 0.5)}  # or another Dataset
fine = pressure.spde.predict(fit, at=grid)

figure = pressure.spde.plot.compare(fine, cmap="Spectral_r", figsize=(10, 6))
for ax in figure.axes[:2]:
    ax.set_extent([-45, 10, 45, 70], ccrs.PlateCarree())  # show only the new grid's region
