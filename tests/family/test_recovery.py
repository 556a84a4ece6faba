"""Parameters estimated from exact draws."""

import exact
import numpy as np
import pytest
import xarray as xr

import xspde
from xspde import priors
from xspde.matern import starts


def interval(fit, name):
    return fit["posterior"].sel(parameter=name, statistic=["q025", "q975"]).values.ravel()


def stretched_draws(points, ratio, degrees, practical_range, count):
    turn = np.radians(degrees)
    axes = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    values = exact.draws(points @ axes.T * [ratio**-0.5, ratio**0.5], count, practical_range, 2.0)
    return values + np.random.default_rng(1).normal(0, 0.1, values.shape)


@pytest.mark.parametrize("smoothness", [0.6, 1.4, 2.2])
def test_smoothness_comes_back_from_pooled_draws(smoothness):
    data = exact.grid_field(60, (24, 28), 9.0, 0.1, smoothness)
    fit = data.spde.fit(model=xspde.Matern(smoothness=None), pool="time")
    print(smoothness, fit["smoothness"].item(), fit["range"].item())
    assert fit["status"] == 0
    assert fit["smoothness"].item() == pytest.approx(smoothness, rel=0.2)
    assert fit["range"].item() == pytest.approx(9, rel=0.15)


def test_anisotropy_comes_back_whichever_way_latitude_runs():
    lon, lat = 10 + 0.05 * np.arange(30), 44 + 0.04 * np.arange(26)
    east, north = np.meshgrid((lon - lon.mean()) * np.cos(np.radians(lat.mean())), lat)
    values = stretched_draws(111.19 * exact.positions(east, north), 3, 30, 35, 60)
    data = xr.DataArray(values.reshape(60, 26, 30), {"time": range(60), "lat": lat, "lon": lon})
    model = xspde.Matern(anisotropy=None)
    fits = [d.spde.fit(model=model, pool="time") for d in (data, data[:, ::-1].transpose())]
    for fit in fits:
        print(fit["anisotropy"].item(), fit["direction"].item(), fit["range"].item())
        assert fit["anisotropy"].item() == pytest.approx(3, rel=0.15)
        assert fit["direction"].item() == pytest.approx(30, abs=5)
        assert fit["range"].item() == pytest.approx(35, rel=0.15)
    xr.testing.assert_allclose(fits[0]["posterior"], fits[1]["posterior"], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "stated", [{"anisotropy": 3}, {"anisotropy": None, "direction": -60}], ids=str
)
def test_half_of_an_anisotropy_may_be_fixed_among_points(stated):
    points = np.random.default_rng(0).normal(0, 7, (200, 2))
    data = exact.point_field(points, stretched_draws(points, 3, -60, 14, 10))
    fit = data.spde.fit(model=xspde.Matern(**stated), pool="time")
    print(fit["anisotropy"].item(), fit["direction"].item(), fit["range"].item())
    assert fit["anisotropy"].item() == pytest.approx(3, rel=0.15)
    assert fit["direction"].item() == pytest.approx(-60, abs=5)


def test_log_linear_range_and_sigma_come_back():
    """In polar coordinates, a stationary field has a range in log r that goes as 1/r."""
    x, y = 0.03 * np.arange(30), 0.03 * np.arange(24)
    log_radius, angle = np.meshgrid(x, y)
    points = exact.positions(*(np.exp(log_radius) * f(angle) for f in (np.cos, np.sin)))
    values = exact.draws(points, 15, 0.35).reshape(15, 24, 30) * np.exp(1.5 * angle)
    data = xr.DataArray(values, {"time": range(15), "y": y, "x": x}, name="f")
    model = xspde.Matern(range_covariates="x", sigma_covariates=["y"])
    fit = data.spde.fit(model=model, pool="time")
    found = [fit[name].item() for name in ("range_beta_x", "sigma_beta_y", "range", "sigma")]
    print(found)
    assert found == pytest.approx([-1, 1.5, 0.35, 1], rel=0.1)


