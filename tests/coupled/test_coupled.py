"""Coupled against dense cokriging with the textbook Matérn covariance, and on simulated fields."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import xspde
from xspde import Coupled, Matern, priors
from xspde.bivariate import kriging, likelihood
from xspde.geometry.sites import embed
from xspde.status import Status

NOISE, MEANS = 0.1, np.array([[280], [-3]])
# The correlation is 0.8.
TRUTH = Coupled(Matern(4000, 2, 1.5, 280), Matern(2500, 0.75, 0.8, -3), 0.5)


def covariance(points, model=TRUTH):
    """Of the first variable at all the points, and then of the second."""

    def matern(field):
        nu = field.smoothness
        x = np.maximum(cdist(points, points) * np.sqrt(8 * nu) / field.range, 1e-12)
        return field.sigma**2 * 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)

    shared = np.outer([1, model.coupling], [1, model.coupling])
    return np.kron(shared, matern(model.first)) + np.kron(np.diag([0, 1]), matern(model.second))


def problem(count, every, manifold="plane", seed=0):
    """Exact draws, of which the second is seen at ``every`` so many of the first's stations."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 12_000, (2, count))
    coords = {"x": x, "y": y} if manifold == "plane" else {"lon": x / 50, "lat": y / 100 - 30}
    matrix = covariance(embed(np.column_stack(list(coords.values())), manifold))
    truth = (np.linalg.cholesky(matrix) @ rng.normal(size=2 * count)).reshape(2, -1) + MEANS
    values = truth + rng.normal(0, NOISE, truth.shape)
    values[1, np.arange(count) % every > 0] = values[0, 1::7] = np.nan
    fields = {"a": ("site", values[0], {"units": "K"}), "b": ("site", values[1], {"units": "mm"})}
    return truth, xr.Dataset(fields, {k: ("site", v) for k, v in coords.items()}), matrix


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=-1))


def fixed_fit(data, model=TRUTH):
    return data.spde.fit(model=model, likelihood=xspde.Gaussian(NOISE))


def cokrige(data, matrix, vague=0.0):
    values = (data.to_array().values - MEANS).ravel()
    seen, matrix = (
        ~np.isnan(values),
        matrix + np.kron(np.eye(2), np.full((data.sizes["site"],) * 2, vague)),
    )
    among = matrix[seen][:, seen] + NOISE**2 * np.eye(seen.sum())
    gain = np.linalg.solve(among, matrix[seen]).T
    sd = np.sqrt(matrix.diagonal() - (gain * matrix[:, seen]).sum(axis=1))
    evidence = multivariate_normal.logpdf(values[seen], cov=among)
    return (gain @ values[seen]).reshape(2, -1) + MEANS, sd.reshape(2, -1), evidence


def moments(result):
    return result[["a", "b"]].to_array().values, result[["a_sd", "b_sd"]].to_array().values


@pytest.mark.parametrize("manifold", ["plane", "sphere"])
def test_fixed_parameters_give_dense_cokriging(manifold):
    _, data, matrix = problem(80, 3, manifold)
    fit, (mean, sd, evidence) = fixed_fit(data), cokrige(data, matrix)
    np.testing.assert_allclose(moments(data.spde.predict(fit)), [mean, sd], atol=1e-4)
    np.testing.assert_allclose(fit["log_evidence"], evidence, atol=1e-3)
    np.testing.assert_allclose(fit["correlation"], 0.8)
    draws = data.spde.sample(fit, 500, seed=0).to_array()
    assert abs((draws.mean("draw") - mean) / sd).max() < 0.2
    np.testing.assert_allclose(rms(draws.std("draw").values / sd), 1, atol=0.05)


