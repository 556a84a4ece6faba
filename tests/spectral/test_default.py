"""What `smooth` chooses with no model, its forecasts, and predictions between the cells."""

import ast

import numpy as np
import pytest
import xarray as xr
from spectral.records import drifting, noise, on_earth, on_plane, rms, swirling

from xspde import AdvectionDiffusion, XspdeWarning

STILL = AdvectionDiffusion(drift_x=0, drift_y=0, tilt=0)


def stated(result):
    call = ast.parse(result["u"].attrs["xspde_model"], mode="eval").body
    return AdvectionDiffusion(**{word.arg: ast.literal_eval(word.value) for word in call.keywords})


@pytest.mark.parametrize("moves", [False, True])
def test_the_choice_suits_the_record_and_can_be_stated_again(moves):
    values = swirling(39, 24, damping=0.003) if moves else drifting(33, (16, 16), damping=0.02)
    truth = on_plane(values)
    ds = truth.isel(time=slice(None, None, 2))
    result = ds.spde.smooth(times=truth.time)
    assert stated(result).local_drift is moves
    xr.testing.assert_equal(ds.spde.smooth(model=stated(result), times=truth.time), result)
    linear = rms(ds["u"].interp(time=truth.time) - truth["u"])
    assert rms(result["u"] - truth["u"]) < (0.8 if moves else 1.03) * linear


def test_a_short_record_goes_straight_between_its_steps():
    ds = on_plane(drifting(5, (16, 16), damping=1.0) + noise((5, 16, 16), 0.2))
    result = ds.spde.smooth(times=[1.0, 1.25, 2.0])
    assert stated(result).linear_in_time
    np.testing.assert_allclose(result["u"][1], 0.75 * result["u"][0] + 0.25 * result["u"][2])
    assert (result["u_sd"][1] > result["u_sd"][0]).all()
    assert 0.02 < rms(result["u"][0] - ds["u"][1]) < 0.2


def test_a_field_that_is_forgotten_within_a_step_keeps_its_daily_cycle():
    weather = drifting(97, (16, 16), damping=0.3)
    truth = on_earth(weather + 8 * np.cos(2 * np.pi * np.arange(97) / 24)[:, None, None])
    ds, weather = truth.isel(time=slice(None, None, 6)), on_earth(weather)["u"]
    line = rms(weather[::6].interp_like(weather) - weather)
    assert rms(ds.spde.smooth(times=truth.time)["u"] - truth["u"]) < 1.05 * line


def test_missing_months_follow_the_seasons():
    weather, months = drifting(48, (16, 16), damping=2.0), np.arange(48)
    truth = on_earth(weather + 8 * np.cos(2 * np.pi * months / 12)[:, None, None])
    truth["time"] = xr.date_range("2000", periods=48, freq="MS")
    is_missing = (months > 26) & (months < 34)
    result = truth.isel(time=~is_missing).spde.smooth(times=truth.time[is_missing])
    assert rms(result["u"] - truth["u"]) < 1.2 * rms(weather[is_missing])


def test_missing_years_follow_a_warming_that_comes_late():
    weather, years = drifting(120, (10, 10), damping=3.0), np.arange(120)
    truth = on_earth(weather + 10 * (years / 120)[:, None, None] ** 3)
    truth["time"] = xr.date_range("1980", periods=120, freq="YS")
    is_missing = years % 10 > 6
    result = truth.isel(time=~is_missing).spde.smooth(times=truth.time[is_missing])
    assert rms(result["u"] - truth["u"]) < 1.15 * rms(weather[is_missing])
    assert rms(result["u_sd"]) == pytest.approx(1, abs=0.15)  # the weather's own sd


def test_every_fourth_month_shows_the_annual_cycle():
    ds = on_earth(drifting(9, (6, 6), damping=2.0))
    ds["time"] = xr.date_range("2000-05", periods=9, freq="4MS")
    assert stated(ds.spde.smooth()).annual_sd is None


def test_a_window_without_data_gives_the_mean_and_its_spread():
    values = np.full((700, 6, 6), np.nan)
    values[-12:] = 5 + drifting(12, (6, 6), damping=2.0)
    first = on_plane(values).spde.smooth().isel(time=1)
    np.testing.assert_allclose(first["u"], 5, atol=1)
    assert 0.5 < rms(first["u_sd"]) < 2


