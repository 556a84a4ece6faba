"""The heat equation on a line, against the recursion's own dense covariance and against theory."""

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from scipy.stats import multivariate_normal

import xspde
from xspde import Gaussian, Heat, Matern, RandomWalk2
from xspde.heat.line import HeatGrid, Start
from xspde.status import Status

X = np.cumsum([0, 0.3, 0.5, 0.2, 0.4, 0.35, 0.3, 0.45])
T = np.cumsum([0, 0.1, 0.12, 0.08, 0.1, 0.14])
PLAIN = {"diffusion": 0.7, "scale": 1.3}


def operators(x):
    d = np.diff(x)
    differences = np.diff(np.eye(x.size), axis=0)
    return np.diag(np.append(d, 0) + np.append(0, d)) / 2, differences.T @ (
        differences / d[:, None]
    )


def dense_prior(first_mean, first_covariance, damping):
    """The mean and covariance over (time, x), by stepping the scheme."""
    mass, stiffness = operators(X)
    noise = np.eye(X.size * T.size).reshape(T.size, X.size, -1)
    means, maps = [first_mean], [np.linalg.cholesky(first_covariance) @ noise[0]]
    for k, z in zip(np.diff(T), noise[1:], strict=True):
        step = np.linalg.inv(mass * (1 + k * damping) + k * PLAIN["diffusion"] * stiffness)
        means.append(step @ mass @ means[-1])
        maps.append(step @ (mass @ maps[-1] + PLAIN["scale"] * np.sqrt(k * mass) @ z))
    return np.concatenate(means), np.vstack(maps) @ np.vstack(maps).T


def dense_start(kind):
    mass, stiffness = operators(X)
    if kind == "fixed":
        return "u0", np.cos(X), 1e-20 * np.eye(X.size)
    if kind == "walk":
        bends = stiffness[1:-1]
        precision = bends.T @ np.linalg.inv(mass[1:-1, 1:-1]) @ bends / 0.8**2
        line = np.vander(X, 2)
        return (
            RandomWalk2(0.8),
            0 * X,
            np.linalg.pinv(precision, hermitian=True) + 1e6 * line @ line.T,
        )
    step = np.linalg.inv(mass * 1.04 + 0.1 * PLAIN["diffusion"] * stiffness)
    covariance = 0 * mass
    for _ in range(600):
        covariance = step @ (mass @ covariance @ mass + PLAIN["scale"] ** 2 * 0.1 * mass) @ step
    return None, 0 * X, covariance


@pytest.fixture
def small():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((T.size, X.size)) < 0.5, rng.normal(size=(T.size, X.size)), np.nan)
    return xr.Dataset({"u": (("time", "x"), values)}, {"time": T, "x": X, "u0": ("x", np.cos(X))})


@pytest.mark.parametrize("kind", ["stationary", "fixed", "walk"])
def test_mean_sd_evidence_and_draws_equal_the_dense_ones(small, kind):
    initial, *first = dense_start(kind)
    model = Heat(**PLAIN, damping=0.4, initial=initial, intercept=0.0)
    fit = small.spde.fit(model=model, likelihood=Gaussian(0.3))
    mean, covariance = dense_prior(*first, 0.4)
    y = small.u.values.ravel()
    seen = ~np.isnan(y)
    total = covariance[np.ix_(seen, seen)] + 0.09 * np.eye(seen.sum())
    gain = np.linalg.solve(total, covariance[seen]).T
    evidence = multivariate_normal(mean[seen], total).logpdf(y[seen])
    evidence += np.log(2 * np.pi * 1e6) * (kind == "walk")
    mean, covariance = mean + gain @ (y - mean)[seen], covariance - gain @ covariance[seen]

    result = small.spde.smooth(fit=fit)
    np.testing.assert_allclose(result.u.values.ravel(), mean, atol=2e-6)
    np.testing.assert_allclose(result.u_sd.values.ravel() ** 2, covariance.diagonal(), atol=2e-6)
    assert fit.log_evidence.item() == pytest.approx(evidence, abs=1e-5)
    draws = small.spde.sample(fit, 20_000, seed=0).u.values.reshape(20_000, -1)
    assert np.abs(np.cov(draws.T) - covariance).max() < 0.04 * covariance.max()


