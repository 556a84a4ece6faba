"""The default mesh against the exact Matérn field."""

import exact
import numpy as np
import pytest
import xarray as xr
from exact import grid_field, point_field, positions, rms
from scipy.interpolate import griddata
from scipy.optimize import minimize

import xspde


def known(practical_range, sigma, noise_sd, smoothness=1.0):
    model = xspde.Matern(practical_range, sigma, smoothness)
    return {"model": model, "likelihood": xspde.Gaussian(noise_sd)}


def kriging_errors(predicted, points, values, targets, *parameters):
    mean, sd = exact.krige(points, values, targets, *parameters)
    errors = (predicted["f"].values.ravel() - mean) / sd, predicted["f_sd"].values.ravel() / sd - 1
    print(rms(errors[0]), rms(errors[1]))
    return rms(errors[0]), rms(errors[1])


@pytest.mark.parametrize("smoothness", [1.0, 2.0])
@pytest.mark.parametrize("noise_sd", [0.1, 0.65])
@pytest.mark.parametrize("sphere", [False, True])
def test_scattered_points_match_kriging(sphere, noise_sd, smoothness):
    rng = np.random.default_rng(0)
    lon_lat = rng.uniform([-15, 30], [5, 45], (300, 2))
    parameters = (450.0 if sphere else 4.4, 3.3, noise_sd, smoothness)
    points = positions(*lon_lat.T, sphere)
    values = exact.draws(points, 1, *parameters[:2], smoothness)[0] + rng.normal(2, noise_sd, 300)
    data = point_field(lon_lat, values, ("lon", "lat"))
    fit = data.spde.fit(**known(*parameters), geometry=None if sphere else "plane")
    at = {"lon": np.linspace(-16, 6, 31), "lat": np.linspace(29, 46, 23)}
    targets = positions(*np.meshgrid(at["lon"], at["lat"]), sphere)
    for predicted, where in (
        (data.spde.predict(fit, at=at), targets),
        (data.spde.predict(fit), points),
    ):
        mean_error, sd_error = kriging_errors(predicted, points, values, where, *parameters)
        assert mean_error < 0.04 and sd_error < 0.045


@pytest.mark.parametrize("smoothness", [1.0, 2.0])
@pytest.mark.parametrize("noise_sd", [0.01, 0.4])
@pytest.mark.parametrize("practical_range", [4.0, 14.0])
def test_grids_with_gaps_match_kriging(practical_range, noise_sd, smoothness):
    data = grid_field(1, (20, 26), practical_range, noise_sd, smoothness).isel(time=0)
    data = data.where(np.random.default_rng(2).random(data.shape) > 0.3).where(
        (data.x > 5) | (data.y > 5)
    )
    parameters = (practical_range, 2.0, noise_sd, smoothness)
    fit, seen = data.spde.fit(**known(*parameters)), data.notnull().values.ravel()
    points = positions(*np.meshgrid(data.x, data.y))
    finer = {"x": np.linspace(-4, 29, 40), "y": np.linspace(-2, 21, 25)}
    for at, targets in ((None, points), (finer, positions(*np.meshgrid(*finer.values())))):
        predicted = data.spde.predict(fit, at=at)
        errors = kriging_errors(
            predicted, points[seen], data.values.ravel()[seen], targets, *parameters
        )
        assert errors[0] < 0.04 and errors[1] < 0.045


def test_error_falls_as_a_users_mesh_is_refined():
    rng = np.random.default_rng(3)
    points, targets = rng.uniform(0, 10, (2, 80, 2))
    values = exact.draws(points, 1, 5.0)[0] + rng.normal(0, 0.2, 80)
    data, errors = point_field(points, values), []
    for count in (26, 51, 101):
        index = np.arange(count * count).reshape(count, count)
        a, b, c, d = index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]
        vertices = positions(*np.meshgrid(*[np.linspace(-7.5, 17.5, count)] * 2))
        mesh = xspde.Mesh(vertices, np.stack([a, b, c, a, c, d], -1).reshape(-1, 3))
        fit = data.spde.fit(**known(5.0, 1.0, 0.2), mesh=mesh)
        predicted = data.spde.predict(fit, at=point_field(targets, np.zeros(80)))
        errors.append(kriging_errors(predicted, points, values, targets, 5.0, 1.0, 0.2))
    assert (np.array(errors[1:]) < 0.6 * np.array(errors[:-1])).all()


