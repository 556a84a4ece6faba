"""Noticing gross outliers, and discounting them under `StudentT`."""

import warnings

import exact
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import k1

import xspde
from xspde.geometry.sites import Sites
from xspde.inference.outliers import Map, OutlierSearch
from xspde.inference.screening import screen
from xspde.inference.student import StudentNoise
from xspde.labels.space import find_space

KNOWN = {"model": xspde.Matern(5, 2), "likelihood": xspde.Gaussian(0.2)}


def network(count=80, steps=3, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 10, (count, 2))
    values = 1013 + exact.draws(points, steps, 5, 2, seed=seed + 1)
    data = exact.point_field(points, values + rng.normal(0, 0.2, values.shape))
    names = np.array([f"S{number}" for number in range(count)], dtype=object)
    return data.assign_coords(time=pd.date_range("2020-01-01", periods=steps), point=names)


def warned(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function()
    return result, [str(one.message) for one in caught if one.category is xspde.XspdeWarning]


def found(search, values):
    return search.find([Map(np.arange(values.size), values, np.empty((0, values.size)))]).entry


@pytest.mark.parametrize("how", ["eager", "lazy", "pooled", "reused"])
def test_one_warning_names_where_and_when(how, no_compute):
    data = network()
    clean, messages = warned(lambda: data.spde.fit(**KNOWN))
    assert not messages
    data[1, 7] += 100
    if how == "reused":
        _, messages = warned(lambda: data.spde.predict(clean))
    else:
        with no_compute():
            given = data.chunk(time=1) if how == "lazy" else data
            fit, early = warned(lambda: given.spde.fit(**KNOWN, pool=["time"] * (how == "pooled")))
        fit, messages = warned(fit.compute)
        messages += early + warned(lambda: data.spde.predict(fit))[1]
        assert fit["status"].values.tolist() == (14 if how == "pooled" else [0, 14, 0])
    (message,) = messages
    assert message.count("Outlier:") == 1
    for words in ("point=S7", "time=2020-01-02", f"x={data.x[7].item():.6g}", "StudentT"):
        assert words in message


def test_the_warning_names_a_transform():
    data = network(steps=1)
    data[0, 7] = 3000
    assert "log(f) is 8.00637" in warned(lambda: data.spde.fit(transform="log"))[1][0]


@pytest.mark.parametrize("is_long", [False, True])
def test_heat_warns_even_among_a_few_stations(is_long):
    data = network(8, 12)
    data[5, 3] += 60
    if is_long:
        data = data.stack(row=["time", "point"]).reset_index("row")
    model = xspde.Heat(range=5, sigma=2, damping=1e-5)
    _, (message,) = warned(lambda: data.spde.fit(model=model, likelihood=xspde.Gaussian(0.2)))
    assert message.count("Outlier:") == 1 and "point=S3" in message and "2020-01-06" in message


def test_a_covariate_explains_a_mountain_and_uncovers_a_typo():
    data = network(steps=1)[0]
    height = np.random.default_rng(5).uniform(0, 20, data.size)
    height[3] = 300
    data = (data - height).assign_coords(height=("point", height))
    data[9] += 20
    assert "point=S3" in warned(lambda: data.spde.fit(**KNOWN))[1][0]
    _, (message,) = warned(lambda: data.spde.fit(**KNOWN, covariates="height"))
    assert message.count("Outlier:") == 1 and "point=S9" in message


@pytest.mark.parametrize("count", [12, 40, 300])
def test_clean_networks_raise_no_alarm_and_typos_do(count):
    rng = np.random.default_rng(count)
    points = rng.random((4, 2))[rng.integers(4, size=count)] + 0.05 * rng.standard_t(2, (count, 2))
    search = OutlierSearch(Sites("plane", *points.T))
    maps = exact.draws(points, 100, 0.5) + rng.normal(0, 0.05, (100, count))
    assert sum(found(search, values).size > 0 for values in maps) <= 1
    pair = np.argsort(cdist(points, points).sum(axis=0))[:2]  # which might hide each other
    maps[:, pair] += 50
    assert np.mean([set(found(search, values)) == set(pair) for values in maps]) > 0.95


def test_a_grid_may_have_coasts_islands_and_showers_but_no_spike():
    smooth = exact.grid_field(practical_range=20, noise_sd=0, smoothness=2.0)[0]
    search = OutlierSearch(Sites("plane", smooth.x.values, smooth.y.values, True))
    coast = smooth.values + 10 * (smooth.x.values > 12)
    coast[5, 5] += 10
    showers = np.where(smooth.values > np.quantile(smooth, 0.9), 0.1, 0.0)
    showers[3, 3] = 40
    assert found(search, coast.ravel()).size == found(search, showers.ravel()).size == 0
    coast.ravel()[[0, 100, 333]] += 100
    assert found(search, coast.ravel()).tolist() == [0, 100, 333]


@pytest.mark.parametrize("seed", range(5))
def test_stations_at_rounded_positions_are_not_taken_for_a_grid(seed):
    rng = np.random.default_rng(seed)
    x, y = np.divmod(rng.choice(28 * 28, 250, replace=False), 28)
    values = 14 * np.sin(x / 8 + y / 11) + rng.normal(0, 0.3, 250)
    values[:3] += [40, -40, 40]  # four sds of the map, which a grid's cell may be
    assert found(OutlierSearch(Sites("plane", 1.0 * x, 1.0 * y)), values).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("file", "name", "expected"),
    [
        ("stations_sao_wind.nc", "SPD", [27.8]),
        ("era5_iberia_3steps_oldcds.nc", "t2m", []),
        ("era5_iberia_3steps_oldcds.nc", "tp", []),
        ("noleap_daily_precip.nc", "pr", []),
        ("lambert_arome_wind.nc", "x_wind_10m", []),
        ("unstructured_icon_ocean.nc", "S", []),
    ],
)
def test_real_files(data_dir, file, name, expected):
    with xr.open_dataset(data_dir / file, decode_times=False) as ds:
        space = warned(lambda: find_space(ds, name, None, None))[0]
        maps = screen(ds[name].transpose(..., *space.dims).values.reshape(-1, space.sites.size))[0]
    search = OutlierSearch(space.sites, len(space.dims) > 1)
    assert [round(value, 1) for row in maps for value in row[found(search, row)]] == expected


