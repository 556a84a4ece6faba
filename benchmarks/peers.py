"""xspde beside its rivals at their best settings: CPU time, memory and error.

Usage: python benchmarks/peers.py [problem ...]

Each tool fits range, sigma, noise and intercept, then predicts a mean and an sd on the whole grid.
The rivals use smoothness 1.5, whose covariance needs no Bessel function, and GPBoost ten
neighbours. Each runs on one thread in its own process, after a warm-up on other data. The error is
against the noise-free truth or, for ERA5, at a tenth of the cells in a run without them.
"""

import sys
from functools import partial

import numpy as np
import xarray as xr
from measure import DATA, exact_fields, in_fresh_process, timed
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist


def flatten(data):
    x, y = (part.values.ravel() for part in xr.broadcast(data, data["x"], data["y"])[1:])
    return np.column_stack([x, y]), data.values.ravel().astype(float)


def xspde(data, grid, smoothness=1.0, method="bayes"):
    from xspde import Matern

    model = Matern(smoothness=smoothness) if method == "bayes" else None
    fit_time, fit = timed(lambda: data.spde.fit(model=model, method=method))
    at = None if "x" in data.dims else grid
    predict_time, predicted = timed(lambda: data.spde.predict(fit, at=at))
    return fit_time, predict_time, predicted[data.name].values.ravel()


def gpboost(data, grid):
    import gpboost

    (points, values), targets = flatten(data), flatten(grid)[0]
    points, values = points[~np.isnan(values)], values[~np.isnan(values)]

    def fit():
        settings = {"gp_approx": "vecchia", "num_neighbors": 10, "num_parallel_threads": 1}
        model = gpboost.GPModel(gp_coords=points, cov_fct_shape=1.5, **settings)
        return model.fit(y=values, X=np.ones((len(points), 1)))

    fit_time, model = timed(fit)
    wanted = {"predict_var": True, "predict_response": False, "X_pred": np.ones((len(targets), 1))}
    predict_time, predicted = timed(lambda: model.predict(gp_coords_pred=targets, **wanted))
    return fit_time, predict_time, predicted["mu"]


def dense(data, grid):
    """Maximum likelihood by dense Cholesky factors, with the scale and the mean profiled out."""
    (points, values), targets = flatten(data), flatten(grid)[0]
    columns = np.column_stack([np.ones(values.size), values])

    def correlation(distances, logs):
        scaled = distances * (-np.sqrt(12) / np.exp(logs[0]))
        return np.exp(scaled) * (1 - scaled)

    def factor(distances, logs):
        matrix = correlation(distances, logs)
        matrix.flat[:: values.size + 1] += np.exp(logs[1])
        root = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        ones, white = solve_triangular(root, columns, lower=True, check_finite=False).T
        mean = ones @ white / (ones @ ones)
        return root, mean, np.mean((white - mean * ones) ** 2)

    def fit():
        distances = cdist(points, points)

        def cost(logs):
            root, _, variance = factor(distances, logs)
            return np.log(root.diagonal()).sum() + values.size / 2 * np.log(variance)

        start = np.log([np.ptp(points) / 4, 0.1])
        options = {"xatol": 0.05, "fatol": 0.05, "initial_simplex": start + 0.5 * np.eye(3, 2)}
        logs = minimize(cost, start, method="Nelder-Mead", options=options).x
        return logs, *factor(distances, logs)

    def predict():
        cross = correlation(cdist(targets, points), logs)
        means = mean + cross @ cho_solve((root, True), values - mean, check_finite=False)
        white = solve_triangular(root, cross.T, lower=True, overwrite_b=True, check_finite=False)
        return means, np.sqrt(variance * (1 - np.einsum("ij,ij->j", white, white)))

    fit_time, (logs, root, mean, variance) = timed(fit)
    predict_time, (means, _) = timed(predict)
    return fit_time, predict_time, means


TOOLS = {"xspde": xspde, "xspde 1.5": partial(xspde, smoothness=1.5)}
TOOLS |= {"multiscale": partial(xspde, method="multiscale"), "gpboost": gpboost, "dense": dense}
PROBLEMS = {
    "points": ("xspde", "dense", "gpboost"),
    "81x61": ("xspde", "gpboost"),
    "240x81x61": ("xspde", "gpboost"),
    "201x201": ("xspde", "gpboost"),
    "era5": ("xspde 1.5", "multiscale", "gpboost"),
}


def problem(name, seed=0):
    """The data, and the truth on the grid to predict."""
    rows, columns, count = {"201x201": (201, 201, 1), "240x81x61": (61, 81, 240)}.get(
        name, (61, 81, 1)
    )
    fields = exact_fields(count, rows, columns, seed).squeeze(drop=True)
    data = fields["noisy"]
    if name == "points":
        chosen = np.random.default_rng(seed).permutation(data.size)[:500]
        data = data.stack(point=["y", "x"]).reset_index("point").isel(point=chosen)
    return data, fields["truth"]


def era5_slice():
    """81 x 61 cells of a wind, with degrees as the coordinates of a plane."""
    u10 = xr.load_dataset(DATA / "era5_iberia_3steps_oldcds.nc")["u10"].isel(time=0, drop=True)
    u10 = u10.sel(longitude=slice(-15, 5), latitude=slice(45, 30))
    plane = {"y": u10["latitude"].values * 1.0, "x": u10["longitude"].values * 1.0}
    return xr.DataArray(u10.values, plane, name="u10")


def run(tool, name):
    work, small = TOOLS[tool], exact_fields(1, 24, 25, 9).squeeze(drop=True)
    work(*(problem(name, 9) if name == "points" else (small["noisy"], small["truth"])))
    if name == "era5":
        data = era5_slice()
        kept = np.random.default_rng(0).random(data.shape) > 0.1
        errors = (work(data.where(kept), data)[2] - data.values.ravel())[~kept.ravel()]
        return *work(data, data)[:2], np.sqrt(np.mean(errors**2))
    # Small problems are noisy, in time and in error, so they are averaged over distinct draws.
    rows = []
    for seed in range(5 if name == "points" else 1):
        data, truth = problem(name, seed)
        fit_time, predict_time, mean = work(data, truth)
        slices = data.sizes.get("time", 1)
        rows.append([fit_time / slices, predict_time / slices, np.std(mean - truth.values.ravel())])
    return np.mean(rows, axis=0)


def main(names):
    print("per slice  tool         fit s  predict s  peak MB   RMSE  xspde is faster: fit, all")
    results = {}
    for name in names:
        for tool in PROBLEMS[name]:
            # A rival takes each slice by itself.
            key = "81x61" if name == "240x81x61" and tool != "xspde" else name, tool
            if key not in results:
                results[key] = in_fresh_process(run, tool, key[0])
            (fit, predict, error), peak = results[key]
            ours = results[name, PROBLEMS[name][0]][0]
            print(
                f"{name:10} {tool:10} {fit:7.3f} {predict:10.3f} {peak:8.0f} {error:6.3f}"
                f" {fit / ours[0]:10.1f} {(fit + predict) / (ours[0] + ours[1]):8.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or [name for name in PROBLEMS if name != "era5" or DATA.is_dir()])
