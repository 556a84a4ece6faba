"""The cost of estimating the smoothness: against GPBoost with it fixed, and on large grids.

Run with one BLAS thread. Name cases to run only those: ``slice``, ``masked`` or ``global``.
"""

import sys
import warnings

import numpy as np
import xarray as xr
from measure import DATA, exact_fields, in_fresh_process, timed
from peers import era5_slice, gpboost

import xspde

FREE = xspde.Matern(smoothness=None)


def fit_and_predict(data):
    fit_time, fit = timed(lambda: data.spde.fit(model=FREE))
    predict_time, _ = timed(lambda: data.spde.predict(fit))
    return fit_time, predict_time, fit["smoothness"].item(), fit["status"].item()


def one_slice():
    slices = {"simulated": exact_fields(1, 61, 81)["noisy"].isel(time=0, drop=True)}
    if DATA.is_dir():
        slices["ERA5 u10"] = era5_slice()
    fit_and_predict(slices["simulated"][:24, :25])  # loads the compiled kernels
    print("| 81 x 61 slice | Smoothness | xspde, s | GPBoost at smoothness 1.5, s | Ratio |")
    print("|---|---|---|---|---|")
    for name, data in slices.items():
        *times, smoothness, _ = fit_and_predict(data)
        ours, theirs = sum(times), sum(gpboost(data, data)[:2])
        print(f"| {name} | {smoothness:.2f} | {ours:.1f} | {theirs:.1f} | {theirs / ours:.1f} |")


def masked_grid():
    grid = xr.Dataset(coords={"lat": 20 + 0.1 * np.arange(300), "lon": 0.1 * np.arange(500)})
    field = grid.spde.simulate(xspde.Matern(400, 2, 1.5), seed=0)["field"]
    height = grid.spde.simulate(xspde.Matern(1200, 1, 2), seed=1)["field"]
    noisy = field + np.random.default_rng(0).normal(0, 0.05, field.shape)
    return fit_and_predict(noisy.where(height < height.quantile(0.7)))


def global_grid():
    grid = xr.Dataset(coords={"lat": np.linspace(90, -90, 721), "lon": 0.25 * np.arange(1440)})
    field = grid.spde.simulate(xspde.Matern(600, 2, 1.5), seed=0)["field"]
    return fit_and_predict(field + np.random.default_rng(0).normal(0, 0.05, field.shape))


def large(name, case):
    (fit_time, predict_time, smoothness, status), peak = in_fresh_process(case)
    print(f"{name}, simulated with smoothness 1.5: estimate {smoothness:.3f}, status {status}")
    print(f"  fit {fit_time:.0f} s, predict {predict_time:.0f} s, peak {peak / 1e3:.1f} GB")


CASES = {
    "slice": one_slice,
    "masked": lambda: large("300 x 500 with 30% masked", masked_grid),
    "global": lambda: large("721 x 1440, complete", global_grid),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.XspdeWarning)
    for chosen in sys.argv[1:] or CASES:
        CASES[chosen]()
