"""Helmholtz against kriging with finite differences of the textbook Matérn covariance."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv, softmax

import xspde
from xspde.bivariate import kriging

RADIUS, NOISE = 6371.0, 0.3
OUTPUTS = ["u", "v", "vorticity", "divergence", "streamfunction", "velocity_potential"]
TO_SI = np.array([1, 1, 1e-3, 1e-3, 1e3, 1e3])[:, None]
PLANE = xspde.Helmholtz(600, 5, 4, 300, 2, 3.5, 3)
SPHERE = xspde.Helmholtz(4000, 5, 4, 2500, 2, 3.5, 3)


def bessel_matern(length, smoothness):
    def covariance(distance):
        x = np.maximum(distance * np.sqrt(8 * smoothness) / length, 1e-12)
        return 2 ** (1 - smoothness) / gamma(smoothness) * x**smoothness * kv(smoothness, x)

    return covariance


def spherical_spde(length, smoothness):
    """The solution of the SPDE on the sphere, as a sum over harmonics."""
    degree = np.arange(120)
    power = (2 * degree + 1) * (
        8 * smoothness * (RADIUS / length) ** 2 + degree * (degree + 1)
    ) ** (-smoothness - 1)
    return lambda chord: np.polynomial.legendre.legval(1 - chord**2 / (2 * RADIUS**2), power)


def stencils(x, y, on_sphere, step):
    """Each point, and those a step to its east, west, north and south."""
    if on_sphere:
        lon, lat = np.radians(x), np.radians(y)
        up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
        east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], -1)
        ways = [east, -east, np.cross(up, east), -np.cross(up, east)]
        moved = [np.cos(step / RADIUS) * up + np.sin(step / RADIUS) * way for way in ways]
        return RADIUS * np.vstack([up, *moved])
    shifts = step * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    return np.vstack([np.column_stack([x, y]) + shift for shift in shifts])


def dense(model, sites, values, targets, on_sphere, kind=bessel_matern):
    """The mean and the sd of each of `OUTPUTS`. The potentials keep their global means."""
    step, count = model.divergent_range / 300, len(sites[0])
    points = stencils(*np.hstack([sites, targets]), on_sphere, step)
    if not on_sphere:
        points -= np.mean(sites, axis=1)
    dx, dy = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]) / (2 * step)
    laplacian, value, none = np.array([-4, 1, 1, 1, 1]) / step**2, np.eye(5)[0], np.zeros(5)
    parts = {
        "rotational": [-dy, dx, laplacian, none, value, none],
        "divergent": [dx, dy, none, laplacian, none, value],
    }
    total, size = 0, len(points) // 5
    distinct, where = np.unique(cdist(points, points), return_inverse=True)
    for part, rows in parts.items():
        own = kind(getattr(model, f"{part}_range"), getattr(model, f"{part}_smoothness"))
        slope = 2 * (own(np.array(0.0)) - own(np.array(2 * step))) / (2 * step) ** 2
        matrix = own(distinct)[where] * getattr(model, f"{part}_sigma") ** 2 / slope
        if part == "rotational":
            matrix += model.background_sigma**2 * points @ points.T
        blocks = matrix.reshape(5, size, 5, size)
        total += np.einsum("as,sitj,bt->aibj", rows, blocks, rows, optimize=True)
    seen = ~np.isnan(values.ravel())
    among = total[:2, :count, :2, :count].reshape(2 * count, -1)[seen][:, seen]
    cross = total[:, count:, :2, :count].reshape(6, -1, 2 * count)[..., seen]
    gain = cross @ np.linalg.inv(among + NOISE**2 * np.eye(seen.sum()))
    left = np.einsum("aiai->ai", total)[:, count:] - (gain * cross).sum(-1)
    return TO_SI * (gain @ values.ravel()[seen]), TO_SI * np.sqrt(left)


def positions(x, y, on_sphere):
    if on_sphere:
        return xr.Dataset(coords={"lon": ("site", x), "lat": ("site", y)})
    return xr.Dataset(coords={"x": ("site", x, {"units": "km"}), "y": ("site", y, {"units": "km"})})


def observed(blank, model, missing):
    rng, truth = np.random.default_rng(1), blank.spde.simulate(model, seed=1)
    data = truth[["u", "v"]].map(
        lambda a: (a + rng.normal(0, NOISE, a.shape)).where(rng.random(a.shape) >= missing)
    )
    return truth, data, data.spde.fit(model=model, likelihood=xspde.Gaussian(NOISE))


def stations(on_sphere):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 1000, (2, 80))
    if on_sphere:
        points = np.array([0.36 * points[0], np.degrees(np.arcsin(points[1] / 500 - 1))])
        points[1, [0, -1]] = 90, -90
    model = SPHERE if on_sphere else PLANE
    _, data, fit = observed(positions(*points[:, :60], on_sphere), model, 0.2)
    return model, points[:, :60], data, fit, points[:, 60:]


def moments(result, names=OUTPUTS):
    return [np.array([result[name + end].values.ravel() for name in names]) for end in ("", "_sd")]


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=-1))


@pytest.mark.parametrize("on_sphere", [False, True])
def test_stations_with_either_component_missing(on_sphere):
    model, sites, data, fit, targets = stations(on_sphere)
    mean, sd = moments(data.spde.predict(fit, at=positions(*targets, on_sphere)))
    expected, expected_sd = dense(model, sites, data.to_array().values, targets, on_sphere)
    assert (rms(mean - expected) < 2e-3 * rms(expected)).all()
    kept = slice(4 if on_sphere else 6)
    np.testing.assert_allclose(sd[kept], expected_sd[kept], rtol=5e-3)


def test_the_sphere_is_close_to_the_spde_solved_on_it():
    model, sites, data, fit, targets = stations(True)
    mean, sd = moments(data.spde.predict(fit, at=positions(*targets, True)), OUTPUTS[:4])
    expected, expected_sd = dense(
        model, sites, data.to_array().values, targets, True, spherical_spde
    )
    # Errors add in squares, so a tenth of an sd is 0.5% in RMSE.
    assert (rms((mean - expected[:4]) / expected_sd[:4]) < 0.1).all()
    np.testing.assert_allclose(sd, expected_sd[:4], rtol=0.05)


@pytest.mark.parametrize("on_sphere", [False, True])
def test_draws_have_the_predicted_moments(on_sphere):
    _, _, data, fit, targets = stations(on_sphere)
    at = positions(*targets, on_sphere)
    mean, sd = moments(data.spde.predict(fit, at=at))
    draws = data.spde.sample(fit, 600, at=at, seed=0)[OUTPUTS].to_array()
    assert abs((draws.mean("draw") - mean) / sd).max() < 0.17
    np.testing.assert_allclose(rms(draws.std("draw").values / sd), 1, atol=0.07)


def test_predictions_average_over_the_posterior_of_the_noise():
    """Against quadrature over fits that fix it. Its median alone gives sds 30 to 40% too small."""
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, 9))
    data, prior = observed(positions(x, y, False), PLANE, 0)[1], xspde.priors.LogNormal(1, 1)
    rows = []
    for noise_sd in np.geomspace(0.03, 8, 10):
        fit = data.spde.fit(model=PLANE, likelihood=xspde.Gaussian(noise_sd))
        height = fit["log_evidence"].values[0] + prior.log_density(noise_sd) + np.log(noise_sd)
        rows.append((height, *moments(data.spde.predict(fit), "uv")))
    heights, means, sds = map(np.array, zip(*rows, strict=True))
    mean = np.average(means, 0, softmax(heights))
    sd = np.average(sds**2 + (means - mean) ** 2, 0, softmax(heights)) ** 0.5
    fit = data.spde.fit(model=PLANE, likelihood=xspde.Gaussian(prior))
    found, found_sd = moments(data.spde.predict(fit), "uv")
    assert (abs(found - mean) < 0.1 * sd).all()
    np.testing.assert_allclose(found_sd, sd, rtol=0.15)
    draws = data.spde.sample(fit, 500, seed=0)[["u", "v"]].to_array()
    np.testing.assert_allclose(rms(draws.std("draw").values / found_sd), 1, atol=0.06)


def test_a_complete_globe_equals_its_cells_as_stations():
    blank = xr.Dataset(coords={"lat": np.linspace(90, -90, 10), "lon": np.arange(-180, 180, 24.0)})
    _, data, fit = observed(blank, SPHERE, 0)
    cells = data.stack(site=["lat", "lon"]).reset_index("site")
    found, expected = moments(data.spde.predict(fit)), moments(cells.spde.predict(fit))
    assert (rms(np.subtract(found, expected)) < 1e-6 * rms(expected)).all()


def test_tiles_are_as_good_as_one_dense_solution(monkeypatch):
    noise_sd = 0.02
    axes = {name: (name, np.arange(36) * 30.0, {"units": "km"}) for name in "yx"}
    truth, rng = xr.Dataset(coords=axes).spde.simulate(PLANE, seed=0), np.random.default_rng(0)
    data = truth[["u", "v"]].map(lambda a: a + rng.normal(0, noise_sd, a.shape))
    data = data.where(np.hypot(data["x"] - 400, data["y"] - 600) > 200)
    data["v"] = data["v"].where(rng.random((36, 36)) > 0.3)
    fit = data.spde.fit(model=PLANE, likelihood=xspde.Gaussian(noise_sd))
    expected, expected_sd = moments(data.spde.predict(fit))
    monkeypatch.setattr(kriging, "MOST_VALUES", 700)
    mean, sd = moments(data.spde.predict(fit))
    # Errors add in squares, so this is how much larger the RMSE is expected to be.
    excess = np.hypot(1, rms(mean - expected) / rms(expected_sd)) - 1
    assert (excess[:4] < 0.01).all() and (excess[4:] < 0.05).all()
    np.testing.assert_allclose(sd[:4], expected_sd[:4], rtol=0.03)
    np.testing.assert_allclose(rms(sd[4:]), rms(expected_sd[4:]), rtol=0.1)
