import exact
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import xspde
from xspde.geometry.meshing import default_elements
from xspde.geometry.sites import EARTH_RADIUS_KM, Sites, embed
from xspde.geometry.sizing import Sizing, diameter
from xspde.geometry.triangulation import Triangulation
from xspde.matern.engines import dense
from xspde.matern.engines.choice import Engines
from xspde.matern.engines.dense import DenseEngine
from xspde.matern.observation_operator import ObservationOperator
from xspde.matern.precision import MaternPrecision


def covariance(first, second, practical_range, smoothness):
    """Of the unit field: the closed form on a plane, and the sum over harmonics on the sphere."""
    kappa = np.sqrt(8 * smoothness) / practical_range
    distance = cdist(*(embed(sites.points(), sites.manifold) for sites in (first, second)))
    if first.manifold == "plane":
        x = np.maximum(kappa * distance, 1e-30)
        shape = 2 ** (1 - smoothness) / gamma(smoothness) * x**smoothness * kv(smoothness, x)
        return shape / (4 * np.pi * smoothness * kappa ** (2 * smoothness))
    degrees = np.arange(4000)
    power = (kappa**2 + degrees * (degrees + 1) / EARTH_RADIUS_KM**2) ** -(smoothness + 1)
    cosines = 1 - (distance / EARTH_RADIUS_KM) ** 2 / 2
    series = np.polynomial.legendre.legval(cosines, (2 * degrees + 1) * power)
    return series / (4 * np.pi * EARTH_RADIUS_KM**2)


def engines_for(sites, smoothness, targets=None, elements=None):
    elements = elements or default_elements(sites, Sizing(diameter(sites), smoothness + 1))
    return Engines(ObservationOperator(MaternPrecision(elements, smoothness), sites, targets), True)


@pytest.mark.parametrize("way", ["alone", "weighted", "shared"])
@pytest.mark.parametrize("elsewhere", [False, True])
@pytest.mark.parametrize(
    ("manifold", "smoothness", "practical_range"),
    [("plane", 0.3, 30.0), ("plane", 2.6, 40.0), ("sphere", 1.5, 3000.0), ("sphere", 2.0, 6e4)],
)
def test_dense_engine_equals_kriging(manifold, smoothness, practical_range, elsewhere, way):
    rng = np.random.default_rng(0)
    sites = Sites(manifold, *rng.uniform(-70, 70, (2, 28))[:, np.arange(30) % 28])
    targets = Sites(manifold, *rng.uniform(-70, 70, (2, 9))) if elsewhere else None
    observed = np.arange(30) % 5 != 3
    weights = rng.uniform(0.5, 2, 30) if way == "weighted" else None
    engines = engines_for(sites, smoothness, targets)
    engine = engines.choose(observed, weights, slices=50 if way == "shared" else 1)
    assert isinstance(engine, DenseEngine)
    assert engine.shares == (way == "shared")

    field = covariance(sites, sites, practical_range, smoothness)
    cross = covariance(sites, targets or sites, practical_range, smoothness)[observed]
    scale = engines.precision.variance(practical_range) / field[0, 0]
    assert scale == pytest.approx(1, abs=3e-4)
    field, cross, ratio = scale * field, scale * cross, 1e-3 * field[0, 0]
    sigma = (field + np.diag(ratio / (np.ones(30) if weights is None else weights)))[observed]
    sigma, columns = sigma[:, observed], rng.normal(size=(5, 30)) * observed
    data, gain = columns[:, observed], np.linalg.solve(sigma, cross)
    products = data @ np.linalg.solve(sigma, data.T)

    conditioned, loaded = engine.condition(practical_range, ratio), engine.load(columns)
    gram = conditioned.gram(loaded, np.array([0]), np.array([[1, 2], [3, 4]]))
    assert conditioned.log_determinant == pytest.approx(np.linalg.slogdet(sigma)[1], abs=1e-3)
    np.testing.assert_allclose(gram[1], products[np.ix_([0, 3, 4], [0, 3, 4])], rtol=1e-3)
    np.testing.assert_allclose(conditioned.smooth(loaded, np.arange(5)), data @ gain, atol=1e-4)
    expected = field[0, 0] - (gain * cross).sum(axis=0)
    np.testing.assert_allclose(conditioned.variance(), expected, rtol=1e-3)


def test_a_users_mesh_is_the_model():
    sites = Sites("plane", *np.random.default_rng(0).uniform(0.1, 0.9, (2, 20)))
    square = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
    mesh = Triangulation("plane", square, np.array([[0, 1, 2], [0, 2, 3]]))
    engine = engines_for(sites, 1.0, elements=mesh).choose(np.ones(20, dtype=bool))
    assert not isinstance(engine, DenseEngine)


