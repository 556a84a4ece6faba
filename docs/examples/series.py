"""
Smooth a time series
====================

``RandomWalk2`` draws a smooth curve through any series, with a band, and chooses for itself how
smooth the curve should be. It needs no positions.

The data are the monthly Southern Oscillation Index at Darwin. The band is for the curve, so single
months scatter outside it. The whole of 1995 is hidden, and there the band widens.
"""

import iris_sample_data
import xarray as xr

import xspde

ds = xr.open_dataset(f"{iris_sample_data.path}/SOI_Darwin.nc").sel(time=slice("1980", "2009"))
ds["SOI_Darwin"].attrs["long_name"] = "Southern Oscillation Index"
gappy = ds.where(ds["time"].dt.year != 1995)

curve = gappy.spde.smooth(model=xspde.RandomWalk2())
curve.spde.plot.series(data=gappy)
