"""How well `smooth`, with no arguments, restores hourly ERA5 winds that were spoiled on purpose.

python benchmarks/smoothing_skill.py FILE.nc [--gaps]
"""

import argparse
import time

import numpy as np
import xarray as xr
from scipy import ndimage
from threadpoolctl import threadpool_limits

import xspde  # noqa: F401  (registers the accessor)


def rms(values):
    return float(np.sqrt(np.mean(np.asarray(values) ** 2)))


def smoothed(data, truth, **options):
    """The errors, whether each is within its 95% interval, and the CPU seconds."""
    start = time.process_time()
    result = data.spde.smooth(**options)
    error = (result[truth.name] - truth).values
    covered = np.abs(error) < 1.96 * result[f"{truth.name}_sd"].values
    return error, covered, time.process_time() - start


def denoising(truth):
    noisy = truth + np.random.default_rng(1).normal(size=truth.shape)
    error, covered, seconds = smoothed(noisy, truth)
    edge = np.ones(truth.shape[1:], bool)
    edge[2:-2, 2:-2] = False
    print(
        f"{truth.name} with noise of sd 1: RMSE {rms(error):.3f}, two edge cells "
        f"x{rms(error[:, edge]) / rms(error):.2f}, coverage {covered.mean():.1%}, {seconds:.0f} s"
    )


def every_third(truth):
    dim, steps = truth.dims[0], (len(truth) - 1) // 3 * 3 + 1
    truth, between = truth[:steps], np.arange(steps) % 3 > 0
    error, covered, seconds = smoothed(truth[::3], truth, times=truth[dim])
    linear = truth[::3].interp({dim: truth[dim]}) - truth
    print(
        f"{truth.name} from every third step: {rms(error[between]) / rms(linear[between]):.2f} of "
        f"linear interpolation's RMSE, coverage {covered[between].mean():.1%}, {seconds:.0f} s"
    )


def moving_gaps(truth):
    white = np.random.default_rng(1).normal(size=truth.shape)
    blobs = ndimage.gaussian_filter(white, (2, 5, 5), mode="wrap")
    blobs = np.stack([np.roll(field, step, axis=1) for step, field in enumerate(blobs)])
    gaps = blobs > np.quantile(blobs, 0.7)
    data = truth.where(~gaps)
    error, covered, seconds = smoothed(data, truth)
    linear = (data.interpolate_na(truth.dims[0]) - truth).values
    each_step = (data.spde.predict(data.spde.fit())[truth.name] - truth).values
    scored = gaps & ~np.isnan(linear)
    print(
        f"{truth.name} in moving gaps over 30%: RMSE {rms(error[scored]):.3f}, against "
        f"{rms(each_step[scored]):.3f} for predict and {rms(linear[scored]):.3f} for linear "
        f"interpolation, coverage {covered[gaps].mean():.1%}, {seconds:.0f} s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", help="u10 and v10 over (time, latitude, longitude)")
    parser.add_argument("--gaps", action="store_true", help="also fill moving gaps, which is slow")
    arguments = parser.parse_args()
    ds = xr.load_dataset(arguments.file).reset_coords(drop=True)
    with threadpool_limits(1):
        denoising(ds["u10"])
        every_third(ds["u10"])
        every_third(ds["v10"])
        if arguments.gaps:
            moving_gaps(ds["u10"])
