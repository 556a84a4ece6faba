"""Draw docs/readme.png: ``python docs/readme_picture.py FILE``.

The file is ERA5's u10, v10 and sst at 12 UTC on 1 to 27 January 2022, for 6 W to 37 E and 29 to
46 N. The clouds are simulated.
"""

import sys
from pathlib import Path

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import xarray as xr

import xspde

CREDIT = (
    "ERA5, January 2022. Contains modified Copernicus Climate Change Service information. "
    "Neither the European Commission nor ECMWF is responsible for any use of it."
)

ds = xr.open_dataset(sys.argv[1])
ranges = ds.spde.fit(["u10", "v10"], method="multiscale")

sst = (ds["sst"].isel(time=0) - 273.15).assign_attrs(units="°C", long_name="Sea temperature")
clouds = sst.spde.simulate(xspde.Matern(range=300, sigma=1), seed=0)["sst"] > 0.5
cloudy = sst.where(~clouds)
fit = cloudy.spde.fit(method="multiscale", covariates="latitude")
filled = cloudy.spde.predict(fit, where=sst.notnull())

figure = plt.figure(figsize=(11, 6.6), layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=[1.4, 1])
maps = top.subplots(1, 2, subplot_kw={"projection": ccrs.Mercator(15)})
cloudy.spde.plot.compare(filled, ax=maps, cmap="plasma", robust=True)
hidden = xr.ones_like(sst).where(clouds & sst.notnull())
grey = {"cmap": "Greys", "vmin": 0, "vmax": 3, "transform": ccrs.PlateCarree()}
maps[0].pcolormesh(sst["longitude"], sst["latitude"], hidden, **grey)
maps[0].set_title("Sea temperature under simulated clouds (grey)", y=1.0)
maps[1].set_title("Filled by predict()", y=1.0)
curves = bottom.subplots()
ranges.spde.plot.parameters("range", ax=curves)
curves.set(title="The range of the 10 m wind from fit(), with 95% intervals", xlabel="")
curves.get_legend().set_loc("upper left")
bottom.supxlabel(CREDIT, fontsize=8, color="0.35")
figure.savefig(Path(__file__).with_name("readme.png"), dpi=110)
