"""RandomWalk2 against dense algebra on the precision of Lindgren and Rue, and against SciPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import minimize

import xspde
from xspde import Gaussian, RandomWalk2, priors
from xspde.status import Status


def precision(t):
    d = np.diff(t)
    h = np.zeros((t.size - 2, t.size))
    for i in range(t.size - 2):
        h[i, i : i + 3] = 1 / d[i], -1 / d[i] - 1 / d[i + 1], 1 / d[i + 1]
    return h.T @ (h / ((d[:-1] + d[1:]) / 2)[:, None])


def dense_posterior(t, y, scale, noise_sd):
    nodes, node = np.unique(t, return_inverse=True)
    a = np.eye(nodes.size)[node[~np.isnan(y)]]
    covariance = np.linalg.inv(precision(nodes) / scale**2 + a.T @ a / noise_sd**2)
    return (covariance @ a.T @ y[~np.isnan(y)] / noise_sd**2)[node], covariance[np.ix_(node, node)]


def dense_log_likelihood(t, y, scale, noise_sd):
    """Up to a constant, from the contrasts that a straight line does not move."""
    nodes, node = np.unique(t, return_inverse=True)
    seen = ~np.isnan(y)
    prior = np.linalg.pinv(precision(nodes), hermitian=True)[np.ix_(node[seen], node[seen])]
    contrasts = np.linalg.svd(np.vander(t[seen], 2))[0][:, 2:]
    values, vectors = np.linalg.eigh(contrasts.T @ prior @ contrasts)
    variances = np.multiply.outer(scale**2, values) + np.asarray(noise_sd)[..., None] ** 2
    return -(np.log(variances) + (vectors.T @ contrasts.T @ y[seen]) ** 2 / variances).sum(-1) / 2


def series(t, y):
    return xr.DataArray(y, {"time": t}, "time", name="v")


def fixed(data, scale, noise_sd):
    return data.spde.fit(model=RandomWalk2(scale), likelihood=Gaussian(noise_sd))


@pytest.fixture
def messy():
    """Uneven, unsorted and repeated times, with gaps at both ends and within."""
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.05, 0.5, 40))
    y = np.sin(t) + 0.2 * rng.normal(size=40)
    y[[0, 1, 3, 17, 18, 19, 39]] = np.nan
    t, y = np.append(t, t[[5, 5, 30]]), np.append(y, [0.9, 1.1, 0.4])
    order = rng.permutation(t.size)
    return t[order], y[order]


def test_smooth_equals_the_dense_posterior(messy):
    data = series(*messy)
    result = data.spde.smooth(fit=fixed(data, 0.8, 0.25))
    mean, covariance = dense_posterior(*messy, 0.8, 0.25)
    np.testing.assert_allclose(result.v, mean, atol=1e-9)
    np.testing.assert_allclose(result.v_sd**2, covariance.diagonal(), rtol=1e-9)


def test_filter_equals_the_dense_posterior_of_the_past(messy):
    t, y = messy
    data = series(t, y)
    result = data.spde.filter(fit=fixed(data, 0.8, 0.25))
    for i in np.argsort(t)[[8, 20, 42]]:
        mean, covariance = dense_posterior(t, np.where(t <= t[i], y, np.nan), 0.8, 0.25)
        np.testing.assert_allclose(result.v[i], mean[i], atol=1e-7)
        np.testing.assert_allclose(result.v_sd[i] ** 2, covariance[i, i], rtol=1e-6)
    assert np.isnan(result.v[t.argmin()])


@pytest.mark.parametrize(
    ("scale", "noise_sd"),
    [
        (priors.LogNormal(0.3, 0.5), priors.PCSd(1.0)),
        (priors.Uniform(0.2, 0.8), priors.Uniform(0.22, 1.0)),
        (0.8, priors.GammaPrecision(2.0, 0.1)),
        (priors.LogNormal(20.0, 0.2), 0.25),
    ],
)
def test_posterior_equals_dense_quadrature(messy, scale, noise_sd):
    fit = series(*messy).spde.fit(model=RandomWalk2(scale), likelihood=Gaussian(noise_sd))
    axes = [
        np.array([p]) if isinstance(p, float) else np.geomspace(0.02, 60, 500)
        for p in (scale, noise_sd)
    ]
    grids = np.meshgrid(*axes, indexing="ij")
    log_density = dense_log_likelihood(*messy, *grids)
    for stated, grid in zip((scale, noise_sd), grids, strict=True):
        log_density += 0 if isinstance(stated, float) else stated.log_density(grid) + np.log(grid)
    weights = np.exp(log_density - log_density.max())
    for name, grid in zip(("scale", "noise_sd"), grids, strict=True):
        mean = np.average(grid, weights=weights)
        sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        found = fit.posterior.sel(parameter=name, statistic=["mean", "sd"])
        np.testing.assert_allclose(found, [mean, sd], atol=0.06 * sd + 1e-12)


def test_maximum_likelihood_equals_the_dense_one(messy):
    data = series(*messy)
    fit = data.spde.fit(model=RandomWalk2(), method="ml")
    best = minimize(lambda x: -dense_log_likelihood(*messy, *np.exp(x)), [0.0, -1.0])
    np.testing.assert_allclose([fit.scale, fit.noise_sd], np.exp(best.x), rtol=2e-3)
    gain = fit.log_evidence - fixed(data, 2.0, 0.5).log_evidence
    assert gain == pytest.approx(-best.fun - dense_log_likelihood(*messy, 2.0, 0.5), abs=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_a_straight_line_is_unchanged(messy, scale):
    t = messy[0]
    data, times = series(t, 3 - 0.7 * t), np.linspace(-5, 20, 9)
    result = data.spde.smooth(fit=fixed(data, scale, 0.3), times=times)
    np.testing.assert_allclose(result.v, 3 - 0.7 * times, atol=1e-10)


def test_an_estimated_straight_line_is_flagged_and_unchanged(messy):
    data = series(messy[0], 3 - 0.7 * messy[0])
    with pytest.warns(xspde.XspdeWarning, match="constant"):
        result = data.spde.smooth(model=RandomWalk2())
    np.testing.assert_allclose(result.v, data, atol=1e-10)


@pytest.mark.parametrize(("length", "noise_sd"), [(120, 0.3), (300, 0.1)])
def test_rmse_is_close_to_that_of_the_cross_validated_spline(length, noise_sd):
    rng, errors = np.random.default_rng(1), []
    for _ in range(8):
        t = np.sort(rng.uniform(0, 10, length))
        truth = np.sin(4 * np.pi * t / 10)
        y = truth + noise_sd * rng.normal(size=t.size)
        ours = series(t, y).spde.smooth(model=RandomWalk2()).v.values
        errors.append([ours - truth, make_smoothing_spline(t, y)(t) - truth])
    ours, spline = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    assert ours < 1.1 * spline


def test_other_times_leave_the_result_at_the_data_alone(messy):
    data = series(*messy)
    fit = fixed(data, 0.8, 0.25)
    both = data.spde.smooth(fit=fit, times=np.append(messy[0], [-3, 4.321, 50]))
    xr.testing.assert_allclose(both.isel(time=slice(data.size)), data.spde.smooth(fit=fit))


def test_draws_have_the_posterior_moments(messy):
    data, count = series(*messy), 20_000
    fit = fixed(data, 0.8, 0.25)
    draws = data.spde.sample(fit, count, seed=1).v.values
    covariance = dense_posterior(*messy, 0.8, 0.25)[1]
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert np.abs((np.cov(draws.T) - covariance) / scale).max() < 0.04

    exact, times = fixed(data, 0.8, 0.0), np.linspace(-1, 13, 30)
    draws = data.spde.sample(exact, count, at={"time": times}, seed=1).v
    result = data.spde.smooth(fit=exact, times=times)
    assert np.abs((draws.mean("draw") - result.v) / result.v_sd).max() < 0.03
    np.testing.assert_allclose(draws.std("draw"), result.v_sd, rtol=0.025)


def test_exact_data_are_interpolated_as_by_a_cubic():
    t, times = np.arange(0, 12, 0.5), np.linspace(1, 10, 50)
    data = series(t, np.sin(t))
    fit = data.spde.fit(model=RandomWalk2(), likelihood=Gaussian(0))
    result = data.spde.smooth(fit=fit)
    np.testing.assert_allclose([result.v - data, result.v_sd], 0, atol=1e-7)
    assert np.abs(data.spde.smooth(fit=fit, times=times).v - np.sin(times)).max() < 3e-3


def test_nearly_coincident_times_act_as_repeated_ones(messy):
    t, y = messy
    apart = t + 1e-8 * np.arange(t.size)
    results = [series(x, y).spde.smooth(model=RandomWalk2()).v.values for x in (t, apart)]
    np.testing.assert_allclose(*results, atol=2e-3)


def test_pooled_fit_recovers_simulated_parameters_and_intervals_cover():
    rng = np.random.default_rng(2)
    blank = xr.Dataset(coords={"time": np.sort(rng.uniform(0, 50, 100)), "member": range(900)})
    truth = blank.spde.simulate(RandomWalk2(0.5), seed=0).field
    data = truth + 0.4 * rng.normal(size=truth.shape)
    pooled = data.spde.fit(model=RandomWalk2(), pool="member")
    np.testing.assert_allclose([pooled.scale, pooled.noise_sd], [0.5, 0.4], rtol=0.03)
    result = data.spde.smooth(fit=pooled)
    assert 0.94 < (abs(result.field - truth) < 1.96 * result.field_sd).mean() < 0.96
    each = data.spde.fit(model=RandomWalk2()).posterior.sel(parameter="scale")
    assert ((each.sel(statistic="q025") < 0.5) & (each.sel(statistic="q975") > 0.5)).mean() > 0.91


@pytest.fixture
def stations():
    rng = np.random.default_rng(3)
    values = np.sin(np.arange(48) / 4)[:, None] + 0.2 * rng.normal(size=(48, 6))
    return xr.Dataset(
        {"v": (("time", "station"), values, {"units": "K"}), "lat": ("station", np.arange(6.0))},
        {"time": pd.date_range("2020-02-27", periods=48, freq="h")},
    ).assign(lon=lambda ds: ds.lat + 1)


@pytest.mark.parametrize(("factor", "offset"), [(1e-8, 0), (1, 1e5)])
def test_tiny_and_offset_values_give_the_same_curve(stations, factor, offset):
    expected = stations.spde.smooth(model=RandomWalk2())
    result = stations.assign(v=stations.v * factor + offset).spde.smooth(model=RandomWalk2())
    np.testing.assert_allclose((result.v - offset) / factor, expected.v, atol=1e-6)
    assert result.v.dims == ("time", "station")
    assert "lat" in result.coords


def test_calendars_and_units_of_time_agree(stations):
    expected = stations.spde.fit(model=RandomWalk2())
    days = xr.date_range("2020-02-29", periods=48, freq="h", calendar="360_day", use_cftime=True)
    for time in (days, ("time", np.arange(48), {"units": "hours"})):
        fit = stations.assign_coords(time=time).spde.fit(model=RandomWalk2())
        np.testing.assert_allclose(fit.scale, expected.scale)
    result = stations.assign_coords(time=days).spde.smooth(fit=expected, times="2020-02-30 06:30")
    assert result.time.item().day == 30
    with pytest.raises(ValueError, match="units"):
        stations.assign_coords(time=np.arange(48)).spde.smooth(fit=expected)


def test_bad_series_get_a_status_and_one_warning(stations):
    values = stations.v.values
    values[:, 0], values[:, 1], values[3, 2], values[5, 3] = np.nan, 7.0, np.inf, 9999.0
    before = stations.copy(deep=True)
    with pytest.warns(xspde.XspdeWarning) as caught:
        fit = stations.spde.fit(model=RandomWalk2())
        result = stations.spde.smooth(fit=fit)
    assert len(caught) == 2  # one for each call
    flaws = ["TOO_FEW_VALUES", "CONSTANT", "INFINITE_VALUES", "FILL_VALUES_IGNORED", "OK", "OK"]
    assert fit.status.values[0].tolist() == [Status[name] for name in flaws]
    assert result.v[:, [0, 2]].isnull().all()
    assert (result.v[:, 1] == 7).all()
    assert abs(result.v[:, 3]).max() < 2
    xr.testing.assert_identical(stations, before)


def test_lazy_results_equal_eager_ones(stations, no_compute):
    def results(ds):
        fit = ds.spde.fit(model=RandomWalk2())
        return fit, ds.spde.smooth(model=RandomWalk2()), ds.spde.sample(fit, 2, seed=4)

    chunked = stations.assign(v=stations.v.chunk(time=7, station=2))
    with no_compute():
        lazy = results(chunked)
    for got, expected in zip(lazy, results(stations), strict=True):
        xr.testing.assert_allclose(got.compute(), expected)


@pytest.mark.parametrize("engine", ["netcdf4", "zarr"])
def test_a_stored_fit_still_smooths(stations, tmp_path, engine):
    fit = stations.spde.fit(model=RandomWalk2(priors.LogNormal(1e-6, 2)))
    path = tmp_path / "fit"
    fit.to_zarr(path, consolidated=False) if engine == "zarr" else fit.to_netcdf(path)
    options = {"consolidated": False} if engine == "zarr" else {}
    with xr.open_dataset(path, engine=engine, **options) as stored:
        xr.testing.assert_allclose(stations.spde.smooth(fit=stored), stations.spde.smooth(fit=fit))


def test_mistakes_are_named(stations):
    with pytest.raises(ValueError, match="no time dimension"):
        stations.isel(time=0).spde.smooth(model=RandomWalk2())
    with pytest.raises(ValueError, match="can be pooled"):
        stations.spde.fit(model=RandomWalk2(), pool="stations")
    with pytest.raises(ValueError, match="above 0"):
        RandomWalk2(scale=-1)


def test_the_whole_uk_file_is_smoothed(data_dir):
    ds = xr.load_dataset(data_dir / "era5_uk_t2m_hourly.grib", engine="cfgrib", indexpath="")
    fit = ds.spde.fit(model=RandomWalk2())
    result = ds.spde.smooth(fit=fit)
    assert (fit.status == 0).all()
    assert np.isfinite(result.t2m_sd.values).all()
    assert result.t2m.dims == ds.t2m.dims
    assert (result.t2m - ds.t2m).std() < 0.15
