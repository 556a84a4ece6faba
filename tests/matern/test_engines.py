from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import splu

from xspde.geometry.meshing import default_elements
from xspde.geometry.sites import Sites
from xspde.geometry.sizing import Sizing, diameter
from xspde.matern.engines.choice import Engines
from xspde.matern.engines.regional import RegionalEngine
from xspde.matern.engines.separable import SeparableEngine
from xspde.matern.engines.sparse import SparseEngine
from xspde.matern.engines.weighted import WeightedEngine
from xspde.matern.observation_operator import ObservationOperator
from xspde.matern.precision import MaternPrecision

GLOBES = {
    "poles": (np.arange(0, 360, 20.0), np.linspace(90, -90, 13)),
    "gaussian": (
        np.arange(-180, 180, 24.0),
        np.degrees(np.arcsin(np.polynomial.legendre.leggauss(10)[0])),
    ),
    "band with a cyclic column": (np.arange(0, 361, 15.0), np.arange(-20, 21, 10.0)),
}


def discretise(sites, smoothness, targets=None):
    elements = default_elements(sites, Sizing(diameter(sites), smoothness + 1))
    return Engines(ObservationOperator(MaternPrecision(elements, smoothness), sites, targets), True)


def report(engine, columns, practical_range, ratio):
    conditioned, loaded = engine.condition(practical_range, ratio), engine.load(columns)
    gram = conditioned.gram(loaded, np.array([0]), np.array([[1, 2], [3, 4]]))
    smoothed = conditioned.smooth(loaded, np.arange(len(columns)))
    return conditioned.log_determinant, gram, smoothed, conditioned.variance()


def random_columns(observed):
    columns = np.random.default_rng(1).normal(size=(5, observed.size))
    columns[0] = 1.0
    return columns * observed


