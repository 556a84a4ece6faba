"""Costs of the spectral smoother, on simulated data, as ratios from one run on one thread.

python benchmarks/spectral.py [--streaming] [--globe]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import fft
from threadpoolctl import threadpool_limits

import xspde
from xspde.spectral.advection import Setting, state_space_model
from xspde.spectral.grid import Grid
from xspde.spectral.likelihood import in_blocks, log_likelihood

TRUTH = {
    "range": 8.0,
    "sigma": 1.0,
    "smoothness": 1.0,
    "drift_x": 0.8,
    "drift_y": -0.5,
    "damping": 0.1,
    "diffusion": 0.6,
    "aspect": 1.5,
    "tilt": 0.3,
    "order": 1,
}


def cpu_seconds(work, repeats=1):
    """The least CPU time of several runs, after one that compiles."""
    work()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def record(steps, ny, nx, seed=0, **changes):
    sizes = {"time": steps, "y": ny, "x": nx}
    grid = xr.Dataset(coords={dim: np.arange(float(n)) for dim, n in sizes.items()})
    field = grid.spde.simulate(xspde.AdvectionDiffusion(**TRUTH | changes), seed=seed)["field"]
    return field + np.random.default_rng(seed).normal(0, 0.2, field.shape)


def fit_time():
    data = record(50, 70, 70, periodic=True)
    for label, changes in (("as spate's model", {"pattern_sd": 0}), ("with a fixed pattern", {})):
        model = xspde.AdvectionDiffusion(periodic=True, **changes)
        seconds = cpu_seconds(lambda model=model: data.spde.fit(model=model), 3)
        print(f"Periodic fit with intervals, 70 x 70 x 50, {label}: {seconds:.2f} s")


def likelihood_time():
    grid = Grid((128, 128), (1.0, 1.0), (True, True))
    basis, setting = grid.basis(), Setting(grid, 1.0, 1.0, 1.0, {})
    cube = record(100, 128, 128, periodic=True).values
    blocks, times = in_blocks(basis.forward(cube)), np.arange(100.0)

    def evaluate():
        law = state_space_model(TRUTH | {"noise_sd": 0.2}, setting)
        process = law.process(basis.modes, times, times >= 0)
        return basis.modes.count @ log_likelihood(blocks, process, complex)

    ours, transform = cpu_seconds(evaluate, 20), cpu_seconds(lambda: fft.rfft2(cube), 20)
    print(
        f"One likelihood, 128 x 128 x 100: {ours * 1e3:.1f} ms, "
        f"{ours / transform:.2f} of the cube's rfft2 ({transform * 1e3:.1f} ms)"
    )


def growth():
    data = record(4000, 48, 48, periodic=True)
    fit = data[:100].spde.fit(model=xspde.AdvectionDiffusion(periodic=True))
    seconds = {
        n: cpu_seconds(lambda n=n: data[:n].spde.smooth(fit=fit), 2) for n in (1000, 2000, 4000)
    }
    costs = ", ".join(f"{n} steps {1e6 * s / n:.0f}" for n, s in seconds.items())
    print(f"Smoothing 48 x 48 with a given fit, microseconds a step: {costs}")


def graph_time():
    coords = {"time": np.arange(8760.0), "y": np.arange(61.0), "x": np.arange(81.0)}
    for chunk in (1, 8760):
        values = da.zeros((8760, 61, 81), chunks=(chunk, -1, -1))
        data = xr.DataArray(values, coords, name="u")
        seconds = cpu_seconds(data.spde.smooth)
        print(f"Graph for 8,760 steps in chunks of {chunk}: {seconds:.2f} s")


def streaming():
    """Disk to disk with the default model, each length in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        data = record(5000, 61, 81, periodic=True, drift_x=0, drift_y=0, tilt=0).astype("float32")
        results = []
        for steps in (500, 5000):
            path = Path(folder, f"{steps}.nc")
            data[:steps].to_netcdf(path)
            command = [sys.executable, __file__, "--stream", str(path)]
            output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
            results.append(json.loads(output))
    (short, low), (long, high) = results
    print(
        f"Disk to disk, 61 x 81, 500 and 5,000 steps, two threads: {short:.1f} and {long:.1f} s "
        f"(x{long / short:.1f}), peak {low:.0f} and {high:.0f} MB (x{high / low:.2f})"
    )


def stream(path):
    start = time.process_time()
    with dask.config.set(num_workers=2), xr.open_dataset(path, chunks={"time": 24}) as ds:
        ds.spde.smooth().to_netcdf(f"{path}.out")
    print(json.dumps([time.process_time() - start, peak_megabytes()]))


def peak_megabytes():
    # Linux's ru_maxrss carries over from the parent process, and its VmHWM does not.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def globe():
    coords = {
        "time": xr.date_range("2020", periods=8, freq="h"),
        "latitude": np.linspace(90, -90, 721),
        "longitude": np.arange(1440) / 4,
    }
    model = xspde.AdvectionDiffusion(range=500, sigma=3, drift_x=8, damping=2e-5, diffusion=1e5)
    start = time.process_time()
    truth = xr.Dataset(coords=coords).spde.simulate(model, seed=0)["field"]
    simulated = time.process_time()
    smoothed = (truth + np.random.default_rng(0).normal(size=truth.shape)).spde.smooth()
    error = float(np.sqrt(((smoothed["field"] - truth) ** 2).mean()))
    print(
        f"Global 721 x 1440 x 8: harmonics and simulation {simulated - start:.0f} s, then fit and "
        f"smooth {time.process_time() - simulated:.0f} s, peak {peak_megabytes():.0f} MB, "
        f"RMSE {error:.2f} from noise of sd 1"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--streaming", action="store_true", help="time long records on disk")
    parser.add_argument("--globe", action="store_true", help="time a global 0.25 degree grid")
    parser.add_argument("--stream", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        if arguments.stream:
            stream(arguments.stream)
        else:
            chosen = [streaming] * arguments.streaming + [globe] * arguments.globe
            for benchmark in chosen or (fit_time, likelihood_time, growth, graph_time):
                benchmark()
