"""What the verbs promise about labels, laziness, storage and mistakes."""

import json
import pickle
import warnings

import dask
import exact
import numpy as np
import pytest
import xarray as xr
from exact import grid_field, point_field, rms

import xspde
from xspde import priors
from xspde.status import Status


@pytest.fixture(scope="module")
def winds():
    return xspde.tutorial.era5_like(steps=6, resolution=1.0)[["u10", "v10"]]


@pytest.fixture(scope="module")
def fit(winds):
    return winds.spde.fit()


@pytest.fixture(scope="module")
def predicted(winds, fit):
    return winds.spde.predict(fit)


def test_layout_of_a_fit(winds, fit):
    assert fit["range"].dims == ("variable", "valid_time") and fit["range"].units == "km"
    assert list(fit["statistic"].values) == ["mean", "sd", "q025", "median", "q975", "mode"]
    median = fit["posterior"].sel(parameter="sigma", statistic="median")
    np.testing.assert_array_equal(median, fit["sigma"])
    table = fit.isel(valid_time=0).spde.summary()
    assert table.loc[("v10", "range"), "median"] == fit["range"][1, 0]
    assert winds["u10"].spde.fit()["variable"].ndim == 0


def test_prediction_keeps_labels_and_order(winds, fit, predicted):
    assert list(predicted) == ["u10", "u10_sd", "v10", "v10_sd"]
    assert predicted["u10_sd"].units == winds["u10"].units
    turned = winds.transpose("longitude", "valid_time", "latitude")
    xr.testing.assert_allclose(turned.spde.predict(fit), predicted.transpose(*turned["u10"].dims))


@pytest.mark.parametrize("chunks", [{}, {"valid_time": 1, "latitude": 5}])
def test_chunked_input_is_lazy_and_gives_the_same(winds, fit, predicted, chunks, no_compute):
    with no_compute():
        lazy = winds.chunk(chunks)
        lazy_fit = lazy.spde.fit()
        results = lazy_fit, lazy.spde.predict(lazy_fit), lazy.spde.sample(lazy_fit, 2, seed=1)
        assert lazy.spde.simulate(xspde.Matern(500, 1))["u10"].chunks
    expected = fit, predicted, winds.spde.sample(fit, 2, seed=1)
    for ours, eager in zip(dask.compute(*results), expected, strict=True):
        xr.testing.assert_allclose(ours, eager, rtol=1e-5, atol=1e-6)


def test_a_lazy_scalar_coordinate_is_not_computed(winds, no_compute):
    one = winds.assign_coords(run=("valid_time", np.arange(6))).chunk().isel(valid_time=0)
    with no_compute():
        assert one.spde.predict(one.spde.fit())["u10"].chunks


def test_a_slice_does_not_depend_on_its_neighbours(winds, fit, predicted):
    one = winds["v10"].isel(valid_time=3)
    alone = one.spde.fit()
    np.testing.assert_allclose(alone["posterior"], fit["posterior"][1, 3], rtol=1e-5)
    np.testing.assert_allclose(one.spde.predict(alone)["v10_sd"], predicted["v10_sd"][3], rtol=1e-5)


def test_the_mesh_is_in_the_graph_once():
    def graph_bytes(steps):
        rng = np.random.default_rng(0)
        data = point_field(
            rng.uniform(0, 9, (2000, 2)), dask.array.zeros((steps, 2000), chunks=200)
        )
        return len(pickle.dumps(dict(data.spde.fit()["range"].data.dask)))

    one_task, forty_tasks = graph_bytes(200), graph_bytes(8000)
    assert (forty_tasks - one_task) / 39 < one_task / 10


@pytest.mark.filterwarnings("ignore:.*(Consolidated|Zarr format 3|Zarr V3)")
@pytest.mark.parametrize("store", ["netcdf", "zarr"])
@pytest.mark.parametrize("user_mesh", [False, True])
def test_a_stored_fit_predicts_the_same(tmp_path, store, user_mesh):
    data = grid_field(2, (8, 9)).to_dataset().assign(height=lambda ds: np.sin(ds.x * ds.y))
    corners = exact.positions(*np.meshgrid(np.arange(-4, 13.0), np.arange(-4, 13.0)))
    from scipy.spatial import Delaunay

    mesh = xspde.Mesh(corners, Delaunay(corners).simplices) if user_mesh else None
    model = xspde.Matern(priors.LogNormal(8, 0.5), intercept=priors.Normal(5, 3))
    fit = data.spde.fit("f", model=model, covariates="height", mesh=mesh)
    predicted = data.spde.predict(fit)
    reread = []
    for name, result in (("fit", fit), ("prediction", predicted)):
        getattr(result, f"to_{store}")(tmp_path / name)
        reread.append(
            xr.open_dataset(tmp_path / name, engine=store.replace("cdf", "cdf4"), chunks={})
        )
    xr.testing.assert_allclose(data.spde.predict(reread[0]).compute(), predicted, rtol=1e-12)
    xr.testing.assert_equal(reread[1].compute(), predicted)