def test_steps_with_outages_are_fitted_and_predicted_as_if_alone():
    rng = np.random.default_rng(1)
    sites = Sites("plane", *rng.uniform(0, 10, (2, 80)))
    root = np.linalg.cholesky(covariance(sites, sites, 4.0, 1.0))
    values = 5 * rng.normal(size=(6, 80)) @ root.T + rng.normal(0, 0.3, (6, 80))
    values[rng.random(values.shape) < [[0], [0.1], [0.1], [0.2], [0.3], [0.7]]] = np.nan
    coords = {"x": ("station", np.append(sites.x[:-1], np.nan)), "y": ("station", sites.y)}
    data = xr.DataArray(values, coords, ("time", "station"), name="z")
    fit = data.spde.fit()
    predicted = data.spde.predict(fit)
    lazy = data.chunk(time=1)  # the engine is chosen for the job, and not for a chunk
    xr.testing.assert_allclose(lazy.spde.fit().compute(), fit, rtol=1e-7)
    xr.testing.assert_allclose(lazy.spde.predict(fit).compute(), predicted, rtol=1e-7)
    for step in (1, 4):
        alone = data.isel(time=step).spde.fit()
        for name in ("range", "sigma", "noise_sd"):
            np.testing.assert_allclose(fit[name][step], alone[name], rtol=0.01)
        own = data.isel(time=step).spde.predict(fit.isel(time=step))
        xr.testing.assert_allclose(predicted.isel(time=step), own, rtol=1e-6)
    known = xspde.Matern(4.0, 2.0, intercept=0.0)
    pooled = data.spde.fit(model=known, likelihood=xspde.Gaussian(0.3), pool="time")
    field = covariance(sites, sites, 4.0, 1.0)[:-1, :-1]
    sigma, total = 4 * field / field[0, 0] + 0.09 * np.eye(79), 0.0
    for row in values[:, :-1]:
        seen = ~np.isnan(row)
        own = sigma[np.ix_(seen, seen)]
        total -= np.linalg.slogdet(2 * np.pi * own)[1] + row[seen] @ np.linalg.solve(own, row[seen])
    assert pooled["log_evidence"].item() == pytest.approx(total / 2, abs=1e-4)


@pytest.fixture(scope="module")
def scattered():
    rng = np.random.default_rng(2)
    points = rng.uniform(0, 10, (360, 2))
    values = exact.draws(points, 1, 3.0, 2.0)[0] + rng.normal(5, 0.5, 360)
    return points, exact.point_field(points, values)


def test_the_posterior_at_points_is_the_dense_one(scattered):
    points, data = scattered[0][:200], scattered[1][:200]
    medians = {"range": 3.0, "sigma": 2.0, "noise_sd": 0.5}
    axes = [median * np.geomspace(0.25, 4, 61) for median in medians.values()]
    logs = []
    for practical_range in axes[0]:
        eigenvalues, modes = np.linalg.eigh(exact.matern(points, points, practical_range))
        variances = axes[1][:, None, None] ** 2 * eigenvalues + axes[2][:, None] ** 2
        logs.append(-(np.log(variances) + ((data.values - 5) @ modes) ** 2 / variances).sum(-1) / 2)
    prior = np.exp(-2 * np.log(np.geomspace(0.25, 4, 61)) ** 2)
    density = np.exp(logs - np.max(logs)) * np.einsum("i,j,k", prior, prior, prior)

    range_, sigma, noise_sd = (xspde.priors.LogNormal(median, 0.5) for median in medians.values())
    model, likelihood = xspde.Matern(range_, sigma, intercept=5), xspde.Gaussian(noise_sd)
    posterior = data.spde.fit(model=model, likelihood=likelihood)["posterior"]
    for axis, name in enumerate(medians):
        masses = np.moveaxis(density, axis, 0).sum(axis=(1, 2)) / density.sum()
        expected = np.interp([0.025, 0.5, 0.975], masses.cumsum() - masses / 2, np.log(axes[axis]))
        found = np.log(posterior.sel(parameter=name, statistic=["q025", "median", "q975"]))
        np.testing.assert_allclose(found, expected, atol=0.04 * np.ptp(expected))


def test_variances_from_a_sample_of_targets_are_those_from_all(scattered, monkeypatch):
    data, at = scattered[1], {"x": np.linspace(-2, 12, 80), "y": np.linspace(0, 10, 60)}
    fit = data.spde.fit()
    ours = data.spde.predict(fit, at=at)
    monkeypatch.setattr(dense, "_COSTLY_PRODUCTS", np.inf)
    theirs = data.spde.predict(fit, at=at)
    np.testing.assert_allclose(ours["f"], theirs["f"], atol=1e-9)
    errors = abs(ours["f_sd"] / theirs["f_sd"] - 1)
    assert 0 < errors.mean() < 0.006 and errors.max() < 0.05
