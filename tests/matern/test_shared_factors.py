"""The short cuts of the shared lattice, against dense posteriors and the full search."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import xspde
from xspde.matern.engines.sparse import SparseEngine
from xspde.matern.shared_factors import fit as shared_fit

FREE = xspde.Matern(smoothness=None)
POINTS = np.random.default_rng(0).uniform(0, 10, (120, 2))


def covariance(smoothness, practical_range=4.0):
    x = np.maximum(np.sqrt(8 * smoothness) / practical_range * cdist(POINTS, POINTS), 1e-30)
    return 4 * 2 ** (1 - smoothness) / gamma(smoothness) * x**smoothness * kv(smoothness, x)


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


def test_a_shared_smoothness_has_the_dense_posterior():
    data, model = stations([0.3, 1.4, 2.8]), xspde.Matern(4.0, 2.0, None, 0.0)
    fit = data.spde.fit(model=model, likelihood=xspde.Gaussian(0.1))
    grid = np.linspace(0.1, 3, 146)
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
        assert fit["log_evidence"][step].item() == pytest.approx(evidence, abs=0.1)


def test_slices_that_share_smoothnesses_get_what_each_would_alone():
    data = stations(np.linspace(0.7, 1.6, 16)).to_dataset()
    data["height"] = ("station", np.random.default_rng(2).normal(size=120))
    data["z"] = (data["z"] + 0.5 * data["height"]).where(data["station"] != data["time"])
    data["z"][3] = 1.0
    with pytest.warns(xspde.XspdeWarning, match="constant"):
        fit = data.spde.fit("z", model=FREE, covariates=["height"])
        predicted = data.spde.predict(fit)
    assert fit["status"].values.ravel().tolist() == [0, 0, 0, 2] + [0] * 12
    for step in (0, 12):
        one = data.isel(time=step)
        alone = one.spde.fit("z", model=FREE, covariates=["height"])
        assert_same_posterior(fit.isel(time=step), alone, 0.2, 0.25)
        assert fit["log_evidence"][step].item() == pytest.approx(alone["log_evidence"].item(), abs=0.3)
        direct, ours = one.spde.predict(fit.isel(time=step)), predicted.isel(time=step)
        assert (abs(ours["z"] - direct["z"]) < 0.1 * direct["z_sd"]).all()
        np.testing.assert_allclose(ours["z_sd"], direct["z_sd"], rtol=0.05)


def test_a_large_grid_gets_its_posterior_from_fewer_factors(monkeypatch):
    grid = xr.Dataset(coords={"y": np.arange(70.0), "x": np.arange(80.0)})
    field = grid.spde.simulate(xspde.Matern(8, 2), seed=0)["field"]
    data = (field + np.random.default_rng(0).normal(0, 0.6, field.shape)).where(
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
    assert_same_posterior(fit, full, 0.1, 0.03)

    counts.clear()
    alone = data.spde.predict(fit)
    assert len(counts) < 5
    stacked = xr.concat([data] * 5, "time")
    shared = stacked.spde.predict(stacked.spde.fit()).isel(time=0)
    assert (abs(alone["field"] - shared["field"]) < 0.05 * shared["field_sd"]).all()
    np.testing.assert_allclose(alone["field_sd"], shared["field_sd"], rtol=0.02)