def test_an_estimated_intercept_and_covariate_are_universal_kriging(small):
    ds = small.assign_coords(height=("x", 100 + X**2))
    fit = ds.spde.fit(
        model=Heat(**PLAIN, damping=0.4), likelihood=Gaussian(0.3), covariates="height"
    )
    covariance = dense_prior(*dense_start("stationary")[1:], 0.4)[1]
    y, design = ds.u.values.ravel(), np.vander(np.tile(ds.height, T.size), 2, increasing=True)
    seen = ~np.isnan(y)
    inverse = np.linalg.inv(covariance[np.ix_(seen, seen)] + 0.09 * np.eye(seen.sum()))
    spread = np.linalg.inv(design[seen].T @ inverse @ design[seen])
    beta, gain = spread @ design[seen].T @ inverse @ y[seen], covariance[:, seen] @ inverse
    rest = design - gain @ design[seen]
    variance = covariance - gain @ covariance[seen] + rest @ spread @ rest.T
    result = ds.spde.smooth(fit=fit)
    np.testing.assert_allclose([fit.intercept.item(), fit.beta_height.item()], beta, rtol=1e-6)
    np.testing.assert_allclose(result.u.values.ravel(), gain @ y[seen] + rest @ beta, atol=1e-7)
    np.testing.assert_allclose(result.u_sd.values.ravel() ** 2, variance.diagonal(), atol=1e-7)


@pytest.mark.parametrize(
    ("start", "nullity"), [(Start("walk"), 2), (Start("matern", 1.5, 3.0), 0), (Start("fixed"), 0)]
)
def test_the_precision_has_the_nullity_of_its_start(start, nullity):
    values = PLAIN | {"damping": 0.0, "initial_scale": 1, "initial_range": 1, "initial_sigma": 1}
    grid = HeatGrid(X, T, start, 0.1)
    precision = grid.energy(np.eye(grid.size), values)
    assert len(precision) - np.linalg.matrix_rank(precision, hermitian=True) == nullity


@pytest.mark.parametrize("smoothness", [0.5, 1.0, 1.5])
def test_a_matern_start_has_the_matern_covariance_up_to_the_ends(smoothness):
    x, start = np.linspace(0, 5, 101), Matern(2.0, 1.5, smoothness)
    ds = xr.Dataset({"u": (("time", "x"), np.full((2, 101), np.nan))}, {"time": [0, 0.1], "x": x})
    ds.u[0, 0] = 1.0
    model = Heat(**PLAIN, damping=0, initial=start, intercept=0.0)
    fit = ds.spde.fit(model=model, likelihood=Gaussian(0.5))
    expected = start.covariance(x) / (1.5**2 + 0.25)
    np.testing.assert_allclose(ds.spde.smooth(fit=fit).u[0], expected, atol=0.01)
    evidence = multivariate_normal(0, 1.5**2 + 0.25).logpdf(1.0)
    assert fit.log_evidence.item() == pytest.approx(evidence, abs=0.01)


def report_grid(nodes=100, steps=400):
    coords = {"time": np.linspace(0, 10, steps), "x": np.linspace(0, 5, nodes)}
    ds = xr.Dataset({"u": (("time", "x"), np.full((steps, nodes), np.nan))}, coords)
    return ds.assign_coords(u0=xr.where(ds.x < 2.5, 10.0, -10.0))


