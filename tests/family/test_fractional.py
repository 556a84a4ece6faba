"""Any smoothness: the rational function, and the engines that carry it."""

import exact
import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import xspde
from xspde.geometry.lattice import Lattice
from xspde.geometry.meshing import default_elements
from xspde.geometry.sites import Sites
from xspde.geometry.sizing import Sizing, diameter
from xspde.matern.engines.choice import Engines
from xspde.matern.engines.separable import SeparableEngine
from xspde.matern.engines.sparse import SparseEngine
from xspde.matern.observation_operator import ObservationOperator
from xspde.matern.precision import MaternPrecision
from xspde.matern.rational import partial_fractions


def rational(fractions, x):
    return fractions.constant + (fractions.weights / (x[:, None] + fractions.shifts)).sum(axis=1)


def discretise(sites, smoothness, order=None):
    elements = default_elements(sites, Sizing(diameter(sites), smoothness + 1))
    return Engines(
        ObservationOperator(MaternPrecision(elements, smoothness, order), sites, None), True
    )


def report(engine, columns, practical_range, ratio):
    conditioned, loaded = engine.condition(practical_range, ratio), engine.load(columns)
    gram = conditioned.gram(loaded, np.array([0]), np.array([[1]]))[0]
    smoothed = conditioned.smooth(loaded, np.arange(2))
    return conditioned.log_determinant, gram, smoothed, conditioned.variance()


@pytest.mark.parametrize("power", [1e-4, 0.3, 0.5, 0.99, 0.9999])
@pytest.mark.parametrize("width", [3.0, 1e3, 1e6])
def test_each_order_is_positive_and_at_least_halves_the_error(power, width):
    x, errors = np.geomspace(0.02, 0.02 * width, 300), []
    for order in range(1, 7):
        fractions = partial_fractions(power, order, x[0], x[-1])
        assert min(fractions.constant, fractions.weights.min(), fractions.shifts.min()) > 0
        errors.append(np.abs(np.log(rational(fractions, x) * x**power)).max())
    assert (np.diff(np.log2(errors)) < -0.9).all()


@pytest.mark.parametrize("noise", [1e-6, 30.0])
@pytest.mark.parametrize(
    ("manifold", "smoothness"),
    [("line", 0.3), ("line", 1.0), *(("plane", s) for s in (0.4, 1.6, 2.3))],
)
def test_engine_equals_the_dense_sum_of_markov_fields(manifold, smoothness, noise):
    sites = Sites(manifold, np.arange(9.0), np.arange(7.0 if manifold == "plane" else 1.0), True)
    elements = Lattice(manifold, np.arange(-2.0, 11), sites.y)
    engines = Engines(ObservationOperator(MaternPrecision(elements, smoothness), sites, None), True)
    rng = np.random.default_rng(0)
    observed = rng.random(sites.size) > 0.2
    columns = np.array([np.ones(sites.size), rng.normal(size=sites.size)]) * observed
    engine, precision = engines.choose(observed), engines.precision
    ours = report(engine, columns, 4.0, noise * engine.floor)

    operator = (8 * smoothness / 16 * elements.blended_mass + elements.stiffness).toarray()
    values, vectors = scipy.linalg.eigh(operator, np.diag(elements.mass))
    spectrum = values**-precision.whole * rational(precision.fractions(4.0), values)
    np.testing.assert_allclose(spectrum, values**-precision.alpha, rtol=0.02)
    modes = elements.projector(sites, precision.alpha) @ vectors
    field = modes * spectrum @ modes.T
    sigma = field[np.ix_(observed, observed)] + noise * engine.floor * np.eye(observed.sum())
    data, gain = columns[:, observed], np.linalg.solve(sigma, field[observed])
    theirs = (
        np.linalg.slogdet(sigma)[1],
        data @ np.linalg.solve(sigma, data.T),
        data @ gain,
        np.diag(field) - (gain * field[observed]).sum(axis=0),
    )
    for first, second in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-5, atol=1e-7 * np.abs(second).max())

    weights = rng.normal(size=(precision.components * elements.size, 1))
    pattern = engine.system.pattern
    half = pattern.factorise(precision.values(pattern, 4.0)).colour(weights)
    left, right = precision.split(half, 4.0)
    assert (left * right).sum() == pytest.approx((weights**2).sum())


@pytest.mark.parametrize("smoothness", [0.4, 1.6, 2.3])
def test_the_zonal_engine_carries_any_smoothness(smoothness):
    sites = Sites("sphere", np.arange(0, 360, 20.0), np.linspace(90, -90, 13), True)
    engines = discretise(sites, smoothness)
    observed = np.repeat(np.arange(13) != 2, 18)
    columns = np.array([np.ones(sites.size), np.random.default_rng(0).normal(size=sites.size)])
    separable, sparse = engines.choose(observed), SparseEngine(engines.system, observed)
    assert isinstance(separable, SeparableEngine)
    for ratio in (0.02 * sparse.floor, 1e3 * sparse.floor):
        both = (report(engine, columns * observed, 6000.0, ratio) for engine in (separable, sparse))
        for ours, theirs in zip(*both, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8 * np.abs(theirs).max())


@pytest.mark.parametrize("whole", [1.0, 2.0])
def test_the_likelihood_is_continuous_through_the_integers(whole):
    data = exact.grid_field(shape=(12, 14), smoothness=whole)

    def evidence(smoothness):
        model = xspde.Matern(8, 2, smoothness)
        return data.spde.fit(model=model, likelihood=xspde.Gaussian(0.2))["log_evidence"].item()

    below, at, above = (evidence(whole + step) for step in (-1e-4, 0, 1e-4))
    assert abs(above - at) < 0.005
    assert abs(below - at) < 0.005
    assert abs(above - 2 * at + below) < 5e-4


@pytest.mark.parametrize("smoothness", [0.3, 1.0, 1.8])
def test_a_line_matches_kriging(smoothness):
    x = np.arange(150.0)
    points = exact.positions(x, 0 * x)
    values = exact.draws(points, 1, 20, 2, smoothness)[0]
    values += np.random.default_rng(1).normal(0, 0.3, x.size)
    seen = (x < 60) | (x > 70)
    data = xr.DataArray(np.where(seen, values, np.nan), {"x": x}, name="f")
    fit = data.spde.fit(model=xspde.Matern(20, 2, smoothness), likelihood=xspde.Gaussian(0.3))
    predicted = data.spde.predict(fit)
    mean, sd = exact.krige(points[seen], values[seen], points, 20, 2, 0.3, smoothness)
    assert np.abs((predicted["f"] - mean) / sd).max() < 0.1
    np.testing.assert_allclose(predicted["f_sd"], sd, rtol=0.04)
    assert data.spde.fit()["status"] == 0
