"""The short cuts of the shared lattice, against dense posteriors and the full search."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import xspde
from xspde.matern import terms
from xspde.matern.engines.sparse import SparseEngine
from xspde.matern.shared_factors import fit as shared_fit
from xspde.matern.shared_factors import predict, smoothness

FREE = xspde.Matern(smoothness=None)
POINTS = np.random.default_rng(0).uniform(0, 10, (120, 2))


def covariance(nu):
    x = np.maximum(np.sqrt(8 * nu) / 4 * cdist(POINTS, POINTS), 1e-30)
    return 4 * 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


def stations(smoothnesses):
    rng = np.random.default_rng(1)
    roots = [np.linalg.cholesky(covariance(one) + 0.01 * np.eye(120)) for one in smoothnesses]
    coords = {"x": ("station", POINTS[:, 0]), "y": ("station", POINTS[:, 1])}
    values = np.array([root @ rng.normal(size=120) for root in roots])
    return xr.DataArray(values, coords, ("time", "station"), name="z")


def assert_same_posterior(ours, theirs, shift, width):
    ours, theirs = (fit["posterior"].squeeze(drop=True) for fit in (ours, theirs))
    free = theirs.sel(statistic="sd") > 0
    spans = [one.sel(statistic="q975") - one.sel(statistic="q025") for one in (ours, theirs)]
    moved = abs(ours - theirs).sel(statistic="median") / (spans[1] / 4)
    assert moved.where(free).max() < shift
    assert abs(spans[0] / spans[1] - 1).where(free).max() < width


def assert_same_prediction(ours, theirs, name, shift, width):
    assert (abs(ours[name] - theirs[name]) / theirs[f"{name}_sd"]).max(skipna=False) < shift
    np.testing.assert_allclose(ours[f"{name}_sd"], theirs[f"{name}_sd"], rtol=width)


@pytest.fixture(autouse=True)
def share_between_few(monkeypatch):
    monkeypatch.setitem(smoothness._FEWEST_POOLS, False, 2)


def test_a_shared_smoothness_has_the_dense_posterior():
    data, model = stations([0.3, 1.4, 2.8]), xspde.Matern(4.0, 2.0, None, 0.0)
    fit = data.spde.fit(model=model, likelihood=xspde.Gaussian(0.1))
    grid = np.linspace(0.1, 3, 88)
    noisy = (covariance(one) + 0.01 * np.eye(120) for one in grid)
    likelihoods = np.exp([multivariate_normal(cov=c).logpdf(data.values) for c in noisy]).T
    prior = np.exp(-(np.log(grid) ** 2) / 2) / grid
    for step, density in enumerate(likelihoods * prior / np.trapezoid(prior, grid)):
        levels = np.append(0, np.cumsum(density[1:] + density[:-1]))
        expected = np.interp([0.025, 0.5, 0.975], levels / levels[-1], grid)
        found = fit["posterior"].isel(time=step).sel(parameter="smoothness")
        found = found.sel(statistic=["q025", "median", "q975"]).values.ravel()
        np.testing.assert_allclose(found, expected, atol=0.05 * np.ptp(expected))
        evidence = np.log(np.trapezoid(density, grid))
        assert fit["log_evidence"].isel(time=step).item() == pytest.approx(evidence, abs=0.1)


def test_slices_that_share_smoothnesses_get_what_each_would_alone():
    data = stations([0.7, 1.0, 1.3]).to_dataset()
    data["height"] = ("station", np.random.default_rng(2).normal(size=120))
    data["z"] = (data["z"] + 0.5 * data["height"]).where(data["station"] != data["time"])
    data["z"][1] = 1.0
    with pytest.warns(xspde.XspdeWarning, match="constant"):
        fit = data.spde.fit("z", model=FREE, covariates=["height"])
    assert fit["status"].values.ravel().tolist() == [0, 2, 0]
    one, ours = data.isel(time=2), fit.isel(time=2)
    alone = one.spde.fit("z", model=FREE, covariates=["height"])
    assert_same_posterior(ours, alone, 0.35, 0.25)  # a search of its own is the rougher here
    assert ours["log_evidence"].item() == pytest.approx(alone["log_evidence"].item(), abs=0.3)
    assert_same_prediction(*(one.spde.predict(each) for each in (ours, alone)), "z", 0.15, 0.15)


def test_predictions_share_smoothnesses(monkeypatch):
    monkeypatch.setattr(smoothness, "MANY_VALUES", 100)
    monkeypatch.setitem(smoothness._FEWEST_POOLS, True, 2)
    data = stations([0.7, 1.3])
    data[0, :30] = np.nan  # too few for a single design point
    model = xspde.Matern(4.0, smoothness=None)
    fit = data.spde.fit(model=model)
    at = {"x": np.linspace(0, 10, 6), "y": np.linspace(0, 10, 7)}
    direct = data.spde.predict(fit, at=at)
    monkeypatch.setattr(predict, "_MANY_SLICES", 2)
    shared = data.spde.predict(fit, at=at)
    assert (shared["z"] == direct["z"]).all(["x", "y"]).values.tolist() == [True, False]
    assert_same_prediction(shared, direct, "z", 0.03, 0.02)

    lazy = data.chunk(time=1)  # sharing is chosen for the job, and not for a chunk
    xr.testing.assert_allclose(lazy.spde.fit(model=model).compute(), fit)
    xr.testing.assert_allclose(lazy.spde.predict(fit, at=at).compute(), shared)

    monkeypatch.setattr(predict, "_predict_groups", lambda *_: None)  # as when a factor fails
    xr.testing.assert_allclose(data.spde.predict(fit, at=at), direct)


@pytest.mark.parametrize("slices", [1, 2])
def test_one_design_point_keeps_the_noise_of_the_whole_posterior(monkeypatch, slices):
    """Without noise, the variance at a site is the posterior mean of the noise's."""
    for module in (terms, smoothness):
        monkeypatch.setattr(module, "MANY_VALUES", 100)
    monkeypatch.setitem(smoothness._FEWEST_POOLS, True, 2)
    grid = xr.Dataset(coords={"y": np.arange(14.0), "x": np.arange(15.0)})
    data = grid.spde.simulate(xspde.Matern(8, 2), seed=0)["field"].expand_dims(time=slices)
    fit = data.spde.fit(model=xspde.Matern(8, 2, None))
    noise = fit["posterior"].isel(time=0).sel(parameter="noise_sd", statistic=["mean", "sd"])
    stored = fit["design"].isel(time=0, design_point=0).sel(parameter="noise_sd")
    assert stored.item() == pytest.approx(np.linalg.norm(noise), rel=0.01)


