"""
Where is a threshold exceeded?
==============================

``exceedance`` gives the probability, at each place, that the field is above a threshold.

The field is the warming of North America from 1961-1990 to 2070-2099 in a Met Office climate model,
under the A1B scenario. It is known here at only 5% of the cells. Where is it above 5 K?
"""

import iris_sample_data
import numpy as np
import xarray as xr

import xspde  # noqa: F401

temperature = xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc")["air_temperature"]
late, early = temperature.sel(time=slice("2070", None)), temperature.sel(time=slice("1961", "1990"))
warming = (late.mean("time") - early.mean("time")).drop_vars("height").rename("warming")
warming.attrs = {"units": "K"}
sparse = warming.where(np.random.default_rng(0).random(warming.shape) < 0.05)

hot = sparse.spde.exceedance(sparse.spde.fit(), 5.0, joint=0.9, seed=0)
hot.spde.plot("warming_probability", cmap="Reds", figsize=(8, 5))

# %%
# Among many places that are each 90% sure, some will be wrong. ``joint=0.9`` finds a smaller
# region, in which all the places exceed the threshold together with a probability of 90%. That
# holds under the model, which does not know that warming changes sharply at a coast. This is the
# true warming inside that region.

inside = warming.where(hot["warming_region"] == 1)
inside.spde.plot(cmap="YlOrRd", vmin=5, figsize=(8, 5))
print(f"Of {inside.count().item()} cells there, {(inside > 5).sum().item()} exceed 5 K.")
