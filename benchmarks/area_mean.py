"""How often the 95% interval of `area_mean` covers the truth, on simulated fields.

python benchmarks/area_mean.py
"""

import warnings

import numpy as np
import xarray as xr

import xspde

if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.XspdeWarning)
    coords = {"member": np.arange(200), "lat": np.arange(70, 39, -2), "lon": np.arange(0, 50, 2.5)}
    truth = xr.DataArray(0.0, coords, list(coords)).spde.simulate(xspde.Matern(1200, 2), seed=0)[
        "field"
    ]
    data = truth + np.random.default_rng(0).normal(0, 0.5, truth.shape)
    data = data.where((abs(data.lat - 58) > 7) | (abs(data.lon - 25) > 12))
    region = (data.lat > 50) & (data.lon > 10)
    found = data.spde.area_mean(data.spde.fit(), where=region)
    true = truth.weighted(np.cos(np.radians(data.lat)) * region).mean(["lat", "lon"])
    print(f"coverage {(abs(found['field'] - true) < 1.96 * found['field_sd']).mean():.1%}")
