"""
Compare two models
==================

Fit both, and keep the one that predicts held-out values better. The CRPS is a mean error that also
rewards an honest standard deviation, so lower is better. For ``log_evidence``, higher is better.

The data are infrared temperatures of clouds south-west of Ireland, from EUMETSAT's SEVIRI
instrument. The clouds lie in bands. Is it worth letting the range depend on the direction?
"""

import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr

import xspde

ds = xr.open_dataset(f"{iris_sample_data.path}/toa_brightness_stereographic.nc")
image = ds.isel(y=slice(78, 118), x=slice(95, 145))
image.spde.plot("data", cmap="Blues")

# %%

models = {"Isotropic": xspde.Matern(), "Anisotropic": xspde.Matern(anisotropy=None)}
fits = {name: image.spde.fit(model=model) for name, model in models.items()}
for name, fit in fits.items():
    crps, evidence = image.spde.cross_validate(fit)["crps"].item(), fit["log_evidence"].item()
    print(f"{name}: CRPS {crps:.2f} K, log evidence {evidence:.0f}")

# %%
# Both scores favour the anisotropic model, and the variogram shows why. It is half the mean squared
# difference between two cells, against the distance between them. Cells differ much more across the
# bands than along them. Both fits overstate the differences at a few hundred km, because the
# default method attends mostly to close neighbours. To quote a range, use ``method="multiscale"``.

_, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    image.spde.plot.variogram(fit, ax=ax).set_title(name)