def test_at_full_size_the_null_space_is_the_evolved_straight_lines():
    """Two vectors are null, and two observations make the precision definite, so no third is."""
    ds = report_grid()
    grid = HeatGrid(ds.x.values, ds.time.values, Start("walk"), 10 / 399)
    values = {"diffusion": 1.0, "scale": 1.0, "damping": 0.0, "initial_scale": 1.0}
    lines = grid.path(np.vander(grid.x, 2), values)
    assert abs(grid.energy(lines, values)).max() < 1e-15
    pins, pattern = grid.reader(grid.x[[0, -1]], np.zeros(2)), grid.pattern()
    factor = pattern.factorise(
        grid.prior_values(pattern, values) + pattern.values_of(pins.T @ pins)
    )
    assert factor.variances(sp.eye_array(grid.size, format="csr")).max() < 10


def test_six_observations_with_a_random_walk_start():
    """Example 4.4.1 of the NTNU report, against a covariance built from the scheme's modes."""
    ds = report_grid()
    steps, nodes = np.array([0, 1, 50, 200, 350, 390]), np.array([9, 89, 79, 39, 19, 59])
    y = np.array([10, 8, 8, 7, 9, 4.0])
    ds.u.values[steps, nodes] = y
    model = Heat(diffusion=1, scale=1, damping=0, initial=RandomWalk2(1))
    fit = ds.spde.fit(model=model, likelihood=Gaussian(1e-5))
    result = ds.spde.smooth(fit=fit)

    (mass, stiffness), k = operators(ds.x.values), 10 / 399
    root = np.sqrt(mass.diagonal())
    rates, vectors = np.linalg.eigh(stiffness / np.outer(root, root))
    modes, decay = vectors / root[:, None], 1 / (1 + k * np.abs(rates))
    bends = stiffness[1:-1] / root[1:-1, None]
    start = np.linalg.pinv(bends.T @ bends, 1e-13, hermitian=True)
    steps, nodes = np.append(steps, [0, 20, 120, 399]), np.append(nodes, [50, 0, 99, 30])
    carried = (modes[nodes] * decay ** steps[:, None]) @ modes.T @ mass
    ages = steps[:, None] - np.arange(399)
    forced = (
        modes[nodes][:, None]
        * np.where(ages > 0, 1, 0)[..., None]
        * decay ** ages.clip(0)[..., None]
    ).reshape(10, -1)
    covariance = carried @ start @ carried.T + k * forced @ forced.T
    line = carried @ np.vander(ds.x.values, 2)
    system = np.block([[covariance[:6, :6], line[:6]], [line[:6].T, np.zeros((2, 2))]])
    cross = np.vstack([covariance[:6], line.T])
    weights = np.linalg.solve(system, cross)
    np.testing.assert_allclose(result.u.values[steps, nodes], y @ weights[:6], atol=1e-5)
    variances = covariance.diagonal() - (weights * cross).sum(axis=0)
    np.testing.assert_allclose(result.u_sd.values[steps, nodes] ** 2, variances, atol=1e-5)
    draws = ds.spde.sample(fit, 2, seed=0).u.values
    np.testing.assert_allclose(draws[:, steps[:6], nodes[:6]], [y, y], atol=1e-4)


def test_the_mean_from_a_step_converges_to_the_solution():
    """Example 4.4.2. Implicit Euler is of first order."""
    errors = []
    for nodes, steps in ((26, 100), (50, 200), (100, 400)):
        ds = report_grid(nodes, steps)
        result = ds.spde.smooth(model=Heat(diffusion=1, scale=1, damping=0, initial="u0"))
        later = result.sel(time=slice(1, None))
        n = xr.DataArray(np.arange(1, 40), dims="n") * np.pi
        waves = (
            40 / n * np.sin(n / 2) * np.cos(n * later.x / 5) * np.exp(-((n / 5) ** 2) * later.time)
        )
        errors.append(abs(later.u - waves.sum("n")).max().item())
    assert errors[-1] < 0.06
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 2, rtol=0.1)
    assert (result.u_sd[0] == 0).all()
    assert result.u_sd[-1, 0] > result.u_sd[-1, 50] > result.u_sd[100, 50]