def test_selections_of_a_fit_or_of_the_data_still_predict(winds, fit, predicted):
    for selection in ({"valid_time": 2}, {"valid_time": [4, 1]}):
        expected = predicted.isel(selection)
        xr.testing.assert_allclose(winds.isel(selection).spde.predict(fit), expected)
        xr.testing.assert_allclose(
            winds.isel(selection).spde.predict(fit.isel(selection)), expected
        )
    xr.testing.assert_allclose(
        winds.spde.predict(fit.isel(valid_time=2)), predicted.isel(valid_time=2)
    )
    assert list(winds.spde.predict(fit.sel(variable="v10"))) == ["v10", "v10_sd"]
    halves = [winds.isel(valid_time=part).spde.fit() for part in (slice(3), slice(3, 6))]
    xr.testing.assert_allclose(winds.spde.predict(xr.concat(halves, "valid_time")), predicted)


def test_stacked_points_can_be_unstacked_again(winds):
    points = winds["u10"].stack(point=["latitude", "longitude"]).isel(point=slice(None, None, 5))
    predicted = points.spde.predict(points.spde.fit())
    assert predicted["u10"].unstack().coords.equals(points.unstack().coords)


def test_variables_with_different_dimensions(winds):
    mixed = winds.assign(v10=winds["v10"].isel(valid_time=0, drop=True))
    predicted = mixed.spde.predict(mixed.spde.fit())
    assert predicted["v10"].dims == mixed["v10"].dims and predicted["u10"].dims == winds["u10"].dims


def test_draws_have_the_predicted_mean_and_sd():
    data = grid_field(1, (12, 14)).isel(time=0)
    data = data.where(data.x > 4)
    fit, at = data.spde.fit(), {"x": np.linspace(-1, 13, 9), "y": np.linspace(0, 11, 7)}
    predicted, draws = (
        data.spde.predict(fit, at=at),
        data.spde.sample(fit, 3000, at=at, seed=0)["f"],
    )
    assert draws.dims == ("draw", "y", "x")
    assert rms((draws.mean("draw") - predicted["f"]) / predicted["f_sd"]) < 0.04
    assert rms(draws.std("draw") / predicted["f_sd"] - 1) < 0.04


@pytest.mark.parametrize("varying", [False, True])
def test_covariates_match_generalised_least_squares(varying):
    data = grid_field(2, (12, 14), 6.0, 0.3).to_dataset()
    shape = data["f"].shape[1 - varying :]
    data["height"] = (
        data["f"].dims[1 - varying :],
        1000 + np.random.default_rng(5).normal(size=shape),
    )
    data["f"] = data["f"] + 0.7 * data["height"]
    model, likelihood = xspde.Matern(6, 2), xspde.Gaussian(0.3)
    fit = data.spde.fit(model=model, likelihood=likelihood, covariates=["height"]).isel(time=1)
    last, points = data.isel(time=1), exact.positions(*np.meshgrid(data.x, data.y))
    design = np.column_stack([np.ones(len(points)), last["height"].values.ravel()])
    field = exact.matern(points, points, 6, 2)
    inverse = np.linalg.inv(field + 0.09 * np.eye(len(points)))
    covariance = np.linalg.inv(design.T @ inverse @ design)
    values = last["f"].values.ravel()
    estimate = covariance @ design.T @ inverse @ values
    mean, sd = (
        fit["posterior"].sel(parameter="beta_height", statistic=["mean", "sd"]).values.ravel()
    )
    assert sd == pytest.approx(np.sqrt(covariance[1, 1]), rel=0.03)
    assert mean == pytest.approx(estimate[1], abs=0.15 * sd)
    expected = design @ estimate + field @ inverse @ (values - design @ estimate)
    assert rms(data.spde.predict(fit)["f"].values.ravel() - expected) < 0.02


def test_pooling_narrows_the_posterior_and_predicts_an_empty_slice():
    data = grid_field(12, (16, 18), 6.0, 0.3)
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.2).where(data.time != 3)
    pooled = data.spde.fit(pool="time")
    mean, sd = pooled["posterior"].sel(parameter="range", statistic=["mean", "sd"]).values
    single = data.isel(time=0).spde.fit()["posterior"].sel(parameter="range", statistic="sd")
    assert "time" not in pooled.dims and abs(mean - 6) < 3 * sd and sd < single / 2.5
    empty = data.spde.predict(pooled).isel(time=3)
    np.testing.assert_allclose(empty["f"], pooled["intercept"].item(), rtol=0.01)
    np.testing.assert_allclose(empty["f_sd"], pooled["sigma"].item(), rtol=0.05)


