"""
Map rain
========

Rain is often zero and never negative, but a plain fit dips below zero beside each shower.
``transform="sqrt"`` models the square root instead, and gives its results back in mm.

The rain is simulated, at 250 gauges.
"""

import numpy as np
import xarray as xr

import xspde

lon, lat = np.random.default_rng(0).uniform([-4, 44], [8, 51], (250, 2)).T
sites = xr.Dataset(coords={"lon": ("gauge", lon), "lat": ("gauge", lat)})
field = sites.spde.simulate(xspde.Matern(range=300, sigma=2), seed=1)["field"]
gauges = (field.clip(min=0) ** 2).drop_attrs().rename("rain")
gauges.attrs = {"long_name": "simulated rain", "units": "mm"}

fit = gauges.spde.fit(transform="sqrt")
grid = {"lon": np.arange(-4, 8, 0.15), "lat": np.arange(44, 51, 0.1)}
rain = gauges.spde.predict(fit, at=grid)
gauges.spde.plot.compare(rain, cmap="GnBu")

# %%
# Thresholds are in mm too. This is the chance of more than 1 mm.

gauges.spde.exceedance(fit, 1.0, at=grid).spde.plot("rain_probability", cmap="GnBu")
