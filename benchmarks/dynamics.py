"""The cost of a step of the fluid, and the Burgers smoother against the linear models."""

import warnings

import numpy as np
import scipy.fft
import xarray as xr
from measure import timed

import xspde
from xspde.dynamics.fluid import FluidEquation, Side
from xspde.execution.threads import single_threaded_blas

POINTS, STEPS, SEEN, NOISE_SD, RECORDS = 96, 25, 0.2, 0.05, 4
FORCING, START = xspde.Matern(2, 0.1, 2), xspde.Matern(4, 0.8, 3)
TRUTH = xspde.Burgers(0.05, FORCING, START)
MODELS = {
    "Burgers": xspde.Burgers(forcing=xspde.Matern(smoothness=2)),
    "Burgers, with the true parameters": TRUTH,
    "Heat": xspde.Heat(),
    "Heat, with a Matern operator": xspde.Heat(smoothness=1.5),
    "Matern, pooled": xspde.Matern(smoothness=1.5),
    "RandomWalk2": xspde.RandomWalk2(),
}


def fluid_step(size=128):
    model = xspde.ThirdGradeFluid(0.01, alpha1=0.01, beta=1e-4, noise=0.1)
    rng = np.random.default_rng(0)
    grid = rng.normal(size=(size, size))
    equation = FluidEquation(Side(size, 1), Side(size, 1), model, np.array([grid, grid.T]))
    z = equation.from_vorticity(grid)

    def step():
        first, rate = equation.tendency(z, 0.0)
        length = equation.step_length(0.0, 1.0, rate)
        return equation.is_resolved(
            equation.shaken(equation.step(z, 0, length, first), length, rng), np.inf
        )

    with single_threaded_blas():
        works = step, lambda: scipy.fft.rfft2(grid), lambda: np.fft.fft2(grid)
        own, real, full = np.min(
            [[timed(work, 10)[0] for work in works] for _ in range(20)], axis=0
        )
    print(
        f"A step at {size} x {size} takes {1e3 * own:.1f} ms: {own / real:.0f} of SciPy's real "
        f"FFTs, or {own / full:.0f} of NumPy's complex ones"
    )


def fronts():
    coords = {"time": np.arange(STEPS) / 8, "x": 2 * np.pi * np.arange(POINTS) / POINTS}
    rng, rows = np.random.default_rng(0), {name: [] for name in MODELS}
    for seed in range(RECORDS):
        truth = xr.Dataset(coords=coords).spde.simulate(TRUTH, seed=seed)["field"]
        data = (truth + rng.normal(0, NOISE_SD, truth.shape)).where(rng.random(truth.shape) < SEEN)
        for name, model in MODELS.items():
            pool = "time" if isinstance(model, xspde.Matern) else None
            pool = "x" if isinstance(model, xspde.RandomWalk2) else pool
            seconds, fit = timed(lambda: data.spde.fit(model=model, pool=pool))  # noqa: B023
            found = data.spde.predict(fit)
            errors = found["field"] - truth
            covered = (abs(errors) < 1.96 * found["field_sd"]).mean()
            rows[name].append([np.sqrt((errors**2).mean()), covered, seconds])
            if name == "Burgers":
                slopes = truth.differentiate("x")
                print(f"steepest slope {-slopes.min():.1f}, at first {-slopes[0].min():.1f}")
                print(f"diffusion {fit['diffusion']:.4f} for 0.05, status {fit['status']:d}")
    for name, row in rows.items():
        rmse, covered, seconds = np.transpose(row)
        print(
            f"{name}: RMSE {rmse.round(3)}, coverage {covered.round(2)}, fit {seconds.mean():.1f} s"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.XspdeWarning)
    fluid_step()
    fronts()
