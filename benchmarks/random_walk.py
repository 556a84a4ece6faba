"""RandomWalk2 against a loop over SciPy's cross-validated smoothing spline, in CPU time.

Usage: python benchmarks/random_walk.py [era5_uk_t2m_hourly.grib]

Without the file, a simulated record of the same size stands in for it.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.interpolate import make_smoothing_spline
from threadpoolctl import threadpool_limits

import xspde

SPLINES_TIMED = 12


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    best = np.inf
    for _ in range(repeats):
        start = time.process_time()
        work()
        best = min(best, time.process_time() - start)
    return best


def noisy_sines(count: int, length: int, noise_sd: float = 0.3) -> tuple[xr.DataArray, np.ndarray]:
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, length, length))
    truth = np.sin(2 * np.pi * (t / 60 + rng.random((count, 1))))
    values = truth + noise_sd * rng.normal(size=truth.shape)
    return xr.DataArray(values, {"time": t}, ("member", "time"), name="v"), truth


def smooth(data: xr.DataArray) -> xr.Dataset:
    return data.spde.smooth(model=xspde.RandomWalk2())


def against_the_spline(data: xr.DataArray) -> None:
    rows = data.transpose(..., "time").values.reshape(-1, data.sizes["time"]).astype(float)
    t = np.arange(rows.shape[1], dtype=float)
    picked = rows[np.linspace(0, len(rows) - 1, SPLINES_TIMED).astype(int)]
    each = seconds(lambda: [make_smoothing_spline(t, y)(t) for y in picked]) / SPLINES_TIMED
    ours = seconds(lambda: smooth(data), 2)
    print(f"{len(rows)} series of {t.size} steps: fit, mean and sd in {ours:.2f} s")
    print(f"  {each * len(rows) / ours:.0f} times faster than splines (timed on {SPLINES_TIMED})")


def accuracy() -> None:
    for noise_sd in (0.1, 0.3, 1.0):
        data, truth = noisy_sines(30, 150, noise_sd)
        t = data["time"].values
        spline = np.array([make_smoothing_spline(t, y)(t) for y in data.values])
        ratio = np.linalg.norm(smooth(data)["v"].values - truth) / np.linalg.norm(spline - truth)
        print(f"noise sd {noise_sd}: RMSE {ratio:.3f} of the spline's, on 30 simulated series")


def scaling() -> None:
    first = None
    for length in (10_000, 100_000, 1_000_000):
        data = noisy_sines(2, length)[0]
        cost = seconds(lambda data=data: smooth(data), 2) / length
        first = first or cost
        print(f"{length:>9,} steps: {cost / first:.2f} of the first length's cost per step")


if __name__ == "__main__":
    with threadpool_limits(1):
        smooth(noisy_sines(1, 50)[0])  # compiles
        if len(sys.argv) > 1:
            against_the_spline(xr.load_dataset(sys.argv[1], engine="cfgrib", indexpath="")["t2m"])
        else:
            against_the_spline(noisy_sines(1617, 744)[0])
        accuracy()
        scaling()