def test_the_variance_of_the_total_grows_in_proportion_to_time():
    ds, scale = report_grid(), 1.5
    grid = HeatGrid(ds.x.values, ds.time.values, Start("fixed"), 10 / 399)
    values, pattern = {"diffusion": 1.0, "scale": scale, "damping": 0.0}, grid.pattern()
    steps = [1, 100, 399]
    totals = sp.kron(np.eye(400)[steps], grid.mass[None]).toarray()
    whitened = pattern.factorise(grid.prior_values(pattern, values)).whiten(totals.T)
    np.testing.assert_allclose((whitened**2).sum(axis=0), scale**2 * 5 * ds.time[steps], rtol=1e-7)

    blank = xr.Dataset(coords={"member": range(3000), "time": T, "x": X})
    draws = blank.spde.simulate(Heat(diffusion=1, scale=scale, damping=0, initial=2.0), seed=0)
    variances = draws.field.integrate("x").var("member")
    np.testing.assert_allclose(variances, scale**2 * X[-1] * T, rtol=0.08, atol=1e-12)


@pytest.fixture(scope="module")
def section():
    """A simulated Hovmöller section along a parallel, with noise and gaps."""
    rng = np.random.default_rng(1)
    coords = {"time": xr.date_range("2001-01-01", periods=60, freq="6h"), "lat": 40.0}
    blank = xr.Dataset(coords=coords | {"lon": (np.arange(30) / 2 + 352) % 360})
    truth = blank.spde.simulate(Heat(diffusion=4e5, scale=0.1, damping=1e-5, intercept=280), seed=1)
    noisy = truth + 0.2 * rng.normal(size=truth.field.shape)
    return truth, noisy.where(rng.random(truth.field.shape) > 0.3 + 0 * truth.field.values)


def test_a_fit_recovers_simulated_parameters_and_covers_the_field(section):
    truth, data = section
    fit = data.spde.fit(model=Heat()).isel(variable=0)
    assert fit.status == 0
    assert fit.diffusion.units == "m2 s-1"
    for name, value in {"diffusion": 4e5, "scale": 0.1, "damping": 1e-5, "intercept": 280}.items():
        assert fit.quantiles.sel(parameter=name)[0] < value < fit.quantiles.sel(parameter=name)[-1]
    result = data.spde.smooth(fit=fit)
    assert 0.92 < (abs(result.field - truth.field) < 1.96 * result.field_sd).mean() < 0.98

    tiny = (data * 1e-8).isel(time=slice(None, None, -1)).transpose()
    again = tiny.spde.fit(model=Heat()).isel(variable=0)
    np.testing.assert_allclose(
        [again.diffusion, again.scale * 1e8], [fit.diffusion, fit.scale], rtol=0.01
    )


def test_scattered_observations_equal_their_grid(small):
    model, options = Heat(**PLAIN, damping=0.4), {"likelihood": Gaussian(0.3)}
    expected = small.spde.smooth(fit=small.spde.fit(model=model, **options))
    table = small.drop_vars("u0").stack(obs=["time", "x"]).reset_index("obs")
    fit = table.spde.fit(model=model, **options)
    xr.testing.assert_allclose(
        table.spde.predict(fit, at={"time": T, "x": X}), expected.drop_vars("u0")
    )
    np.testing.assert_allclose(table.spde.smooth(fit=fit).u, expected.u.values.ravel())


