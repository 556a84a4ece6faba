"""How well `smooth`, with no argument but `times`, restores thinned or spoiled hourly ERA5.

python benchmarks/smoothing_skill.py FILE [--steps N] [--tasks between days forecasts ...]
"""

import argparse
import time

import numpy as np
import xarray as xr
from scipy import ndimage
from threadpoolctl import threadpool_limits

import xspde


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


def from_every(truth, stride):
    """The omitted steps' RMSE over linear interpolation's, their coverage, and the CPU seconds."""
    dim, steps = truth.dims[0], (len(truth) - 1) // stride * stride + 1
    truth, between = truth[:steps], np.arange(steps) % stride > 0
    error, covered, seconds = smoothed(truth[::stride], truth, times=truth[dim])
    linear = truth[::stride].interp({dim: truth[dim]}) - truth
    return rms(error[between]) / rms(linear[between]), covered[between].mean(), seconds


def between(truth):
    for stride in (3, 6):
        ratio, coverage, seconds = from_every(truth, stride)
        print(
            f"{truth.name} from every {stride} steps: {ratio:.3f} of linear interpolation's RMSE, "
            f"coverage {coverage:.1%}, {seconds:.1f} s"
        )


def days(truth, every=23):
    """By default a sample, whose records start at different hours."""
    starts = range(0, len(truth) - 24, every)
    ratios = [from_every(truth[s : s + 25], stride)[0] for s in starts for stride in (3, 6)]
    print(f"{truth.name} in {len(ratios)} one-day records: {min(ratios):.3f} to {max(ratios):.3f}")


def all_days(truth):
    days(truth, 1)


def forecasts(truth):
    leads, ratios, coverages = np.array([3, 6, 12]), [], []
    for stop in np.linspace(48, len(truth) - 12, 10).astype(int):
        future = truth[stop - 1 + leads]
        error, covered, _ = smoothed(truth[stop - 48 : stop], future, times=future[truth.dims[0]])
        persistence = future.values - truth[stop - 1].values
        ratios.append([rms(a) / rms(b) for a, b in zip(error, persistence, strict=True)])
        coverages.append(covered.mean(axis=(1, 2)))
    print(
        f"{truth.name} {leads} steps ahead, from 10 records of 48 steps: "
        f"{np.mean(ratios, 0).round(2)} of persistence's RMSE, "
        f"coverage {np.mean(coverages, 0).round(2)}"
    )


def finer(truth):
    """Every other row, column and step."""
    truth = truth[tuple(slice((min(n, 49) - 1) // 2 * 2 + 1) for n in truth.shape)]
    coarse, at = truth[::2, ::2, ::2], truth.coords.to_dataset()
    model = xspde.AdvectionDiffusion(
        order=None, smoothness=None, blur=None, daily_sd=None, local_drift=True, multiscale=True
    )
    result = coarse.spde.predict(coarse.spde.fit(model=model), at=at)
    error, linear = result[truth.name] - truth, coarse.interp_like(truth) - truth
    is_new = (np.indices(truth.shape)[1:] % 2).any(axis=0)
    covered = (abs(error) < 1.96 * result[f"{truth.name}_sd"]).values[is_new].mean()
    print(
        f"{truth.name} twice as fine in space and time: {rms(error) / rms(linear):.2f} of linear "
        f"interpolation's RMSE, coverage {covered:.1%} between the cells"
    )


def gaps(truth):
    truth = truth[:48]
    white = np.random.default_rng(1).normal(size=truth.shape)
    blobs = ndimage.gaussian_filter(white, (2, 5, 5), mode="wrap")
    blobs = np.stack([np.roll(field, step, axis=1) for step, field in enumerate(blobs)])
    hidden = blobs > np.quantile(blobs, 0.7)
    data = truth.where(~hidden)
    error, covered, seconds = smoothed(data, truth)
    linear = (data.interpolate_na(truth.dims[0]) - truth).values
    each_step = (data.spde.predict(data.spde.fit())[truth.name] - truth).values
    scored = hidden & ~np.isnan(linear)
    print(
        f"{truth.name} in moving gaps over 30%: RMSE {rms(error[scored]):.3f}, against "
        f"{rms(each_step[scored]):.3f} for predict and {rms(linear[scored]):.3f} for linear "
        f"interpolation, coverage {covered[hidden].mean():.1%}, {seconds:.1f} s"
    )


TASKS = {
    task.__name__: task for task in (denoising, between, days, all_days, forecasts, finer, gaps)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", help="hourly fields over (time, latitude, longitude)")
    parser.add_argument("--steps", type=int, help="use only the first so many")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=["denoising", "between"])
    arguments = parser.parse_args()
    options = {"indexpath": ""} if arguments.file.endswith(".grib") else {}
    ds = xr.load_dataset(arguments.file, **options).reset_coords(drop=True)
    with threadpool_limits(1):
        # Compiling and loading the kernels is not timed.
        small = next(iter(ds.values()))[:40, :16, :16]
        gappy = small[::2].where(np.random.default_rng(0).random(small[::2].shape) > 0.1)
        for model in (None, xspde.AdvectionDiffusion(local_drift=True)):
            gappy.spde.smooth(model=model, times=small[small.dims[0]])
        for task in arguments.tasks:
            for field in ds.values():
                TASKS[task](field[: arguments.steps])