def test_the_search_agrees_with_the_lattice_of_the_plain_model():
    data = exact.grid_field(4).assign_coords(lift=lambda d: np.sin(d.x) * d.y)
    both = [
        data.spde.fit(model=model, covariates="lift", pool="time")
        for model in (xspde.Matern(), xspde.Matern(sigma_covariates={"x": 0}))
    ]
    plain, general = (fit["posterior"].sel(parameter=both[0]["parameter"]) for fit in both)
    levels = {"statistic": ["q025", "median", "q975"]}
    sds = plain.sel(statistic="sd") + 1e-9
    assert (abs(general.sel(levels) - plain.sel(levels)) / sds).max() < 0.3
    assert both[1]["log_evidence"].item() == pytest.approx(both[0]["log_evidence"].item(), abs=0.1)
    first, second = (data.spde.predict(fit, at=data.isel(time=0, drop=True)[::3]) for fit in both)
    xr.testing.assert_allclose(first, second, atol=0.005)


def test_maximum_likelihood_agrees_with_the_plain_model():
    data = exact.grid_field().isel(time=0)
    plain, general = (
        data.spde.fit(model=xspde.Matern(sigma_covariates=given), method="ml")
        for given in ((), {"x": 0})
    )
    assert general["log_evidence"].item() == pytest.approx(plain["log_evidence"].item(), abs=0.03)
    for name in ("range", "sigma", "noise_sd", "intercept"):
        assert general[name].item() == pytest.approx(plain[name].item(), rel=0.03)


def test_priors_bound_and_pull_the_estimates():
    data = exact.grid_field(shape=(14, 16))
    model = xspde.Matern(
        priors.Uniform(3, 5),
        priors.LogNormal(3, 0.01),
        priors.Uniform(1.2, 1.5),
        priors.Normal(0, 0.01),
    )
    fit = data.spde.fit(model=model, likelihood=xspde.Gaussian(priors.Uniform(0.5, 0.6)))
    for name, (low, high) in {
        "range": (3, 5),
        "sigma": (2.9, 3.15),
        "smoothness": (1.2, 1.5),
        "noise_sd": (0.5, 0.6),
        "intercept": (-0.03, 0.03),
    }.items():
        assert low <= interval(fit, name)[0] < interval(fit, name)[1] <= high


def test_a_global_grid_gives_back_a_simulated_smoothness():
    grid = xr.Dataset(coords={"lat": np.linspace(-88, 88, 45), "lon": np.arange(0, 360, 4.0)})
    data = grid.spde.simulate(xspde.Matern(4000, 2, 1.5), seed=1)
    fit = data.spde.fit(model=xspde.Matern(smoothness=None))
    assert fit["status"] == 0
    assert fit["smoothness"].item() == pytest.approx(1.5, abs=0.1)
    assert abs(data.spde.predict(fit)["field"] - data["field"]).max() < 0.05


@pytest.mark.parametrize("as_points", [False, True])
def test_starting_from_a_window_changes_nothing(monkeypatch, as_points):
    data = exact.grid_field(1, (24, 26)).isel(time=0).where(lambda d: d.x + d.y > 8)
    if as_points:
        data = exact.point_field(exact.positions(*np.meshgrid(data.x, data.y)), data.values.ravel())
    model = xspde.Matern(anisotropy=None, direction=0)
    whole = data.spde.fit(model=model)["posterior"]
    monkeypatch.setattr(starts, "_LARGE", 0)
    monkeypatch.setattr(starts, "_WINDOW", 150)
    moved = abs(data.spde.fit(model=model)["posterior"] - whole).sel(statistic="median")
    assert (moved <= 0.2 * whole.sel(statistic="sd")).all()


def test_a_tiny_grid_with_many_parameters_converges():
    data = exact.grid_field(3, (5, 9), 6.0, 0.05, 2.5)
    fit = data.spde.fit(model=xspde.Matern(smoothness=None, anisotropy=None))
    assert fit["posterior"].notnull().all()
    assert (fit["smoothness"] > 1.5).all()
