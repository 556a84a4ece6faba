"""`smooth` and its kin on awkward but ordinary files."""

import numpy as np
import pytest
import xarray as xr
from spectral.records import drifting, moving_gaps, noise, on_earth, on_plane, rms

from xspde import AdvectionDiffusion, Gaussian, XspdeWarning, limits
from xspde.status import Status

STILL = AdvectionDiffusion(drift_x=0, drift_y=0, tilt=0)
KNOWN = {
    "range": 10,
    "sigma": 1,
    "damping": 0.1,
    "diffusion": 0.3,
    "aspect": 1,
    "tilt": 0,
    "drift_y": 0,
    "intercept": 0,
    "pattern_sd": 0,
}


@pytest.fixture(scope="module")
def truth():
    return on_earth(drifting(14, (40, 40))[:, :11, :14], west=-2.0)


@pytest.fixture(scope="module")
def ds(truth):
    return truth.copy(data={"u": truth["u"].values + noise((14, 11, 14), 0.3)})


@pytest.fixture(scope="module")
def fit(ds):
    return ds.spde.fit(model=STILL)


@pytest.fixture(scope="module")
def smoothed(ds, fit):
    return ds.spde.smooth(fit=fit)


def test_the_default_denoises_with_honest_bands_and_leaves_the_input_alone(ds, truth):
    before = ds.copy(deep=True)
    result = ds.spde.smooth()
    assert rms(result["u"] - truth["u"]) < 0.6 * 0.3
    assert rms((result["u"] - truth["u"]) / result["u_sd"]) == pytest.approx(1, abs=0.15)
    assert set(result) == {"u", "u_sd"} and result["u_sd"].attrs["units"] == "m s-1"
    xr.testing.assert_identical(ds, before)


def test_a_model_a_fit_and_predict_agree(ds, fit, smoothed):
    xr.testing.assert_allclose(ds.spde.smooth(model=STILL), smoothed)
    xr.testing.assert_identical(ds.spde.predict(fit), smoothed)


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.isel(lat=slice(None, None, -1), time=slice(None, None, -1)),
        lambda ds: ds.transpose("lon", "time", "lat"),
        lambda ds: ds.assign_coords(lon=ds.lon % 360).sortby("lon"),
        lambda ds: ds.isel(time=[3, 0, 1, 2, 3, *range(13, 3, -1)], lon=[*range(14), 0]),
        lambda ds: ds.convert_calendar("noleap"),
        lambda ds: ds.assign_coords(time=("time", np.arange(14.0), {"units": "hours"})),
        lambda ds: ds.rename(time="valid_time", lat="Latitude").expand_dims(level=[850]),
    ],
)
def test_the_layout_of_a_file_changes_nothing(ds, smoothed, change):
    xr.testing.assert_allclose(change(ds).spde.smooth(model=STILL), change(smoothed), atol=1e-6)


@pytest.mark.parametrize(("scale", "offset"), [(1e-8, 0), (1, 1e5), (-1e6, 0)])
def test_the_units_of_the_values_change_nothing(ds, smoothed, scale, offset):
    result = (scale * ds + offset).spde.smooth(model=STILL)
    np.testing.assert_allclose((result["u"] - offset) / scale, smoothed["u"], atol=2e-3)
    np.testing.assert_allclose(result["u_sd"] / abs(scale), smoothed["u_sd"], rtol=0.01)


def test_dropped_steps_and_columns_are_missing_ones(ds, fit):
    keep = {"time": [0, 1, 4, 5, 6, 9, 13], "lon": [0, 1, 2, 3, 6, 7, 8, 9, 10, 11, 12, 13]}
    masked = ds.isel(keep).reindex_like(ds).spde.smooth(fit=fit)
    xr.testing.assert_allclose(ds.isel(keep).spde.smooth(fit=fit), masked.isel(keep), atol=1e-5)
    assert masked["u_sd"][2].min() > masked["u_sd"][1, :, 8].max()
    assert (masked["u_sd"][5, :, 4] > masked["u_sd"][5, :, 8]).all()


def test_times_between_and_beyond(ds, fit, smoothed):
    times = ["2020-01-20", "2020-01-01T02:30", "2020-01-01T02:00", "2019-12-31T23:00"]
    result = ds.spde.smooth(fit=fit, times=times)
    np.testing.assert_array_equal(result["time"], np.array(times, "M8[ns]"))
    xr.testing.assert_allclose(result.isel(time=2), smoothed.isel(time=2))
    far, between, on, before = result["u_sd"].mean(["lat", "lon"]).values
    assert on < between < before < far
    xr.testing.assert_identical(ds.spde.predict(fit, at={"time": result["time"].values}), result)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_filter_never_looks_ahead(ds, fit, has_gaps):
    ds = ds.where(~moving_gaps((14, 11, 14), 0.2, 2)) if has_gaps else ds
    whole, early = (part.spde.filter(fit=fit) for part in (ds, ds.isel(time=slice(6))))
    xr.testing.assert_allclose(whole.isel(time=slice(6)), early, atol=1e-5)
    last = ds.spde.smooth(fit=fit).isel(time=-1)
    xr.testing.assert_allclose(whole.isel(time=-1), last, atol=1e-5)


