"""
An area mean with its error
===========================

``area_mean`` fills the gaps, weights each cell by its area, and gives the standard deviation of the
mean. That allows for the errors which neighbouring cells share.

The data are the Met Office's OSTIA sea temperatures in the Niño 3.4 region of the Pacific. Only 20
cells of about 1,100 are kept, as if they were moored buoys.
"""

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xspde  # noqa: F401

ds = xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")
sst = ds["surface_temperature"].sel(longitude=slice(190, 240), time=slice("2007", "2009"))
cells = sst.stack(buoy=["latitude", "longitude"]).reset_index("buoy")
buoys = cells.isel(buoy=np.random.default_rng(0).choice(cells.sizes["buoy"], 20, replace=False))

mean = buoys.spde.area_mean(buoys.spde.fit(), at=sst)  # at= is the grid to average over

truth = sst.weighted(np.cos(np.deg2rad(sst["latitude"]))).mean(["latitude", "longitude"])
value, sd = mean["surface_temperature"], mean["surface_temperature_sd"]
plt.figure(figsize=(8, 4), layout="constrained")
plt.plot(mean["time"], value, label="from 20 cells")
plt.fill_between(mean["time"], value - 1.96 * sd, value + 1.96 * sd, alpha=0.3, label="95% band")
plt.plot(truth["time"], truth, "k.", label="from all cells")
plt.ylabel("Niño 3.4 sea temperature [K]")
plt.xticks(mean["time"][::6], mean["time"][::6].dt.strftime("%b %Y").values)
plt.legend()

covered = abs(value - truth) < 1.96 * sd
print(f"The band holds the mean of all cells in {covered.sum().item()} of {covered.size} months.")
