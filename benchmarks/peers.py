"""xspde beside GPBoost and gstlearn on the same simulated data: CPU time, memory and error.

Usage: python benchmarks/peers.py [xspde] [gpboost] [gstlearn]

Each tool fits range, sigma, noise and intercept at smoothness 1, then predicts a mean and an sd on
the whole grid. It runs on one thread in its own process, after a warm-up on other data.
"""

import sys

import numpy as np
import xarray as xr
from measure import DATA, exact_fields, in_fresh_process, timed
from scipy.optimize import minimize


def flatten(data):
    x, y = (part.values.ravel() for part in xr.broadcast(data, data["x"], data["y"])[1:])
    return np.column_stack([x, y]), data.values.ravel().astype(float)


def xspde(data, grid):
    import xspde  # noqa: F401

    fit_time, fit = timed(data.spde.fit)
    at = None if "x" in data.dims else grid
    predict_time, predicted = timed(lambda: data.spde.predict(fit, at=at))
    return fit_time, predict_time, predicted[data.name].values.ravel()


def gpboost(data, grid):
    import gpboost

    (points, values), targets = flatten(data), flatten(grid)[0]

    def fit():
        model = gpboost.GPModel(
            gp_coords=points, cov_fct_shape=1.0, gp_approx="vecchia", num_parallel_threads=1
        )
        return model.fit(y=values, X=np.ones((len(points), 1)))

    fit_time, model = timed(fit)
    wanted = {"predict_var": True, "predict_response": False, "X_pred": np.ones((len(targets), 1))}
    predict_time, predicted = timed(lambda: model.predict(gp_coords_pred=targets, **wanted))
    return fit_time, predict_time, predicted["mu"]


def gstlearn(data, grid):
    import gstlearn as gl

    (points, values), steps = flatten(data), [float(grid[name][1] - grid[name][0]) for name in "xy"]
    source = gl.Db.create()
    source["x"], source["y"], source["z"] = *points.T, values - values.mean()
    source.setLocators(["x", "y"], gl.ELoc.X)
    source.setLocator("z", gl.ELoc.Z)
    target = gl.DbGrid.create([grid.sizes["x"], grid.sizes["y"]], steps)

    def model(logs):
        practical_range, sigma, noise_sd = np.exp(logs)
        scale = practical_range / np.sqrt(8)
        built = gl.Model.createFromParam(gl.ECov.MATERN, scale, sigma**2, 1.0, flagRange=False)
        built.addCovFromParam(gl.ECov.NUGGET, 0.0, noise_sd**2)
        return built

    def fit():
        start = np.log([np.ptp(points) / 4, values.std(), values.std() / 4])
        options = {"xatol": 0.03, "fatol": 0.1, "initial_simplex": start + 0.3 * np.eye(4, 3)}
        return minimize(
            lambda logs: -gl.logLikelihoodSPDE(source, model(logs), 1),
            start,
            method="Nelder-Mead",
            options=options,
        ).x

    fit_time, logs = timed(fit)
    predict_time, _ = timed(lambda: gl.krigingSPDE(source, target, model(logs), True, True, 1))
    return fit_time, predict_time, np.ravel(target["*estim"]) + values.mean()


def problem(name, seed=0):
    """The data, and the truth on the grid to predict."""
    rows, columns, count = {"201 x 201": (201, 201, 1), "240 of 81 x 61": (61, 81, 240)}.get(
        name, (61, 81, 1)
    )
    fields = exact_fields(count, rows, columns, seed).squeeze(drop=True)
    data = fields["noisy"]
    if name == "500 points":
        chosen = np.random.default_rng(seed).permutation(data.size)[:500]
        data = data.stack(point=["y", "x"]).reset_index("point").isel(point=chosen)
    return data, fields["truth"]


def run(tool, name):
    work = globals()[tool]
    if tool == "xspde":
        work(*problem("500 points", 9))
    small = exact_fields(1, 9, 11, 9).squeeze(drop=True)
    work(small["noisy"], small["truth"])
    if name == "Guiana":
        data = xr.load_dataset(DATA / "era5_guiana_hourly_newcds.nc").rename(valid_time="time")
        if tool == "xspde":
            data = data.spde.assign_wind_speed().to_dataarray("component", "wind")
            return *np.divide(work(data, None)[:2], 360), np.nan
        data = data["u10"].isel(time=0).rename(longitude="x", latitude="y")
        return *work(data, data)[:2], np.nan
    # Small problems are noisy, in time and in error, so they are averaged over distinct draws.
    rows = []
    for seed in range(5 if name == "500 points" else 1):
        data, truth = problem(name, seed)
        fit_time, predict_time, mean = work(data, truth)
        slices = data.sizes.get("time", 1)
        rows.append([fit_time / slices, predict_time / slices, np.std(mean - truth.values.ravel())])
    return np.mean(rows, axis=0)


def main(tools):
    names = ["500 points", "81 x 61", "240 of 81 x 61", "201 x 201"] + ["Guiana"] * DATA.is_dir()
    print(
        "problem, per slice  tool       fit s  predict s  peak MB   RMSE  xspde is faster: fit, all"
    )
    results = {}
    for name in names:
        for tool in tools:
            if tool == "gstlearn" and name in ("201 x 201", "Guiana"):
                continue
            if name.startswith("240") and tool != "xspde":  # they take each slice by itself
                results[name, tool] = results["81 x 61", tool]
            else:
                results[name, tool] = in_fresh_process(run, tool, name)
            (fit, predict, error), peak = results[name, tool]
            ours = results[name, tools[0]][0]
            print(
                f"{name:19} {tool:8} {fit:7.3f} {predict:10.3f} {peak:8.0f} {error:6.3f}"
                f" {fit / ours[0]:10.1f} {(fit + predict) / (ours[0] + ours[1]):8.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or ["xspde", "gpboost", "gstlearn"])
