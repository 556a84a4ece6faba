"""
The range through time
======================

How large are a year's warm and cold patches? The range answers that: it is the distance at which
the correlation has fallen to about 0.13. ``method="multiscale"`` is the way to estimate it on a
grid, and it makes one fit for each time.

The data are yearly temperatures over North America from a Met Office climate model. Subtract the
climate first, or the range will describe the contrast between north and south.
"""

import iris_sample_data
import xarray as xr

import xspde  # noqa: F401

ds = xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc")
temperature = ds["air_temperature"].sel(time=slice("1961", "1990"))
anomaly = (temperature - temperature.mean("time")).assign_attrs(units="K")

fit = anomaly.spde.fit(method="multiscale")
fit.spde.plot.parameters(["range", "sigma"])

# %%
# ``sigma`` is the size of the anomalies. One map holds only a few patches, so each year's interval
# is wide. The warning is for the year with the cross, whose patches are too large for this domain.
# ``pool=`` gives one estimate from all the years.

pooled = anomaly.spde.fit(method="multiscale", pool="time")
table = pooled.spde.summary()
print(table.loc[["range", "sigma"], ["q025", "median", "q975", "units"]].round(2))