@pytest.mark.parametrize("smoothness", [1.0, 2.0])
@pytest.mark.parametrize("noise", [1e-6, 30.0])
@pytest.mark.parametrize("layout", ["grid", "replicated points"])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_sparse_engine_equals_dense_algebra(is_weighted, layout, smoothness, noise):
    rng = np.random.default_rng(0)
    if layout == "grid":
        sites = Sites("plane", np.arange(9.0), np.arange(7.0), True)
    else:
        sites = Sites("plane", *rng.uniform(0, 8, (2, 30))[:, np.arange(36) % 30])
    observed = rng.random(sites.size) > 0.2
    engines = discretise(sites, smoothness)
    engine, obs_operator = SparseEngine(engines.system, observed), engines.obs_operator
    weights = rng.uniform(0.5, 2, sites.size) if is_weighted else np.ones(sites.size)
    if is_weighted:
        engine = WeightedEngine(engines.system, observed, weights)
    columns = random_columns(observed)
    ratio = noise * engine.floor * (1 if layout == "grid" else 1e7)
    log_determinant, gram, smoothed, variance = report(engine, columns, 4.0, ratio)

    elements = engines.precision.elements
    solve = splu((8 * smoothness / 16 * elements.blended_mass + elements.stiffness).tocsc()).solve
    spread = solve(elements.projector(sites, smoothness + 1).toarray().T)
    heavy = elements.mass[:, None] * spread
    field = heavy.T @ (spread if smoothness == 1 else solve(heavy))
    same = obs_operator.position[:, None] == obs_operator.position
    field += same * obs_operator.extra_variance(4.0)[obs_operator.position]
    sigma = field[np.ix_(observed, observed)] + np.diag(ratio / weights[observed])
    data = columns[:, observed]
    products = data @ np.linalg.solve(sigma, data.T)
    gain = np.linalg.solve(sigma, field[observed])

    assert log_determinant == pytest.approx(np.linalg.slogdet(sigma)[1], abs=1e-5)
    np.testing.assert_allclose(gram[1], products[np.ix_([0, 3, 4], [0, 3, 4])], rtol=1e-5)
    np.testing.assert_allclose(smoothed, data @ gain, atol=1e-5)
    expected = np.diag(field) - (gain * field[observed]).sum(axis=0)
    np.testing.assert_allclose(variance, expected, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("smoothness", [1.0, 2.0])
@pytest.mark.parametrize("off_grid", [False, True])
@pytest.mark.parametrize("globe", GLOBES)
def test_separable_engine_equals_the_sparse_one(globe, smoothness, off_grid):
    sites = Sites("sphere", *GLOBES[globe], True)
    targets = Sites("sphere", np.arange(-7, 360, 31.0), np.linspace(-90, 88, 9), True)
    engines = discretise(sites, smoothness, targets if off_grid else None)
    observed = np.repeat(np.arange(sites.y.size) != 2, sites.x.size)
    columns = random_columns(observed).reshape(5, sites.y.size, -1)
    if sites.x[-1] == 360:
        columns[..., -1] = columns[..., 0]
    columns = columns.reshape(5, -1)
    separable = engines.choose(observed)
    assert isinstance(separable, SeparableEngine)
    sparse = SparseEngine(engines.system, observed)
    assert (separable.count, separable.floor) == (sparse.count, sparse.floor)
    for ratio in (0.02 * sparse.floor, 1e3 * sparse.floor):
        both = (report(engine, columns, 6000.0, ratio) for engine in (separable, sparse))
        for ours, theirs in zip(*both, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8 * np.abs(theirs).max())


def test_a_gap_in_a_row_needs_the_sparse_engine():
    sites = Sites("sphere", *GLOBES["poles"], True)
    engine = discretise(sites, 1.0).choose(np.arange(sites.size) != 40)
    assert not isinstance(engine, SeparableEngine)


@pytest.mark.parametrize("kind", ["separable", "sparse"])
def test_draws_have_the_conditional_variance(kind):
    sites = Sites("sphere", *GLOBES["poles"], True)
    engines, observed = discretise(sites, 1.0), np.arange(sites.size) < 5 * sites.x.size
    engine = (
        SparseEngine(engines.system, observed) if kind == "sparse" else engines.choose(observed)
    )
    conditioned = engine.condition(6000.0, 10 * engine.floor)
    draws = conditioned.errors(np.random.default_rng(0), 3000)
    np.testing.assert_allclose(draws.var(axis=0), conditioned.variance(), rtol=0.12)


REGIONS = {
    "plane": Sites("plane", 100 * np.arange(25.0), 150 * np.arange(9.0) ** 1.1, True),
    "mid-latitudes": Sites(
        "sphere", np.arange(350, 376.0)[::-1] % 360, np.arange(45, 35, -1.0), True
    ),
    "wide": Sites("sphere", 6 * np.arange(24.0), np.arange(-9, 10, 3.0), True),
}


def regional(sites, smoothness, observed):
    elements = default_elements(sites, Sizing(diameter(sites), smoothness + 1))
    if elements.pole_rows.any():  # the engines differ there
        elements = replace(elements, y=elements.y[1:-1])
    precision = MaternPrecision(elements, smoothness)
    engines = Engines(ObservationOperator(precision, sites, None), True)
    assert isinstance(engines.choose(observed), RegionalEngine)
    return engines, engines.choose(observed)


@pytest.mark.parametrize("smoothness", [0.4, 1.0, 1.5, 2.0, 2.7])
@pytest.mark.parametrize("region", REGIONS)
def test_regional_engine_equals_dense_algebra(region, smoothness):
    sites = REGIONS[region]
    observed = np.repeat(np.arange(sites.y.size) != 2, sites.x.size)
    engines, engine = regional(sites, smoothness, observed)
    assert engines.precision.elements.periodic == (region == "wide")
    assert_equals_dense_algebra(engines, engine, sites, observed)


@pytest.mark.parametrize("smoothness", [0.4, 1.0, 2.7])
def test_separable_engine_equals_dense_algebra(smoothness):
    sites = Sites("sphere", *GLOBES["gaussian"], True)
    observed = np.repeat(np.arange(sites.y.size) != 2, sites.x.size)
    engines = discretise(sites, smoothness)
    assert isinstance(engines.choose(observed), SeparableEngine)
    assert_equals_dense_algebra(engines, engines.choose(observed), sites, observed)


def assert_equals_dense_algebra(engines, engine, sites, observed):
    precision, columns = engines.precision, random_columns(observed)
    practical_range, mass = diameter(sites) / 4, precision.elements.mass

    operator = precision.operator(practical_range).toarray() / np.sqrt(np.outer(mass, mass))
    eigenvalues, modes = np.linalg.eigh(operator)
    constant, weights, shifts = precision.fractions(practical_range)
    power = constant + (weights / (eigenvalues[:, None] + shifts)).sum(axis=1)
    read = precision.elements.projector(sites, precision.alpha) @ (modes / np.sqrt(mass)[:, None])
    field, data = read * power / eigenvalues**precision.whole @ read.T, columns[:, observed]
    for ratio in (1e-6 * engine.floor, 30 * engine.floor):
        log_determinant, gram, smoothed, variance = report(engine, columns, practical_range, ratio)
        sigma = field[np.ix_(observed, observed)] + ratio * np.eye(observed.sum())
        products, gain = (
            data @ np.linalg.solve(sigma, data.T),
            np.linalg.solve(sigma, field[observed]),
        )
        assert log_determinant == pytest.approx(np.linalg.slogdet(sigma)[1], abs=1e-3)
        expected = products[np.ix_([0, 3, 4], [0, 3, 4])]
        np.testing.assert_allclose(gram[1], expected, rtol=1e-3, atol=1e-9 * expected.max())
        np.testing.assert_allclose(smoothed, data @ gain, atol=1e-4)
        expected = np.diag(field) - (gain * field[observed]).sum(axis=0)
        np.testing.assert_allclose(variance, expected, rtol=2e-3, atol=1e-4 * engine.floor)


@pytest.mark.parametrize("smoothness", [1.0, 2.5])
def test_regional_engine_is_near_the_sparse_one_with_a_pole_and_rounded_columns(smoothness):
    x = np.round(np.linspace(-30, 40.1, 48), 2)
    sites = Sites("sphere", x, np.arange(45, 76, 1.5), True)
    engines, observed = discretise(sites, smoothness), np.ones(sites.size, dtype=bool)
    engine, columns = engines.choose(observed), random_columns(observed)
    assert isinstance(engine, RegionalEngine)
    assert engines.precision.elements.pole_rows.any()
    both = engine, SparseEngine(engines.system, observed)
    (ours, theirs), (longer, theirs_longer) = (
        [report(one, columns, length, 10 * engine.floor) for one in both] for length in (1500, 3000)
    )
    assert ours[0] - longer[0] == pytest.approx(theirs[0] - theirs_longer[0], abs=0.2)
    for mine, expected in zip(longer[1:], theirs_longer[1:], strict=True):
        np.testing.assert_allclose(mine, expected, atol=0.01 * np.abs(expected).max())


@pytest.mark.parametrize("x", [np.arange(30.0) ** 1.1, np.delete(np.arange(31.0), 7)])
def test_uneven_columns_need_the_sparse_engine(x):
    sites = Sites("plane", x, np.arange(8.0), True)
    assert isinstance(discretise(sites, 1.0).choose(np.ones(sites.size, dtype=bool)), SparseEngine)


@pytest.mark.parametrize("region", ["plane", "wide"])
def test_regional_engine_keeps_its_digits_for_a_smooth_field_of_long_range(region):
    sites = REGIONS[region]
    observed = np.ones(sites.size, dtype=bool)
    engines, engine = regional(sites, 2.8, observed)
    ours, theirs = (
        report(one, random_columns(observed), 3 * diameter(sites), 0.02 * engine.floor)[1]
        for one in (engine, SparseEngine(engines.system, observed))
    )
    np.testing.assert_allclose(ours.diagonal(0, 1, 2), theirs.diagonal(0, 1, 2), rtol=1e-3)
