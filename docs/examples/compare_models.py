"""
Compare two models
==================

Fit both, and keep the one that predicts held-out values better. The CRPS is a mean error that also
rewards an honest standard deviation, so lower is better. For ``log_evidence``, higher is better.

The data are infrared temperatures of clouds and sea in the Atlantic, from EUMETSAT's SEVIRI
instrument. Are they rough, with a smoothness of 0.5, or smooth, with 2?
"""

import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr

import xspde

ds = xr.open_dataset(f"{iris_sample_data.path}/toa_brightness_stereographic.nc")
image = ds.isel(y=slice(75, 115), x=slice(55, 100))
image.spde.plot("data", cmap="Greys")

# %%

fits = {value: image.spde.fit(model=xspde.Matern(smoothness=value)) for value in (0.5, 2)}
for smoothness, fit in fits.items():
    crps, evidence = image.spde.cross_validate(fit)["crps"].item(), fit["log_evidence"].item()
    print(f"smoothness {smoothness}: CRPS {crps:.2f} K, log evidence {evidence:.0f}")

# %%
# The variogram shows at which distances a model fails. It is half the mean squared difference
# between two cells, plotted against the distance between them.

_, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (smoothness, fit) in zip(axes, fits.items(), strict=True):
    image.spde.plot.variogram(fit, ax=ax).set_title(f"Smoothness {smoothness}")