def test_a_large_grid_gets_its_posterior_from_fewer_factors(monkeypatch):
    grid = xr.Dataset(coords={"y": np.arange(70.0), "x": np.arange(80.0)})
    field = grid.spde.simulate(xspde.Matern(4, 2), seed=0)["field"]
    data = (field + np.random.default_rng(0).normal(0, 1.0, field.shape)).where(
        np.hypot(grid["x"] - 20, grid["y"] - 30) > 15
    )
    full, counts, condition = data.spde.fit(), [], SparseEngine.condition

    def counted(engine, *node):
        counts.append(engine.count)
        return condition(engine, *node)

    monkeypatch.setattr(SparseEngine, "condition", counted)
    monkeypatch.setattr(shared_fit, "_LARGE", 3000)
    monkeypatch.setattr(shared_fit, "_WINDOW", 1500)
    fit = data.spde.fit()
    assert counts.count(max(counts)) < 20
    assert_same_posterior(fit, full, 0.1, 0.05)

    counts.clear()
    alone = data.spde.predict(fit)
    assert len(counts) < 5
    stacked = xr.concat([data] * 5, "time")
    shared = stacked.spde.predict(stacked.spde.fit()).isel(time=0)
    assert_same_prediction(alone, shared, "field", 0.05, 0.02)
