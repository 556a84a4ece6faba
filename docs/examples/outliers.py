"""
Discount outliers
=================

A few mistyped values can spoil a whole map. The default fit keeps them. It warns of them here, but
it does not always notice them. ``likelihood=StudentT()`` gives them almost no weight.

The 250 stations are random cells of a Met Office field of sea-level pressure. Three of them are
given an error of 50 hPa.
"""

import iris_sample_data
import numpy as np
import xarray as xr

import xspde

ds = xr.open_dataset(f"{iris_sample_data.path}/rotated_pole.nc", decode_coords="all")
truth = (ds["air_pressure_at_sea_level"] / 100).rename("pressure")
truth.attrs.update(long_name="Sea-level pressure", units="hPa")
cells = truth.stack(station=["grid_latitude", "grid_longitude"]).reset_index("station")
stations = cells.isel(station=np.random.default_rng(0).choice(cells.size, 250, replace=False))
stations[:3] += [50, -50, 50]

fits = {
    "Default": stations.spde.fit(),
    "StudentT": stations.spde.fit(likelihood=xspde.StudentT()),
}
maps = [stations.spde.predict(fit, at=truth) for fit in fits.values()]
both = xr.concat(maps, xr.DataArray(list(fits), dims="likelihood"))
both.spde.plot("pressure", col="likelihood", cmap="Spectral_r")

# %%
# A prediction at the stations themselves holds the weight of each. It is near 1 for an ordinary
# value and near 0 for an outlier.

weight = stations.spde.predict(fits["StudentT"])["pressure_weight"]
print("Discounted stations:", np.flatnonzero(weight < 0.02))
