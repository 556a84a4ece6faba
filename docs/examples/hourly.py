"""
From six-hourly to hourly
=========================

``smooth`` gives the times between a record's steps. It follows the weather as it moves, where
linear interpolation fades one map into the next.

The wind is simulated for every hour, and only every sixth hour is kept.
"""

import matplotlib.pyplot as plt

import xspde

truth = xspde.tutorial.era5_like(steps=49, resolution=0.5)["u10"]
six_hourly = truth.isel(valid_time=slice(None, None, 6))

hourly = six_hourly.spde.smooth(times=truth["valid_time"])

place = {"longitude": -5, "latitude": 38}
hourly.spde.plot.series(at=place, data=six_hourly)
plt.plot(truth["valid_time"], truth.sel(place), "k:", label="hourly truth")
plt.legend(ncols=4, loc="upper left", frameon=False)

# %%
# The band is widest half way between two steps. The errors over the whole grid are:

linear = six_hourly.interp(valid_time=truth["valid_time"])
for name, estimate in {"linear": linear, "smooth": hourly["u10"]}.items():
    print(f"{name}: RMSE {((estimate - truth) ** 2).mean().item() ** 0.5:.2f} m/s")