def test_observations_at_any_place_and_time_are_fitted():
    rng = np.random.default_rng(2)
    x, t = rng.uniform(0, 5, 300), rng.uniform(0, 4, 300)
    table = xr.Dataset(
        {"u": ("obs", 3 * np.cos(np.pi * x / 5) * np.exp(-0.4 * t) + 0.1 * rng.normal(size=300))},
        {"x": ("obs", x), "time": ("obs", t)},
    )
    model = Heat(scale=0.02, damping=0, initial=RandomWalk2(1))
    fit = table.spde.fit(
        model=model, likelihood=Gaussian(0.1), mesh=xspde.Mesh(np.linspace(0, 5, 25))
    )
    assert fit.diffusion.item() == pytest.approx(0.4 / (np.pi / 5) ** 2, rel=0.1)
    at = xr.Dataset(coords={"x": ("point", [1.0, 4.0]), "time": ("point", [1.0, 6.0])})
    expected = 3 * np.cos(np.pi * at.x / 5) * np.exp(-0.4 * at.time)
    np.testing.assert_allclose(table.spde.predict(fit, at=at).u, expected, atol=0.1)


def test_targets_between_nodes_are_calibrated_and_change_nothing_else():
    blank = xr.Dataset(coords={"time": np.arange(161) / 40, "x": np.arange(161) / 20})
    model = Heat(diffusion=1, scale=1, damping=2, intercept=0)
    truth = blank.spde.simulate(xspde.Evolution(lambda k: 2 + k**2), seed=0)
    data = truth.isel(time=slice(None, None, 2), x=slice(None, None, 8))
    fit = data.spde.fit(model=model, likelihood=Gaussian(0))
    result = data.spde.predict(fit, at=blank)
    xr.testing.assert_allclose(result.sel(time=data.time, x=data.x), data.spde.smooth(fit=fit))
    scores = ((result.field - truth.field) / result.field_sd).isel(x=slice(4, None, 8))
    assert 0.85 < scores.std() < 1.1


def test_bad_slices_get_a_status_and_lazy_equals_eager(small, no_compute):
    u = small.u
    members = [u, u * np.nan, 0 * u + 3, u.fillna(np.inf), u.where(u.x != X[2], 9999.0)]
    ds = small.assign(u=xr.concat(members, "member"))
    model = Heat(diffusion=1, damping=1)
    with pytest.warns(xspde.XspdeWarning, match="4 of 5"):
        fit = ds.spde.fit(model=model)
    flaws = ["OK", "TOO_FEW_VALUES", "CONSTANT", "INFINITE_VALUES", "FILL_VALUES_IGNORED"]
    assert fit.status.values[0].tolist() == [Status[name] for name in flaws]
    with pytest.warns(xspde.XspdeWarning, match="4 of 5"):
        result = ds.spde.smooth(fit=fit)
    assert result.u[[1, 3]].isnull().all()
    assert (result.u[2] == 3).all()
    assert abs(result.u[4]).max() < 5
    chunked = ds.assign(u=ds.u.chunk(member=1, time=2))
    with no_compute():
        lazy = chunked.spde.smooth(model=model)
    with pytest.warns(xspde.XspdeWarning):
        xr.testing.assert_allclose(lazy.compute(), result)


def test_a_field_that_varies_only_in_time_comes_back_as_it_is(small):
    levels = np.cos(small.time)
    flat = small.assign(u=(levels + 0 * small.x).where(small.x != X[2]))
    with pytest.warns(xspde.XspdeWarning, match="constant"):
        result = flat.spde.smooth(model=Heat())
    assert (result.u == levels).all()
    assert (result.u_sd == 0).all()


def test_mistakes_are_named(small):
    fit = small.spde.fit(model=Heat(**PLAIN, damping=1), likelihood=Gaussian(1))
    with pytest.raises(ValueError, match="outside the line"):
        small.spde.predict(fit, at={"x": [9.0]})
    with pytest.raises(ValueError, match="before it"):
        small.spde.smooth(fit=fit, times=[-1.0])
    with pytest.raises(ValueError, match="over the limit"):
        small.spde.smooth(fit=fit, times=[1e9])
    with pytest.raises(ValueError, match="sigma is a marginal sd"):
        Heat(diffusion=1, sigma=1)
    with pytest.raises(ValueError, match="initial state 'start'"):
        small.spde.fit(model=Heat(initial="start"))