def test_what_leaves_a_region_does_not_come_back():
    y, x = np.indices((20, 30))
    blob = [5 * np.exp(-((x - 18 - 2 * t) ** 2 + (y - 10) ** 2) / 12) for t in range(3)]
    ds = on_plane(np.array(blob))
    model = AdvectionDiffusion(**KNOWN | {"drift_x": 2, "damping": 0.02, "diffusion": 0.02})
    fit = ds.spde.fit(model=model, likelihood=Gaussian(0.02))
    forecast = ds.spde.smooth(fit=fit, times=[4.0, 9.0, 14.0, 25.0])["u"]
    assert forecast[0, 10].values.argmax() == 26 and forecast[0].max() > 4
    assert abs(forecast[1:]).max() < 0.25


def test_draws_are_joint_in_time_and_repeatable(ds, fit):
    at = {"time": np.array(["2020-01-02T00:00", "2020-01-02T00:05"], "M8[ns]")}
    draws, expected = ds.spde.sample(fit, 150, at=at, seed=1)["u"], ds.spde.predict(fit, at=at)
    assert draws.dims == ("draw", "time", "lat", "lon")
    assert rms((draws - expected["u"]) / expected["u_sd"]) == pytest.approx(1, abs=0.07)
    assert draws.diff("time").std() < 0.35 * expected["u_sd"].mean()
    again = ds.chunk(time=3).spde.sample(fit, 2, at=at, seed=1)["u"]
    xr.testing.assert_allclose(again, draws[:2])


def test_simulated_regions_have_the_models_moments_and_no_seam():
    grid = on_plane(np.zeros((300, 20, 24))).drop_vars("u")
    model = AdvectionDiffusion(**KNOWN | {"drift_x": 2, "damping": 0.3, "diffusion": 0, "range": 6})
    field = grid.spde.simulate(model, seed=0)["field"].values
    assert field.std() == pytest.approx(1, abs=0.06)
    assert np.mean(field[1:, :, 2:] * field[:-1, :, :-2]) / field.var() == pytest.approx(
        np.exp(-0.3), abs=0.02
    )
    assert abs(np.mean(field[..., 0] * field[..., -1])) < 0.1


@pytest.mark.parametrize("order", [1, 2])
def test_a_simulation_starts_from_the_initial_state(order):
    ds = on_plane(np.zeros((2, 12, 12)))
    ds["start"] = 3 * np.sin(ds.x / 3) * np.cos(ds.y / 4)
    model = AdvectionDiffusion(
        **KNOWN | {"damping": 0.01, "diffusion": 0}, initial="start", order=order
    )
    field = ds.spde.simulate(model, seed=0)["u"]
    assert abs(field[0] - ds["start"]).max() < 1e-3 and 1e-3 < rms(field[1] - ds["start"]) < 0.4


def test_a_cut_off_leaves_only_the_long_waves():
    ds = on_plane(drifting(6, (16, 16)) + noise((6, 16, 16), 0.1))
    result = ds.spde.smooth(model=AdvectionDiffusion(periodic=True, max_wavenumber=1.0))
    power = np.abs(np.fft.fft2(result["u"])).max(0)
    wavenumber = np.hypot(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(16)] * 2))
    assert power[wavenumber > 1].max() < 1e-9 and power[wavenumber < 1].min() > 1


def test_bad_slices_get_a_status_and_one_warning(ds, smoothed):
    u = ds["u"]
    spoiled = [u.where(u.time != u.time[3], value) for value in (np.inf, -9999)]
    levels = xr.concat([u, u * np.nan, 0 * u + 7, *spoiled], "level").to_dataset()
    with pytest.warns(XspdeWarning, match="4 of 5 slices") as caught:
        fit = levels.spde.fit(model=STILL)
    flags = ["OK", "TOO_FEW_VALUES", "CONSTANT", "INFINITE_VALUES", "FILL_VALUES_IGNORED"]
    assert [Status(code).name for code in fit["status"].values[0]] == flags and len(caught) == 1
    for options in ({"fit": fit}, {"model": STILL}):
        with pytest.warns(XspdeWarning, match="4 of 5 slices"):
            result = levels.spde.smooth(**options)
        xr.testing.assert_allclose(result.isel(level=0), smoothed)
        assert result["u"][1].isnull().all() and result["u_sd"][1].isnull().all()
        assert (result["u"][2] == 7).all() and (result["u_sd"][2] == 0).all()
        assert rms(result["u"][3:] - smoothed["u"]) < 0.15


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_fits_and_results_survive_storage(ds, tmp_path, suffix):
    def stored(dataset, name):
        path = tmp_path / f"{name}.{suffix}"
        dataset.to_netcdf(path) if suffix == "nc" else dataset.to_zarr(path, consolidated=False)
        return xr.load_dataset(path, **({} if suffix == "nc" else {"consolidated": False}))

    ds = ds.isel(time=slice(5))
    model = AdvectionDiffusion(
        damping=lambda time: 1e-5 * (1 + time.hour), drift_x=0, drift_y=0, tilt=0, pattern_sd=0
    )
    fit = ds.spde.fit(model=model)
    result = ds.spde.smooth(fit=stored(fit, "fit"))
    xr.testing.assert_identical(result, ds.spde.smooth(fit=fit))
    xr.testing.assert_identical(stored(result, "result"), result)


