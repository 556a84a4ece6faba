"""A drift that varies from place to place, on fields from a solver that shares no code with it."""

import numpy as np
import pytest
import xarray as xr
from spectral.dense import law_on
from spectral.records import drifting, moving_gaps, noise, on_earth, on_plane, rms, swirl, swirling

import xspde
from xspde import AdvectionDiffusion
from xspde.spectral.grid import Grid
from xspde.spectral.moving_kalman import MovingKalman
from xspde.spectral.smoother import Smoother
from xspde.spectral.transport import Flow, cell_positions, interpolate, interpolate_adjoint

SIZE = 40
LOCAL = AdvectionDiffusion(local_drift=True)
# The metres a second that cross a cell of 0.25 degrees in an hour.
CELL = 0.25 * 111_195 / 3600


@pytest.fixture(scope="module")
def truth():
    return on_earth(swirling(46, SIZE, damping=0.003), south=-5.0)


@pytest.fixture(scope="module")
def ds(truth):
    return truth.isel(time=slice(None, None, 3))


@pytest.fixture(scope="module")
def fit(ds):
    return ds.spde.fit(model=LOCAL)


def drift_error(drift):
    true = CELL * np.array(swirl(*np.indices((SIZE, SIZE)), SIZE))
    drift = drift.sortby("lat").squeeze()
    return rms([drift["drift_y"] - true[0], drift["drift_x"] - true[1]]) / rms(true)


def test_interpolation_is_exact_for_quintics_and_has_its_adjoint():
    grid, rng = Grid((12, 14), (1.0, 1.0), (False, True)), np.random.default_rng(0)
    y, x = cell_positions(grid)
    at = rng.uniform(2, 9, (2, 50))
    np.testing.assert_allclose(
        interpolate((y**5 * x**4)[None], at, grid)[0], at[0] ** 5 * at[1] ** 4
    )
    (a, b), at = rng.normal(size=(2, 1, 12, 14)), rng.uniform(-3, 17, (2, 12, 14))
    adjoint = np.sum(a * interpolate_adjoint(b, at, grid))
    assert np.sum(interpolate(a, at, grid) * b) == pytest.approx(adjoint)


@pytest.mark.parametrize("order", [1, 2])
def test_a_drift_of_whole_cells_gives_the_exact_smoother(order):
    grid, times = Grid((9, 11), (1.0, 1.0), (True, True)), np.arange(0.0, 9)
    plain = {"order": order, "pattern_sd": 0, "daily_sd": 0, "annual_sd": 0}
    moving, still = (law_on(grid, drift_y=-v, drift_x=2 * v, **plain) for v in (1.0, 0.0))
    basis, values, seen = grid.basis(), noise((9, 9, 11), 1), times % 2 == 0
    exact = Smoother(basis, moving, times, np.broadcast_to(seen[:, None, None], values.shape))
    velocity = np.zeros((4, 2, 3, 3)) + np.reshape([-1.0, 2.0], (2, 1, 1))
    kalman, data = (
        MovingKalman(basis, still, Flow(grid, times[seen], velocity)),
        basis.forward(values),
    )
    states, expected = kalman.states(data[seen], causal=False), exact.mean(values)
    np.testing.assert_allclose(basis.inverse(states[:, 0]), expected[seen], atol=1e-9)
    np.testing.assert_allclose(kalman.between(states, 1, 3.0), expected[3], atol=1e-9)
    np.testing.assert_allclose(kalman.solve(data[seen]), exact.kalman.solve(data)[seen], atol=1e-7)


@pytest.mark.parametrize("way", [1, -1])
def test_the_drift_comes_back_whichever_way_latitude_runs(ds, fit, way):
    drift = ds.isel(lat=slice(None, None, way)).spde.drift(fit)
    assert drift_error(drift) < 0.2
    assert drift["drift_x"].dims == ("variable", "time", "lat", "lon")
    assert drift["drift_x"].attrs == {"long_name": "eastward drift", "units": "m s-1"}
    assert fit["drift_x"].item() == pytest.approx(0.4 * CELL, rel=0.2)


