"""
Vorticity and divergence from stations
======================================

``Helmholtz`` fits the two components of a wind together, as a rotating part plus a diverging part.
Its prediction includes the vorticity and the divergence, each with a standard deviation, even from
scattered stations.

The winds are simulated at 100 stations, and mostly rotate, as winds do in the upper air.
"""

import numpy as np
import xarray as xr

import xspde

lon, lat = np.random.default_rng(0).uniform([-30, 35], [20, 65], (100, 2)).T
sites = xr.Dataset(coords={"lon": ("station", lon), "lat": ("station", lat)})
flow = xspde.Helmholtz(
    rotational_range=2000, rotational_sigma=12, divergent_range=1500, divergent_sigma=4
)
soundings = sites.spde.simulate(flow, seed=0)[["u", "v"]]
soundings["u"].attrs["units"] = soundings["v"].attrs["units"] = "m/s"

fit = soundings.spde.fit(["u", "v"], model=xspde.Helmholtz())
maps = soundings.spde.predict(fit, at={"lon": np.arange(-28, 19.0), "lat": np.arange(37, 64.0)})
maps.spde.plot.wind()

# %%
# Vorticity is positive where the wind turns anticlockwise. On the same colour scale, the divergence
# is much weaker.

parts = maps[["vorticity", "divergence"]].to_dataarray(
    "part", name="Simulated vorticity and divergence"
)
parts.assign_attrs(units="s-1").spde.plot(col="part")
print(f"Rotational share of the variance: {fit['rotational_share'].max().item():.0%}")
