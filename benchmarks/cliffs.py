"""CPU time for fit, mean and sd on the problems that leave the complete grid at a whole smoothness.

Usage: python benchmarks/cliffs.py [--save FOLDER] [case ...]

To compare two checkouts, run it from each with ``--save``, which keeps the fits and predictions.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from measure import DATA, exact_fields, in_fresh_process, timed

import xspde

FREE = xspde.Matern(smoothness=None)


def stations(steps, outages):
    rng = np.random.default_rng(0)
    fields = exact_fields(steps, 61, 81)["noisy"].stack(station=["y", "x"]).reset_index("station")
    data = fields.isel(station=rng.permutation(fields.sizes["station"])[:500])
    data = data.assign_coords({name: data[name] + rng.uniform(-0.01, 0.01, 500) for name in "xy"})
    return data.where(rng.random(data.shape) >= outages)


def era5(steps):
    """Winds off Guiana, or simulated fields of the same size where the file is absent."""
    if not DATA.is_dir():
        return exact_fields(steps, 73, 61)["noisy"]
    return xr.load_dataset(DATA / "era5_guiana_hourly_newcds.nc")["u10"][:: 120 // steps]


def grid(size, land=0.0):
    data = exact_fields(1, size, size)["noisy"].squeeze(drop=True)
    return _masked(data, exact_fields(1, size, size, 1)["truth"].values[0], land)


def globe(land):
    cells = xr.Dataset(coords={"lat": np.arange(-89.5, 90), "lon": np.arange(0.5, 360)})
    field, height = (
        cells.spde.simulate(xspde.Matern(*stated), seed=seed)["field"]
        for seed, stated in enumerate([(1500, 2, 1), (5000, 1, 2)])
    )
    return _masked(field + np.random.default_rng(0).normal(0, 0.2, field.shape), height, land)


def _masked(data, height, share):
    return data.where(np.asarray(height) <= np.quantile(height, 1 - share))


CASES = {
    "points": lambda: (stations(1, 0.0), None),
    "outages": lambda: (stations(100, 0.1), None),
    "slice": lambda: (era5(1), None),
    "fraction": lambda: (era5(1), xspde.Matern(smoothness=1.5)),
    "fixed120": lambda: (era5(120), None),
    "second120": lambda: (era5(120), xspde.Matern(smoothness=2)),
    "third120": lambda: (era5(120), xspde.Matern(smoothness=3)),
    "free1": lambda: (era5(1), FREE),
    "free12": lambda: (era5(12), FREE),
    "free120": lambda: (era5(120), FREE),
    "complete": lambda: (grid(240), None),
    "land": lambda: (grid(240, 0.35), None),
    "globe": lambda: (globe(0.3), None),
    "million": lambda: (grid(1000), None),
}


def run(name, folder):
    data, model = CASES[name]()
    small = data.isel({dim: slice(2 if "time" in dim else 24) for dim in data.dims})
    small = small.fillna(0) if name == "globe" else small
    small.spde.predict(small.spde.fit(model=model))  # loads the compiled kernels
    fit_time, fit = timed(lambda: data.spde.fit(model=model))
    predict_time, predicted = timed(lambda: data.spde.predict(fit))
    if folder:
        fit.to_netcdf(folder / f"{name}_fit.nc")
        predicted.to_netcdf(folder / f"{name}_predicted.nc")
    return fit_time, predict_time


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--save", type=Path)
    arguments = parser.parse_args()
    for case in arguments.cases:
        times, peak = in_fresh_process(run, case, arguments.save)
        print(
            f"{case:9} fit {times[0]:6.2f} s, predict {times[1]:6.2f} s, {peak:.0f} MB", flush=True
        )