def test_a_slow_drift_in_a_short_record_is_not_overstated():
    ds = xspde.tutorial.era5_like(steps=6, resolution=1.5)[["u10"]]  # simulated at 8 m/s
    fit = ds.spde.fit(model=LOCAL)
    with pytest.warns(xspde.XspdeWarning, match="6 steps are too few"):
        assert ds.spde.drift(fit)["drift_x"].mean() == pytest.approx(8, rel=0.25)
    assert fit["posterior"].sel(parameter="drift_x", statistic=["sd", "q975"]).isnull().all()


def test_speeds_are_true_where_a_projection_stretches():
    axis = 2e5 * np.arange(20.0)
    mercator = {"grid_mapping_name": "mercator", "standard_parallel": 0.0, "earth_radius": 6.371e6}
    ds = on_plane(drifting(16, (20, 20), (1, 0), damping=0.01, diffusion=0.0))
    ds["time"], ds["crs"] = xr.date_range("2000", periods=16, freq="h"), ((), 0, mercator)
    for name, values in (("x", axis), ("y", axis + 5e6)):
        ds[name] = (name, values, {"standard_name": f"projection_{name}_coordinate", "units": "m"})
    ds["u"].attrs["grid_mapping"] = "crs"
    speed = ds.spde.drift(ds.spde.fit("u", model=LOCAL))["drift_x"].mean(["variable", "time", "x"])
    np.testing.assert_allclose(speed, 2e5 / 3600 / np.cosh(ds["y"] / 6.371e6), rtol=0.08)


def test_it_beats_one_drift_between_steps_with_honest_bands(truth, ds, fit):
    local, one = (
        ds.spde.smooth(**given, times=truth.time).isel(time=np.arange(46) % 3 > 0)
        for given in ({"fit": fit}, {"model": AdvectionDiffusion()})
    )
    assert rms(local["u"] - truth["u"]) < 0.7 * rms(one["u"] - truth["u"])
    assert 0.9 < (abs(local["u"] - truth["u"]) < 1.96 * local["u_sd"]).mean() < 0.99


def test_it_fills_gaps_better_than_no_drift(truth):
    truth = truth.isel(time=slice(0, 24, 2), lat=slice(8, 32), lon=slice(8, 32))
    gaps = moving_gaps(truth["u"].shape, 0.2, 3)
    still = AdvectionDiffusion(drift_x=0, drift_y=0, tilt=0)
    local, plain = (truth.where(~gaps).spde.smooth(model=model) for model in (LOCAL, still))
    error = (local["u"] - truth["u"]).values[gaps]
    assert rms(error) < 0.85 * rms((plain["u"] - truth["u"]).values[gaps])
    assert rms(error / local["u_sd"].values[gaps]) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_filter_follows_the_drift_from_past_steps_alone(truth, ds, fit, has_gaps):
    ds = ds.isel(time=slice(9))
    ds = ds.where(~moving_gaps(ds["u"].shape, 0.03, 2)) if has_gaps else ds
    changed, times = ds.where(ds.time <= ds.time[6], -ds), truth.time[16:21]
    result = ds.spde.filter(fit=fit, times=times)
    xr.testing.assert_allclose(changed.spde.filter(fit=fit, times=times)["u"], result["u"])
    last = truth["u"].isel(time=18, drop=True)
    assert rms((result["u"] - truth["u"])[-1]) < 0.75 * rms(last - truth["u"][20])


def test_draws_have_the_predicted_mean_and_sd(truth, ds, fit):
    ds, at = ds.isel(time=slice(8)), {"time": truth.time.values[[10, 25]]}
    draws, expected = ds.spde.sample(fit, 20, at=at, seed=0)["u"], ds.spde.predict(fit, at=at)
    for scores in ((draws - expected["u"]) / expected["u_sd"]).transpose("time", ...):
        assert rms(scores) == pytest.approx(1, abs=0.1)