def test_bad_slices_get_a_status_and_one_warning():
    data = grid_field(7, (14, 16))
    rng = np.random.default_rng(0)
    data[1], data[2], data[3, 0, 0], data[4, 2, 3] = np.nan, 7.5, np.inf, 9999
    data[5] = rng.normal(size=(14, 16))
    data[6] = 0 * data[6] + data.x + 1e-3 * rng.normal(size=(14, 16))
    before = data.copy(deep=True)
    with pytest.warns(xspde.XspdeWarning, match="6 of 7 slices") as caught:
        fit = data.spde.fit()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert [Status(code).name for code in fit["status"].values] == [
        "OK", "TOO_FEW_VALUES", "CONSTANT", "INFINITE_VALUES", "FILL_VALUES_IGNORED",
        "RANGE_BELOW_MESH", "RANGE_BEYOND_DOMAIN",
    ]  # fmt: skip
    assert list(fit["range"].notnull()) == [True, False, False, False, True, True, True]
    predicted = data.spde.predict(fit)
    assert predicted["f"][[1, 3]].isnull().all() and abs(predicted["f"][4, 2, 3]) < 15
    assert (predicted["f"][2] == 7.5).all() and (predicted["f_sd"][2] == 0).all()
    xr.testing.assert_identical(data, before)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data.chunk(time=1).spde.fit().compute()
    assert [warning.category for warning in caught] == [xspde.XspdeWarning]


def test_a_collinear_covariate_is_named():
    data = grid_field(1, (8, 9)).to_dataset().assign(twice=lambda ds: 2 * ds.x)
    with pytest.warns(xspde.XspdeWarning, match="collinear"):
        assert data.spde.fit("f", covariates=["x", "twice"])["range"].isnull().all()


def test_a_wind_keeps_its_direction_at_the_pole():
    globe = xspde.tutorial.era5_like("global", steps=1, resolution=10.0)
    across_pole = 10 * np.sin(np.radians(globe.longitude)) * np.sin(np.radians(globe.latitude))
    wind = globe[["u10"]] + across_pole - globe["u10"].where(abs(globe.latitude) == 90, 0)
    fit = wind.spde.fit(model=xspde.Matern(3000, 5), likelihood=xspde.Gaussian(0))
    np.testing.assert_allclose(wind.spde.predict(fit)["u10"], wind["u10"], atol=0.01)
    filled = wind.where(wind.longitude < 250).spde.predict(fit)["u10"]
    poles = {"latitude": [90, -90]}
    np.testing.assert_allclose(filled.sel(poles), wind["u10"].sel(poles), atol=0.01)


MISTAKES = {
    "Rename them": lambda ds, fit: ds.to_dataarray().spde.fit(),
    "u10": lambda ds, fit: ds.spde.fit("U10m"),
    "not a fit": lambda ds, fit: ds.spde.predict(fit["range"]),
    "This fit is of": lambda ds, fit: ds.rename(u10="a", v10="b").spde.predict(fit),
    "differ in 'valid_time'": lambda ds, fit: ds.isel(valid_time=1).spde.predict(
        fit.isel(valid_time=0)
    ),
    "now in 'knots'": lambda ds, fit: ds["u10"].assign_attrs(units="knots").spde.predict(fit),
    "outside the mesh": lambda ds, fit: ds.chunk().spde.predict(
        fit, at={"longitude": [120.0], "latitude": [0.0]}
    ),
    "format version 9": lambda ds, fit: ds.spde.predict(fit.assign_attrs(xspde_format_version="9")),
    "does not know": lambda ds, fit: ds.spde.predict(
        fit.assign_attrs(xspde_model=json.dumps({"type": "os"}))
    ),
    "above 0": lambda ds, fit: xspde.Matern(range=-3),
    "Call it": lambda ds, fit: ds.spde.fit(model=xspde.Matern),
    "can be pooled": lambda ds, fit: ds.spde.fit(pool="time"),
    "method must be": lambda ds, fit: ds.spde.fit(method="inla"),
    "needs numbers": lambda ds, fit: ds.spde.simulate(xspde.Matern()),
    "subtract 1": lambda ds, fit: xspde.Mesh([[0, 0], [1, 0], [0, 1]], [[1, 2, 3]]),
    "is not in the data": lambda ds, fit: ds.spde.fit("u10", covariates="height"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(winds, fit, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        MISTAKES[message](winds, fit)
