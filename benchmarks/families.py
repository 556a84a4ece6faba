"""Seeded outputs and CPU times of every family, to compare two checkouts in one run.

    python benchmarks/families.py OTHER_CHECKOUT

prints each task's time here over its time there, and the largest change in its outputs over
their sd. All data are simulated.
"""

import multiprocessing
import sys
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


def serve(connection, checkout):
    """Run the next task, or the last one again, and send back its name, time and outputs."""
    sys.path.insert(0, str(checkout))
    warnings.simplefilter("ignore")
    for name, task in tasks():
        again = True
        while again:
            connection.recv()
            start = time.process_time()
            result = task()
            seconds = time.process_time() - start
            outputs = np.concatenate([array.values.ravel() for array in result.values()])
            connection.send((name, seconds, outputs))
            again = connection.recv()
    connection.recv()
    connection.send(None)


def main(other):
    """The checkouts take turns, so that a machine whose speed drifts treats both alike."""
    context, ends = multiprocessing.get_context("spawn"), []
    for checkout in (other, Path(__file__).parents[1]):
        ours, theirs = context.Pipe()
        context.Process(target=serve, args=(theirs, checkout), daemon=True).start()
        ends.append(ours)
    times = []
    while all(replies := [end.send(True) or end.recv() for end in ends]):
        (name, then, old), (_, now, new) = replies
        times.append((then, now))
        again = len(times) < 3 or (np.sum(times) < 3 and len(times) < 25)
        for end in ends:
            end.send(again)
        if not again:
            (then, now), times = np.min(times, axis=0), []
            change = np.nanmax(np.abs(new - old)) / np.nanstd(old)
            print(f"{name[:44]:44} {now:7.3f} s {now / then:5.2f} {change:9.1e}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