def coverage(fit, parameter, truth):
    low, high = fit["posterior"].sel(parameter=parameter, statistic=["q025", "q975"]).values.T
    print(parameter, np.mean((low < truth) & (truth < high)), fit[parameter].median().item())
    return np.mean((low < truth) & (truth < high))


@pytest.mark.parametrize(
    ("practical_range", "noise_sd", "smoothness"),
    [(14, 0, 1), (14, 0.4, 1), (5, 0, 1), (8, 0.1, 2)],
)
def test_intervals_cover_the_range_on_grids(practical_range, noise_sd, smoothness):
    data = grid_field(120, (36, 44), practical_range, noise_sd, smoothness)
    fit = data.spde.fit(model=xspde.Matern(smoothness=smoothness))
    assert (fit["status"] == 0).all()
    assert 0.88 <= coverage(fit, "range", practical_range) < 0.995
    assert 0.88 <= coverage(fit, "sigma", 2.0) < 0.995
    assert 0.88 <= coverage(fit, "intercept", 5.0) < 0.995


def test_intervals_cover_the_range_at_points_on_the_sphere():
    rng = np.random.default_rng(4)
    lon_lat = rng.uniform([170, 55], [200, 70], (500, 2))
    values = exact.draws(positions(*lon_lat.T, True), 120, 450.0, 3.3) + rng.normal(
        0, 0.65, (120, 500)
    )
    fit = point_field(lon_lat, values, ("lon", "lat")).spde.fit()
    for parameter, truth in (("range", 450), ("sigma", 3.3), ("noise_sd", 0.65)):
        assert 0.88 <= coverage(fit, parameter, truth) < 0.995


def test_maximum_likelihood_matches_the_dense_maximum():
    data = grid_field(1, (18, 20), 7.0, 0.3).isel(time=0)
    points, values = positions(*np.meshgrid(data.x, data.y)), data.values.ravel()

    def cost(theta):
        covariance = exact.matern(points, points, *np.exp(theta[:2])) + np.exp(
            2 * theta[2]
        ) * np.eye(360)
        residual = values - theta[3]
        quadratic = residual @ np.linalg.solve(covariance, residual)
        return (np.linalg.slogdet(2 * np.pi * covariance)[1] + quadratic) / 2

    fit = data.spde.fit(method="ml")
    ours = np.array([fit[name].item() for name in ("range", "sigma", "noise_sd", "intercept")])
    start = np.append(np.log(ours[:3]), ours[3])
    best = minimize(cost, [1.0, 0.0, 0.0, values.mean()], method="L-BFGS-B")
    assert best.success
    assert cost(start) - best.fun < 0.15
    assert fit["log_evidence"] == pytest.approx(-best.fun, abs=1.5)


def test_simulated_fields_have_the_matern_covariance():
    grid = xr.Dataset(coords={"draw": np.arange(3000), "y": np.arange(8.0), "x": np.arange(10.0)})
    values = grid.spde.simulate(xspde.Matern(5, 2, intercept=3), seed=0)["field"].values
    points = positions(*np.meshgrid(grid.x, grid.y))
    assert values.mean() == pytest.approx(3, abs=0.1)
    assert rms(np.cov(values.reshape(3000, -1).T) - exact.matern(points, points, 5, 2)) < 0.12


@pytest.mark.parametrize("name", ["u10", "v10", "wind_speed"])
def test_the_iberian_study_beats_interpolation(data_dir, name):
    ds = xr.load_dataset(data_dir / "era5_iberia_3steps_oldcds.nc").spde.assign_wind_speed()
    box = ds[name].isel(time=0).sel(longitude=slice(-15, 5), latitude=slice(45, 30))
    lon_lat, truth = positions(*np.meshgrid(box.longitude, box.latitude)), box.values.ravel()
    chosen = np.random.default_rng(0).permutation(truth.size) < 500
    data = point_field(lon_lat[chosen], truth[chosen], ("longitude", "latitude"))
    ours = data.spde.predict(data.spde.fit(), at=box)["f"].values.ravel()
    for method in ("linear", "cubic"):
        theirs = griddata(lon_lat[chosen], truth[chosen], lon_lat, method)
        scored = ~chosen & ~np.isnan(theirs)
        print(method, rms((ours - truth)[scored]), rms((theirs - truth)[scored]))
        assert rms((ours - truth)[scored]) < rms((theirs - truth)[scored])
