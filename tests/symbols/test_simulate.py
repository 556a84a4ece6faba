"""Simulated covariances against each model's own, at every lag within the grid."""

import numpy as np
import pytest
import xarray as xr

from xspde import Evolution, Heat, Matern, SpaceTimeMarkov, Stein, Symbol, tutorial

TIME, Y, X = np.array([0.0, 1, 2, 5]), np.arange(3.0), np.arange(7.0)


def worst_score(draws, expected):
    """The largest error of a covariance with the first point, in Monte Carlo standard errors."""
    values = draws.values.reshape(len(draws), -1)
    found = values.T @ values[:, 0] / len(values)
    variances = (values**2).mean(axis=0)
    errors = np.sqrt((variances * variances[0] + found**2) / len(values))
    return np.abs((found - expected.values.ravel()) / errors).max()


@pytest.mark.parametrize(
    ("model", "dims", "count"),
    [
        (Matern(4, 2), "yx", 2000),
        (Symbol(lambda kx, ky: 0.3 + kx**2 + kx * ky + ky**2), "yx", 2000),
        (Symbol(lambda k: (1e-4 + k**2) ** 0.5), "x", 2000),
        (Symbol(lambda k: (25 + k**2) ** 0.5), "x", 2000),
        (Stein(range=5, time_range=3, smoothness=1.5, time_smoothness=0.5), "tyx", 200),
        (SpaceTimeMarkov(time=(0.8, 1), space=(1, 0.5), constant=1), "tx", 2000),
        (SpaceTimeMarkov(time=(1, 1), space=(1,), constant=1), "tx", 2000),
        (Symbol(lambda kx, omega: 1j * (omega + kx) + 0.2 + 0.3 * kx**2), "tx", 2000),
        (Evolution(lambda k, kx: 0.1 + 0.1 * k**2 + 1j * kx, Matern(3, 1)), "tyx", 800),
        (Evolution(lambda k: 0.3 + 0.05 * k**2), "tx", 3000),
        (Heat(range=4, sigma=2, damping=0.05), "tyx", 800),
    ],
)
def test_simulated_covariances_are_the_models_own(model, dims, count):
    axes = {name: axis for name, axis in zip("tyx", (TIME, Y, X), strict=True) if name in dims}
    blank = xr.Dataset(coords={"member": range(count), **axes})
    draws = blank.spde.simulate(model, seed=1).field
    expected = model.covariance(**{name: blank[name] for name in dims}).transpose(*dims)
    assert worst_score(draws.transpose("member", *dims), expected) < 4


def test_opposite_edges_are_not_neighbours():
    blank = xr.Dataset(coords={"member": range(2000), "x": np.arange(200.0)})
    draws = blank.spde.simulate(Symbol(lambda k: 0.003 + k**2), seed=0).field.values
    assert np.corrcoef(draws[:, 0], draws[:, 1])[0, 1] > 0.99
    assert abs(np.corrcoef(draws[:, 0], draws[:, -1])[0, 1]) < 0.07


@pytest.mark.parametrize("initial", [0.0, Matern(3, 2, 0.5)])
def test_a_given_start_has_the_covariance_of_duhamels_formula(initial):
    model = Evolution(lambda k: 0.5 * k**2, initial=initial)
    blank = xr.Dataset(coords={"member": range(3000), "t": TIME, "x": X})
    draws = blank.spde.simulate(model, seed=0).field.isel(t=[2, 1, 3])
    expected = model.covariance(draws.x, t=draws.t - 2, elapsed=2).transpose("t", "x")
    assert worst_score(draws, expected) < 4


def test_a_fixed_start_drifts_and_spreads_without_coming_back():
    ds = xr.Dataset(coords={"t": [0.0, 4, 30], "x": np.arange(100.0)[::-1] / 2})
    ds["u0"] = np.exp(-((ds.x - 20) ** 2) / 4)
    model = Evolution(lambda kx: 0.25 * kx**2 + 2j * kx, scale=1e-9, initial="u0")
    expected = np.exp(-((ds.x - 20 - 2 * ds.t) ** 2) / (4 + ds.t)) / np.sqrt(1 + ds.t / 4)
    np.testing.assert_allclose(
        ds.spde.simulate(model).field, expected.transpose("t", "x"), atol=1e-6
    )


def test_fields_keep_their_labels_and_are_the_same_however_chunked(no_compute):
    coords = {"lon": [359.0, 0, 1], "member": range(3), "lat": [61.0, 60]}
    coords["time"] = xr.date_range("2000-02-29", periods=3, calendar="360_day", use_cftime=True)
    ds = xr.DataArray(np.zeros((3, 3, 2, 3)), coords, name="t2m", attrs={"units": "K"}).to_dataset()
    model = Heat(range=300, sigma=1, damping=1e-6, intercept=280)
    eager, chunked = ds.spde.simulate(model, seed=3), ds.chunk(member=1)
    with no_compute():
        lazy = chunked.spde.simulate(model, seed=3)
    xr.testing.assert_identical(lazy.compute(), eager)
    assert eager.t2m.dims == ds.t2m.dims
    assert abs(eager.t2m - 280).max() < 5
    assert not eager.equals(ds.spde.simulate(model, seed=4))


def test_lengths_on_the_earth_are_km():
    blank = xr.Dataset(
        coords={"member": range(2000), "lat": [60.0, 60.5], "lon": [179.0, 180, -179]}
    )
    model = Symbol(lambda k: 1 + 0 * k, Matern(200, 1))
    expected = Matern(200, 1).covariance(np.arange(3) * 55.2, np.array([[0], [55.6]]))
    assert worst_score(blank.spde.simulate(model, seed=0).field, xr.DataArray(expected)) < 4


def test_what_cannot_be_drawn_is_refused():
    model = Stein(range=500, time_range=2)
    globe = tutorial.era5_like("global", steps=2, resolution=15)
    with pytest.raises(ValueError, match="regional rectilinear grid"):
        globe.spde.simulate(model)
    with pytest.raises(ValueError, match="spans time"):
        xr.Dataset(coords={"x": X}).spde.simulate(model)
    with pytest.raises(ValueError, match="non-stationary"):
        xr.Dataset(coords={"t": TIME, "y": Y, "x": X}).spde.simulate(Evolution(lambda k: k**2))
    with pytest.raises(ValueError, match="does not apply"):
        globe.spde.fit(model=model)
