"""Heat on 200 cells of a wind file taken as stations, with 30% of the values dropped.

Usage: python benchmarks/stations.py era5_guiana_hourly_newcds.nc
"""

import sys
import time

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import xspde

STATIONS, DROPPED = 200, 0.3


def compare(field: xr.DataArray) -> None:
    rng = np.random.default_rng(0)
    cells = np.unravel_index(rng.choice(field[0].size, STATIONS, replace=False), field.shape[1:])
    picks = zip(field.dims[1:], cells, strict=True)
    truth = field.isel({dim: xr.Variable("station", index) for dim, index in picks})
    dropped = rng.random(truth.shape) < DROPPED
    data = truth.where(~dropped)
    for label, method in (
        ("Heat", lambda: data.spde.smooth(model=xspde.Heat())),
        ("Matern for each timestep", lambda: data.spde.predict(data.spde.fit())),
        ("linear in time", lambda: data.interpolate_na(field.dims[0]).to_dataset()),
    ):
        start = time.process_time()
        result = method()
        seconds = time.process_time() - start
        errors = (result[field.name] - truth).values[dropped]
        line = f"{field.name}, {label}: RMSE {np.sqrt(np.nanmean(errors**2)):.3f}, {seconds:.1f} s"
        if f"{field.name}_sd" in result:
            sds = result[f"{field.name}_sd"].values[dropped]
            line += f", coverage {np.mean(np.abs(errors) < 1.96 * sds):.1%}"
        print(line, flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        for name in ("u10", "v10"):
            compare(xr.load_dataset(sys.argv[1])[name])