@pytest.mark.parametrize("df", [1.0, 4.0, 100.0])
def test_student_integrals_equal_quadrature(df):
    residuals, variance, noise = np.array([0.3, -4.0, 25.0]), 0.8, scipy.stats.t(df, scale=0.5)
    ours = StudentNoise(0.5, df).tilted(residuals, np.full(3, variance))
    x = np.linspace(-30, 30, 20001)[:, None]
    density = scipy.stats.norm.pdf(x, 0, variance**0.5) * noise.pdf(residuals - x)
    mass, first, second = (scipy.integrate.trapezoid(density * x**p, x, axis=0) for p in range(3))
    np.testing.assert_allclose(ours.log_density, np.log(mass), atol=1e-3)
    np.testing.assert_allclose(ours.shift, first / mass, rtol=2e-3)
    np.testing.assert_allclose(ours.variance, second / mass - (first / mass) ** 2, rtol=5e-3)


def test_student_scores_equal_those_of_draws():
    rng, observed = np.random.default_rng(0), np.array([0.2, 2.2, 2.6, -9.0])
    draws = np.sort(0.8 * rng.standard_normal(400_000) + 0.7 * rng.standard_t(5, 400_000))
    _, sd, _, crps, covered = StudentNoise(0.7, 5).scores(
        observed, np.zeros(4), np.full(4, 0.64), 0.95
    )
    gap = (np.linspace(-1, 1, draws.size) * draws).mean()
    np.testing.assert_allclose(crps, np.abs(draws - observed[:, None]).mean(1) - gap, rtol=0.01)
    np.testing.assert_allclose(sd, draws.std(), rtol=0.01)
    assert covered.tolist() == (abs(observed) < np.quantile(draws, 0.975)).tolist() == [1, 1, 0, 0]