def test_an_estimated_intercept_gives_ordinary_cokriging():
    _, data, matrix = problem(40, 4)
    fit = fixed_fit(data, Coupled(Matern(4000, 2, 1.5), Matern(2500, 0.75, 0.8), 0.5))
    expected = cokrige(data, matrix, vague=1e4)[:2]
    np.testing.assert_allclose(moments(data.spde.predict(fit)), expected, atol=2e-3)
    held = Coupled(Matern(4000, 2, 1.5, priors.Normal(270, 1e-3)), Matern(2500, 0.75, 0.8), 0.5)
    assert fixed_fit(data, held)["intercept"][0] == pytest.approx(270, abs=0.01)


def test_the_approximations_for_many_sites_are_close_to_dense(monkeypatch):
    truth, data, matrix = problem(600, 10)
    monkeypatch.setattr(likelihood, "_MOST_EXACT", 0)
    monkeypatch.setattr(kriging, "MOST_VALUES", 0)
    fit, (mean, sd, evidence) = fixed_fit(data), cokrige(data, matrix)
    found, found_sd = moments(data.spde.predict(fit))
    np.testing.assert_allclose(rms(found - truth), rms(mean - truth), rtol=0.01)
    np.testing.assert_allclose(found_sd, sd, rtol=0.02)
    assert fit["log_evidence"][0] == pytest.approx(evidence, abs=0.01 * 600)


def test_a_well_observed_variable_helps_a_sparse_one():
    """Over three draws, since the gain in one of this size varies from 15 to 40%."""
    errors, scores = [], []
    for seed in range(3):
        truth, data, _ = problem(400, 10, seed=seed)
        fit = fixed_fit(data, Coupled(Matern(smoothness=1.5)))
        together = data.spde.predict(fit)
        alone = data.spde.predict(data.spde.fit("b", likelihood=xspde.Gaussian(NOISE)))
        errors.append([own["b"].values - truth[1] for own in (together, alone)])
        scores.append(errors[-1][0] / together["b_sd"].values)
    together, alone = rms(np.hstack(errors))
    assert together < 0.8 * alone
    assert 0.88 < (np.abs(scores) < 1.96).mean() < 0.99
    low, high = fit["posterior"].sel(variable="b", parameter="coupling", statistic=["q025", "q975"])
    assert low < 0.5 < high and high - low < 0.5
    sigma = fit["posterior"].sel(parameter="sigma", statistic="sd")
    assert (abs(np.log(fit["sigma"] / [2, 0.75])) < 3 * sigma / fit["sigma"]).all()
    assert fit["coupling"].attrs["units"] == "(mm) / (K)"


def test_a_transform_is_the_model_of_the_transformed_values():
    data = problem(30, 2)[1] - xr.Dataset({"a": 280, "b": -3})
    positive = np.exp(data)
    found = positive.spde.predict(positive.spde.fit(model=Coupled(), transform="log"))
    mean, sd = moments(data.spde.predict(data.spde.fit(model=Coupled())))
    np.testing.assert_allclose(moments(found)[0], np.exp(mean + sd**2 / 2), rtol=0.01)


def test_each_variable_keeps_its_own_units_and_noise():
    _, data, _ = problem(60, 1)
    scaled = data.assign(b=(1e-5 * data["b"]).assign_attrs(units="m"))
    fit, other = (own.spde.fit(model=Coupled()) for own in (data, scaled))
    np.testing.assert_allclose(other["noise_sd"] / fit["noise_sd"], [1, 1e-5], rtol=0.01)
    crps = scaled.spde.cross_validate(other)["crps"] / data.spde.cross_validate(fit)["crps"]
    np.testing.assert_allclose(crps, [1, 1e-5], rtol=0.01)
    with pytest.raises(ValueError, match="was fitted in 'mm'"):
        scaled.spde.predict(fit)


def test_each_variable_has_its_own_coefficient_of_a_covariate():
    truth, data, _ = problem(60, 2)
    height = xr.DataArray(np.random.default_rng(1).uniform(0, 2000, 60), dims="site")
    data = data.assign(a=data["a"] - 0.0065 * height, b=data["b"] + 0.002 * height)
    data = data.assign_coords(height=height)
    fit = data.spde.fit(model=Coupled(), covariates="height")
    np.testing.assert_allclose(fit["beta_height"], [-0.0065, 0.002], atol=5e-4)
    np.testing.assert_allclose(fit["intercept"], MEANS.ravel(), atol=2)
    found = data.spde.predict(fit, at=data.coords.to_dataset().assign_coords(height=0 * height))
    assert (rms(moments(found)[0] - truth) < 0.8).all()


