"""
From stations to a map
======================

``open_table`` reads a CSV or Excel file of stations, and ``predict`` maps them. A covariate that is
known everywhere, such as latitude or height, carries the large-scale pattern.

The 200 stations here are random cells of a Met Office climate model's yearly temperature.
"""

import iris_sample_data
import xarray as xr

import xspde

ds = xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc")
truth = ds["air_temperature"].sel(time="2000").squeeze(drop=True).reset_coords(drop=True)
table = truth.to_dataframe("temperature (K)").reset_index().sample(200, random_state=0)

stations = xspde.open_table(table)  # or open_table("stations.csv")
fit = stations.spde.fit("temperature", covariates="lat")
grid = {"lon": truth["longitude"].values, "lat": truth["latitude"].values}
mapped = stations.spde.predict(fit, at=grid)
stations.spde.plot.compare(mapped, cmap="RdYlBu_r")

# %%
# The standard deviation shows where another station would help most.

mapped.spde.plot.sd()

# %%
# Cross-validation predicts each station from the others. ``coverage`` is the share of stations
# inside their 95% intervals.

scores = stations.spde.cross_validate(fit)
print(f"RMSE {scores['rmse'].item():.2f} K, coverage {scores['coverage'].item():.0%}")