def student_mcmc(points, y, medians, log_sd, steps):
    """Draws of the log range, sigma and scale, the field and the weights, for a known mean of 0.

    The parameters move with the field integrated out. Then the field and the weights are drawn.
    """
    rng, distance = np.random.default_rng(0), cdist(points, points) + 1e-9

    def factored(logs, weights):
        scaled = distance * 8**0.5 / np.exp(logs[0])
        prior = np.exp(2 * logs[1]) * scaled * k1(scaled)
        root = np.linalg.cholesky(prior + np.diag(np.exp(2 * logs[2]) / weights))
        white = scipy.linalg.solve_triangular(root, y, lower=True, check_finite=False)
        squares = white @ white + (((logs - np.log(medians)) / log_sd) ** 2).sum()
        return -np.log(root.diagonal()).sum() - squares / 2, prior, root

    logs, weights, kept = np.log(medians), np.ones(y.size), []
    for _ in range(steps):
        trial = logs + rng.normal(0, [0.25, 0.18, 0.25])
        here, there = factored(logs, weights), factored(trial, weights)
        if np.log(rng.random()) < there[0] - here[0]:
            logs, here = trial, there
        _, prior, root = here
        free = np.linalg.cholesky(prior + 1e-9 * np.eye(y.size)) @ rng.standard_normal(y.size)
        misses = y - free - rng.normal(0, np.exp(logs[2]) / weights**0.5)
        field = free + prior @ scipy.linalg.cho_solve((root, True), misses, check_finite=False)
        weights = rng.gamma(2.5, 2 / (4 + (y - field) ** 2 / np.exp(2 * logs[2])))
        kept.append(np.concatenate([logs, field, weights]))
    return np.split(np.array(kept[steps // 10 :]), [3, 3 + y.size], axis=1)


def test_the_student_posterior_agrees_with_mcmc():
    data = network(40, 1, seed=2)[0] - 1013
    data += np.random.default_rng(1).normal(0, 0.5, 40)
    data[:2] += [25, -12]
    range_, sigma, scale = (xspde.priors.LogNormal(median, 0.5) for median in (6, 2, 0.5))
    model = xspde.Matern(range_, sigma, intercept=0)
    fit = data.spde.fit(model=model, likelihood=xspde.StudentT(scale))
    ours = data.spde.predict(fit)
    points = np.column_stack([data.x, data.y])
    logs, field, weights = student_mcmc(points, data.values, [6, 2, 0.5], 0.5, 12_000)
    quantiles = fit["posterior"].sel(parameter=["range", "sigma", "noise_sd"])
    quantiles = np.log(quantiles.sel(statistic=["q025", "median", "q975"]).values.T)
    errors = (quantiles - np.quantile(logs, [0.025, 0.5, 0.975], axis=0)) / logs.std(axis=0)
    shifts, ratios = (ours["f"] - field.mean(0)) / field.std(0), ours["f_sd"] / field.std(0)
    print(f"\nquantiles, in sds {errors.round(2)}; means {abs(shifts).max().item():.2f} sds")
    print(f"sds over the chain's: {np.sort(ratios).round(2)}")
    assert abs(errors[1]).max() < 0.25 and abs(errors).max() < 0.5
    assert abs(shifts).max() < 0.3 and abs(ratios.median() - 1) < 0.1
    # Two of the stations disagree. No Gaussian has the chain's doubt over which one is right.
    assert (abs(ratios - 1) > 0.15).sum() <= 2 and abs(ratios - 1).max() < 0.4
    np.testing.assert_allclose(ours["f_weight"], weights.mean(0), atol=0.06)


@pytest.mark.parametrize("likelihood", [xspde.StudentT(), xspde.StudentT(df=None)])
def test_student_discounts_typos_and_shows_which(likelihood, tmp_path):
    clean = network(150, 1)[0].assign_attrs(units="hPa")
    data = clean.copy()
    data[[4, 50]] += [100, -15]
    data[60] = np.nan
    fit, messages = warned(lambda: data.spde.fit(likelihood=likelihood))
    assert not messages and fit["noise_sd"].attrs["units"] == "hPa"
    fit.to_netcdf(tmp_path / "fit.nc")
    fit, at = xr.load_dataset(tmp_path / "fit.nc"), {"x": np.arange(10.0), "y": np.arange(10.0)}
    sound = clean.where(data == clean)
    ours, ideal = data.spde.predict(fit, at=at), sound.spde.predict(sound.spde.fit(), at=at)
    assert exact.rms((ours["f"] - ideal["f"]) / ideal["f_sd"]) < 0.3
    assert ours["f"].attrs["units"] == "hPa" and "f_weight" not in ours
    scores = data.spde.cross_validate(fit)
    for result in (data.chunk().spde.predict(fit), scores, data.spde.cross_validate(fit, blocks=3)):
        assert np.flatnonzero(result["f_weight"] < 0.1).tolist() == [4, 50]
        assert np.flatnonzero(result["f_weight"].isnull()).tolist() == [60]
    assert 0.9 < scores["coverage"] < 0.99 and abs(scores["f"][4] - clean[4]) < 3


def test_student_pools_draws_and_takes_covariates():
    data = network(60, 2)
    data = data.assign_coords(z=("point", np.random.default_rng(3).normal(size=60)))
    data += 3 * data["z"]
    data[1, 5] -= 80
    options = {"model": xspde.Matern(5), "likelihood": xspde.StudentT(), "covariates": "z"}
    fit = data.spde.fit(**options, pool="time", method="ml")
    assert abs(fit["beta_z"] - 3) < 0.3
    moments, draws = data.spde.predict(fit), data.spde.sample(fit, 400, seed=0)["f"]
    assert np.argwhere(moments["f_weight"].values < 0.1).tolist() == [[1, 5]]
    assert abs((draws.mean("draw") - moments["f"]) / moments["f_sd"]).max() < 0.25


def test_exact_copies_are_predicted_alike_and_scored_once():
    data = network(30, 1)[0].drop_vars("point")
    doubled = data.isel(point=np.r_[2, 0:30, 0:4])
    once, twice = (one.spde.cross_validate(one.spde.fit(**KNOWN)) for one in (data, doubled))
    xr.testing.assert_allclose(twice, once.isel(point=np.r_[2, 0:30, 0:4]), rtol=1e-2)


@pytest.mark.parametrize("stated", [{"noise_sd": 0}, {"df": 0.5}, {"noise_sd": "name"}])
def test_student_refuses_what_it_cannot_mean(stated):
    with pytest.raises((ValueError, TypeError), match="StudentT"):
        xspde.StudentT(**stated)
