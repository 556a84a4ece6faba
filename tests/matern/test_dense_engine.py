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
