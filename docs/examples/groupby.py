"""
One fit for each period or season
=================================

A fit is a plain Dataset, so xarray's ``groupby`` can make one for each group and join them.
``pool="time"`` gives all the maps in a group the same parameters.

The data are yearly temperatures over North America from a Met Office climate model, in periods of
30 years. For seasons, group by ``"time.season"`` instead.
"""

import iris_sample_data
import xarray as xr

import xspde  # noqa: F401

ds = xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc")
middle_year = (ds["time"].dt.year // 30 * 30 + 15).drop_attrs().rename("year")


def fit_one(temperature):
    anomaly = (temperature - temperature.mean("time")).assign_attrs(units="K")
    return anomaly.spde.fit(method="multiscale", pool="time")


fit = ds["air_temperature"].groupby(middle_year).map(fit_one)
fit.spde.plot.parameters(["range", "sigma"])

# %%
# The intervals of all the periods overlap. So although this model's climate warms by several
# degrees, there is no clear change in the size or the strength of its year-to-year anomalies.
