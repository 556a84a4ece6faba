"""Seeded outputs and CPU times of every family, to compare two checkouts in one run.

    python benchmarks/families.py OTHER_CHECKOUT

prints each task's time here over its time there, and the largest change in its outputs over
their sd. All data are simulated.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr


def tasks():
    import xspde

    grid = xspde.tutorial.era5_like(steps=24, resolution=1.0)[["u10", "v10"]]
    grid = grid.drop_vars(["number", "expver"], errors="ignore")
    rng = np.random.default_rng(0)
    small = grid[["u10"]].isel(latitude=slice(14), longitude=slice(16))
    gappy = small.where(rng.random(small.u10.shape) > 0.2)
    picks = {d: xr.Variable("station", rng.permutation(14)) for d in ("latitude", "longitude")}
    stations = small.isel(picks)
    line = xr.Dataset(coords={"time": np.arange(40.0), "x": np.linspace(0, 10, 30)})
    heat = xspde.Heat(diffusion=0.3, scale=1.0, damping=0.1)
    evolution = xspde.Evolution(
        lambda k, kx: 2e-5 + 0.05 * k**2 + 0.005j * kx, xspde.Matern(500, 1), scale=None
    )
    problems = {
        "matern": (grid, xspde.Matern()),
        "general": (gappy.isel(valid_time=[0]), xspde.Matern(smoothness=None)),
        "advection": (small, xspde.AdvectionDiffusion()),
        "evolution": (small, evolution),
        "heat stations": (stations, xspde.Heat()),
        "heat line": (line.spde.simulate(heat, seed=0), xspde.Heat()),
        "random walk": (grid, xspde.RandomWalk2()),
    }
    for name, (ds, model) in problems.items():
        fit = ds.spde.fit(model=model)
        yield f"{name}: fit", lambda ds=ds, model=model: ds.spde.fit(model=model)[["quantiles"]]
        yield f"{name}: predict", lambda ds=ds, fit=fit: ds.spde.predict(fit)
        yield f"{name}: sample", lambda ds=ds, fit=fit: ds.spde.sample(fit, 3, seed=1)
    yield "smooth", grid.spde.smooth
    yield "smooth with gaps", gappy.spde.smooth
    yield "filter", small.spde.filter
    for ds, model in (
        (grid, xspde.Matern(500, 2)),
        (grid, xspde.Matern(500, 2, 1.5)),
        (grid.coords.to_dataset(), xspde.AdvectionDiffusion(range=500, sigma=2, damping=1e-5)),
        (line, heat),
        (stations, xspde.Heat(range=500, sigma=2, damping=1e-5)),
        (grid, xspde.RandomWalk2(1e-6)),
        (line, xspde.Stein(range=3, time_range=5)),
    ):
        yield f"simulate {model}", lambda ds=ds, model=model: ds.spde.simulate(model, seed=2)


def record(folder):
    warnings.simplefilter("ignore")
    seconds, outputs = {}, {}
    for name, task in tasks():
        times = []
        while len(times) < 3 or (sum(times) < 1 and len(times) < 20):
            start = time.process_time()
            result = task()
            times.append(time.process_time() - start)
        seconds[name] = min(times)
        outputs[name] = np.concatenate([array.values.ravel() for array in result.values()])
    np.savez(folder / "outputs.npz", **outputs)
    (folder / "seconds.json").write_text(json.dumps(seconds))


def measured(checkout):
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"PYTHONPATH": str(checkout)}
        subprocess.run([sys.executable, __file__, "--record", folder], env=env, check=True)
        seconds = json.loads(Path(folder, "seconds.json").read_text())
        return seconds, dict(np.load(Path(folder, "outputs.npz")))


if __name__ == "__main__":
    if sys.argv[1] == "--record":
        record(Path(sys.argv[2]))
        sys.exit()
    (then, old), (now, new) = measured(sys.argv[1]), measured(Path(__file__).parents[1])
    for name, seconds in now.items():
        change = np.nanmax(np.abs(new[name] - old[name])) / np.nanstd(old[name])
        print(f"{name[:44]:44} {seconds:7.3f} s {seconds / then[name]:5.2f} {change:9.1e}")