def test_empty_steps_give_what_times_gives():
    values = drifting(49, (12, 12), damping=0.01) + 3 * drifting(1, (12, 12), seed=1)
    truth = on_earth(values).assign_coords(time=xr.date_range("2000", periods=49, freq="6h"))
    ds = truth.isel(time=slice(None, None, 4))
    expected = ds.spde.smooth(times=truth.time)
    xr.testing.assert_allclose(ds.reindex_like(truth).spde.smooth(), expected, atol=1e-3)


def test_forecasts_allow_for_slow_change_under_fast_weather():
    fast = 0.5 * drifting(72, (20, 20), damping=0.4, range_=4.0)
    truth = on_earth(fast + 3 * np.sin((np.arange(72) - 62) / 32)[:, None, None])
    ds, future = truth.isel(time=slice(60)), truth["u"][[62, 65, 71]]
    result = ds.spde.smooth(times=future.time)
    assert 0.85 < (abs(result["u"] - future) < 1.96 * result["u_sd"]).mean() < 0.999
    assert rms(result["u"] - future) < rms(ds["u"][-1].values - future)
    alone = ds.spde.smooth(model=stated(result), times=future.time[:1])
    xr.testing.assert_allclose(alone, result.isel(time=[0]))


@pytest.fixture(scope="module")
def fine():
    return on_earth(drifting(9, (64, 64), diffusion=0.0, range_=14.0)[:, :31, :33], west=176.0)


@pytest.fixture(scope="module")
def coarse(fine):
    return fine.isel(dict.fromkeys(fine.dims, slice(None, None, 2)))


@pytest.fixture(scope="module")
def fit(coarse):
    return coarse.spde.fit(model=STILL)


def test_a_record_is_made_finer_in_space_and_time(fine, coarse, fit):
    result = coarse.spde.predict(fit, at=fine.coords.to_dataset())
    xr.testing.assert_allclose(result.sel(coarse.coords), coarse.spde.predict(fit))
    error = result["u"] - fine["u"]
    assert rms(error) < rms(coarse["u"].interp_like(fine) - fine["u"])
    for steps in (slice(0, None, 2), slice(1, None, 2)):
        assert rms((error / result["u_sd"])[steps, 1::2, 1::2]) == pytest.approx(1, abs=0.3)


def test_points_tracks_and_draws_agree_with_the_grid(fine, coarse, fit):
    index = {"time": [5, 0, 5], "lat": [3, 30, 8], "lon": [7, 1, 29]}
    index = {dim: xr.DataArray(values, dims="p") for dim, values in index.items()}
    expected = coarse.spde.predict(fit, at=fine.coords.to_dataset()).isel(index)
    at = {dim: expected[dim].variable for dim in index}
    at["lon"] = (at["lon"] + 180) % 360 - 180
    track = coarse.isel(lat=slice(None, None, -1)).chunk().spde.predict(fit, at=at)
    np.testing.assert_allclose(track.to_array(), expected.to_array(), atol=1e-6)
    draws = coarse.spde.sample(fit, 200, at=at, seed=0)["u"]
    np.testing.assert_allclose(draws.std("draw"), expected["u_sd"], rtol=0.25)


def test_places_off_the_grid_are_nan_and_covariates_come_from_at(coarse):
    ds = coarse.assign_coords(height=(("lat", "lon"), noise((16, 17), 1)))
    ds = ds + 2 * ds["height"]
    fit = ds.spde.fit(model=STILL, covariates="height")
    at = {"lon": ("p", [177.1, 177.1, 20]), "lat": ("p", [41.1] * 3), "height": ("p", [0, 1, 0])}
    with pytest.warns(XspdeWarning, match="1 of the 3 places"):
        result = ds.spde.predict(fit, at=at)
    np.testing.assert_allclose(result["u"][:, 1] - result["u"][:, 0], 2, atol=0.05)
    assert result["u"][:, 2].isnull().all() and result["u_sd"][:, 2].isnull().all()