def test_lazy_and_stored_fits_give_the_same_and_the_drift_is_drawn(ds, fit, no_compute, tmp_path):
    import matplotlib.pyplot as plt

    fit.to_netcdf(tmp_path / "fit.nc")
    with no_compute():
        lazy = ds.chunk(time=3).spde.drift(xr.load_dataset(tmp_path / "fit.nc"))
    drift = ds.spde.drift(fit)
    xr.testing.assert_identical(lazy.compute(), drift)
    assert drift.isel(time=3).spde.plot.wind().axes
    plt.close("all")


def test_jets_on_the_globe_cross_the_date_line():
    lat, lon, hours = np.linspace(90, -90, 37), np.arange(-180, 180, 5.0), 6 * np.arange(12)
    grid = xr.Dataset(coords={"lat": lat, "lon": lon})
    start = grid.spde.simulate(xspde.Matern(2500, 1, smoothness=2), seed=0)["field"].values
    speed = 20 * np.cos(np.radians(lat)) * np.cos(np.radians(2.5 * lat))
    turned = np.outer(3600 * hours, speed / (6.371e6 * np.cos(np.radians(lat))))
    fields = np.fft.irfft(np.fft.rfft(start) * np.exp(-1j * turned[..., None] * np.arange(37)))
    coords = {"time": np.datetime64("2020", "ns") + hours.astype("m8[h]"), "lat": lat, "lon": lon}
    field = xr.DataArray(fields + noise(fields.shape, 0.02), coords)
    with pytest.warns(xspde.XspdeWarning, match="too few"):
        drift = field.spde.drift(field.spde.fit(model=LOCAL))
    error = np.hypot(drift["drift_x"] - speed[:, None], drift["drift_y"])
    assert rms(error) < 0.25 * rms(speed) and rms(error[..., [0, -1]]) < 0.3 * rms(speed)


def test_drift_is_east_and_north_on_a_rotated_grid():
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    ds = on_earth(np.zeros((3, 5, 5)), south=10.0, west=25.0).rename(lat="rlat", lon="rlon")
    for name, role in (("rlat", "grid_latitude"), ("rlon", "grid_longitude")):
        ds[name].attrs = {"standard_name": role, "units": "degrees"}
    ds.coords["pole"] = ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole})
    ds["u"] = (ds["u"].dims, noise((3, 5, 5), 1), {"grid_mapping": "pole"})
    known = {"range": 90, "sigma": 1, "damping": 1e-4, "diffusion": 0, "pattern_sd": 0}
    fit = ds.spde.fit(model=AdvectionDiffusion(drift_x=0, drift_y=10, **known))
    drift = ds.spde.drift(fit).isel(variable=0, time=0, rlat=0, rlon=0)
    # The bearing of the grid's pole, from the triangle that it makes with the true one.
    lat, lon, tilt = np.radians([10, 25, 40])
    north = np.sin(tilt) * np.cos(lat) - np.cos(tilt) * np.sin(lat) * np.cos(lon)
    bearing = np.arctan2(np.cos(tilt) * np.sin(lon), north)
    expected = 10 * np.array([np.sin(bearing), np.cos(bearing)])
    np.testing.assert_allclose([drift["drift_x"], drift["drift_y"]], expected, atol=0.05)
    assert "along the grid" in fit["drift_x"].attrs["long_name"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AdvectionDiffusion(local_drift=True, drift_x=3), "Leave out drift_x="),
        (lambda: AdvectionDiffusion(local_drift=True, damping=abs), "function of time"),
        (lambda: on_plane(np.zeros((2, 4, 4))).spde.simulate(LOCAL), "give drift_x="),
    ],
)
def test_what_a_local_drift_cannot_honour_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