def test_the_sd_allows_for_the_error_in_a_coefficient():
    _, data, matrix = problem(40, 2)
    height = np.random.default_rng(1).uniform(0, 100, 40)
    data = data.assign_coords(height=("site", height))
    fit = data.spde.fit(model=TRUTH, likelihood=xspde.Gaussian(NOISE), covariates="height")
    found = data.spde.predict(
        fit, at=data.coords.to_dataset().assign_coords(height=data.x * 0 + 900)
    )
    seen, design = data.to_array().notnull().values.ravel(), np.kron(np.eye(2), height[:, None])
    inverse = np.linalg.inv(matrix[seen][:, seen] + NOISE**2 * np.eye(seen.sum()))
    gain, spread = matrix[:, seen] @ inverse, np.linalg.inv(design[seen].T @ inverse @ design[seen])
    rest = 900 * (design > 0) - gain @ design[seen]
    variance = (matrix - gain @ matrix[seen] + rest @ spread @ rest.T).diagonal()
    np.testing.assert_allclose(moments(found)[1].ravel() ** 2, variance, rtol=1e-4)


def test_a_variable_without_values_leaves_the_other_fitted():
    truth, data, _ = problem(60, 1)
    data["b"][2:] = np.nan
    with pytest.warns(xspde.XspdeWarning, match="too_few_values"):
        fit = data.spde.fit(model=Coupled())
        found = data.spde.predict(fit)
    assert fit["coupling"].isnull().all() and np.isnan(moments(found))[:, 1].all()
    assert rms(found["a"].values - truth[0]) < 0.5


def test_a_constant_variable_leaves_the_other_fitted():
    truth, data, _ = problem(60, 1)
    data["b"][:] = 0
    with pytest.warns(xspde.XspdeWarning, match="constant"):
        fit = data.spde.fit(model=Coupled())
        found = data.spde.predict(fit)
    assert (fit["status"] == Status.CONSTANT).all() and (found["b"] == 0).all()
    assert rms(found["a"].values - truth[0]) < 0.5


def test_a_trend_is_flagged_as_too_long_a_range():
    data = problem(40, 1)[1]
    with pytest.warns(xspde.XspdeWarning, match="range_beyond_domain"):
        data.assign(a=data["a"] + 0.1 * data["x"]).spde.fit(model=Coupled())


@pytest.mark.parametrize("east", [359, 361])
def test_a_wind_keeps_its_turning_around_a_pole(east):
    grid = xr.Dataset(coords={"lat": np.linspace(-90, 90, 10), "lon": np.arange(0, east, 30.0)})
    wind = grid.spde.simulate(xspde.Helmholtz(9000, 5, 4, 9000, 1, 4), seed=0)[["u", "v"]]
    found = wind.spde.predict(fixed_fit(wind, Coupled(Matern(6000, 5), Matern(6000, 5), 0)))
    np.testing.assert_allclose(found["v"][[0, -1]], wind["v"][[0, -1]], atol=0.01)


def test_options_of_matern_that_do_not_apply_are_refused():
    with pytest.raises(ValueError, match="Leave out anisotropy="):
        Coupled(second=Matern(anisotropy=None))
    with pytest.raises(TypeError, match=r"takes an xspde\.Matern"):
        Coupled(xspde.Heat())
    data = problem(20, 1)[1]
    with pytest.raises(ValueError, match="differ in their units"):
        data.assign(c=data["a"], d=data["a"]).spde.fit(list("abcd"), model=Coupled())
    with pytest.raises(ValueError, match="either sign"):
        data.spde.fit(model=Coupled(coupling=priors.LogNormal(1, 1)))
