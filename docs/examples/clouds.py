"""
Fill the gaps under clouds
==========================

``predict`` fills every missing cell, and says how sure it is of each. ``where=`` keeps the land
empty.

The data are a month of North Atlantic sea temperature from the NEMO ocean model, on its own curved
grid. The clouds are simulated, so the hidden values are known.
"""

import iris_sample_data
import xarray as xr

import xspde

ds = xr.open_dataset(f"{iris_sample_data.path}/NEMO/nemo_1m_20150101-20150201_grid-T.nc")
truth = ds["tos"].squeeze(drop=True).isel(y=slice(215, 262), x=slice(208, 282))
clouds = truth.spde.simulate(xspde.Matern(range=700, sigma=1), seed=1)["tos"] > 0.5
cloudy = truth.where(~clouds)

fit = cloudy.spde.fit(method="multiscale", covariates="nav_lat")
filled = cloudy.spde.predict(fit, where=truth.notnull())
cloudy.spde.plot.compare(filled)

# %%
# The standard deviation (sd) grows towards the middle of each cloud. It is also larger where the
# sea around the cloud is rough, as at the Gulf Stream's front.

filled.spde.plot.sd()

# %%
# Ideally 95% of the hidden values lie within 1.96 sd of their prediction. That share is called the
# coverage.

error = (filled["tos"] - truth).where(clouds)
covered = (abs(error) < 1.96 * filled["tos_sd"]).sum() / error.count()
print(f"RMSE {(error**2).mean().item() ** 0.5:.2f} °C, coverage {covered.item():.0%}")