def test_a_fixed_map_beside_the_record_is_passed_over(ds, smoothed):
    both = ds.assign(orography=ds["u"].isel(time=0, drop=True))
    xr.testing.assert_allclose(both.spde.smooth(model=STILL), smoothed)
    with pytest.raises(ValueError, match="no time dimension for 'orography'"):
        both.spde.smooth("orography")


def test_uneven_spacing_is_named(ds, fit):
    with pytest.warns(XspdeWarning, match="spacing along 'lat'"):
        ds.assign_coords(lat=40 + np.geomspace(1, 4, 11)).spde.smooth(fit=fit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: ds.isel(time=0).spde.smooth(), "no time dimension.*predict"),
        (
            lambda ds: ds.stack(s=["lat", "lon"]).reset_index("s").spde.smooth(),
            "scattered.*predict",
        ),
        (lambda ds: ds.isel(lat=[0]).spde.smooth(), "two or more cells along 'lat'"),
        (lambda ds: ds.spde.smooth(model=AdvectionDiffusion(damping=0)), "no finite variance"),
        (lambda ds: ds.spde.smooth(model=AdvectionDiffusion(annual_sd=None)), "same point of"),
        (lambda ds: ds.spde.smooth(model=AdvectionDiffusion(initial="u0")), "'u0' is not in"),
        (lambda ds: ds.spde.fit(model=STILL, pool="member"), "can be pooled"),
        (lambda ds: ds.spde.simulate(AdvectionDiffusion(range=5)), r"\['sigma', 'damping'\]"),
        (lambda ds: AdvectionDiffusion(order=3), "1, 2 or None"),
        (lambda ds: AdvectionDiffusion(tilt=1), "below 1"),
    ],
)
def test_errors_name_the_cause(ds, call, message):
    with pytest.raises(ValueError, match=message):
        call(ds)


def test_a_fit_is_refused_where_its_numbers_mean_something_else(ds, fit):
    with pytest.raises(ValueError, match="This fit's numbers are for"):
        ds.assign_coords(time=np.arange(14)).spde.smooth(fit=fit)


def test_a_window_too_large_for_memory_is_refused_at_once(monkeypatch, no_compute):
    import dask.array as da

    monkeypatch.setattr(limits, "memory_budget", lambda: 2e9)
    with no_compute(), pytest.raises(MemoryError, match="One window"):
        on_plane(da.zeros((50, 3000, 3000))).spde.smooth()


def test_plots_show_the_series_and_the_spectrum(ds, fit, smoothed):
    import matplotlib.pyplot as plt

    named = smoothed.copy()
    named["u"].attrs["long_name"] = r"$\bad{$ wind"
    figure = named.spde.plot.series(at={"lon": 359.01, "lat": 41.0}, data=ds)
    figure.canvas.draw()
    mean, data = figure.axes[0].lines
    np.testing.assert_array_equal(mean.get_ydata(), smoothed["u"].sel(lon=-1, lat=41))
    np.testing.assert_array_equal(data.get_ydata(), ds["u"].sel(lon=-1, lat=41))
    with pytest.raises(ValueError, match="outside the data"):
        smoothed.spde.plot.series(at={"lon": 100, "lat": 0})

    lines = ds.spde.plot.spectrum(fit).axes[0].lines
    for fitted, observed in (lines[:2], lines[2:4]):
        assert np.median(np.abs(np.log(fitted.get_ydata() / observed.get_ydata()))) < 0.2
    plt.close("all")


def test_a_field_that_varies_only_in_time_comes_back_as_it_is():
    levels = np.array([3.0, 1, 4, np.nan, 5, 9, 2, 6])
    values = levels[:, None, None] + np.zeros((8, 6, 7))
    values[1, :2] = np.nan
    ds = on_plane(values)
    with pytest.warns(XspdeWarning, match="RandomWalk2"):
        fit = ds.spde.fit(model=AdvectionDiffusion())
    assert fit["status"].item() == Status.CONSTANT
    with pytest.warns(XspdeWarning, match="constant"):
        result = ds.spde.smooth()
    np.testing.assert_array_equal(result["u"][:, 0, 0], levels)
    np.testing.assert_array_equal(result["u_sd"][:, 0, 0], 0 * levels)
