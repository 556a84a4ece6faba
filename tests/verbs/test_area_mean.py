import numpy as np
import pytest
import xarray as xr
from file_layouts import lambert
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import kv

import xspde
from xspde.geometry.areas import site_areas
from xspde.geometry.sites import Sites

GRID = xr.Dataset(coords={"y": np.arange(16.0), "x": np.arange(18.0)})
MODEL, NOISE = xspde.Matern(8, 2, intercept=0), xspde.Gaussian(0.5)


def noisy(blank, model=MODEL, seed=0):
    truth = blank.spde.simulate(model, seed=seed)
    return truth, truth + np.random.default_rng(seed).normal(0, 0.5, truth.field.shape)


def dense(points, values, targets):
    """The mean over ``targets`` and its sd, by kriging with the Matérn covariance of MODEL."""

    def covariance(a, b):
        distance = np.sqrt(8) / 8 * cdist(a, b) + 1e-12
        return 4 * distance * kv(1, distance)

    cross = covariance(points, targets).mean(axis=1)
    gain = np.linalg.solve(covariance(points, points) + 0.25 * np.eye(len(points)), cross)
    return gain @ values, np.sqrt(covariance(targets, targets).mean() - gain @ cross)


@pytest.mark.parametrize("layout", ["complete", "hole", "stations"])
def test_the_mean_and_its_sd_match_dense_kriging(layout):
    data, at = noisy(GRID)[1], None
    region = (GRID.y > 3) & (GRID.x > 5)
    table = data.field.stack(n=("y", "x")).reset_index("n")
    targets = np.column_stack([table.x, table.y])[region.values.ravel()]
    if layout == "hole":
        data = data.where((abs(GRID.x - 9) > 4) | (abs(GRID.y - 8) > 3))
        table = data.field.stack(n=("y", "x")).reset_index("n").dropna("n")
    elif layout == "stations":
        table = table[np.random.default_rng(1).choice(table.size, 60, replace=False)]
        data, at = table.to_dataset(), GRID
    found = data.spde.area_mean(data.spde.fit(model=MODEL, likelihood=NOISE), where=region, at=at)
    mean, sd = dense(np.column_stack([table.x, table.y]), table.values, targets)
    assert abs(found.field - mean) < 0.3 * sd
    assert_allclose(found.field_sd, sd, rtol=0.07)
    assert found.field.cell_methods == "area: mean" and not found.field.dims


@pytest.mark.parametrize("model", [xspde.Matern(), xspde.Matern(8, sigma_covariates="x")])
def test_the_exact_sd_is_that_of_many_draws(model):
    data = noisy(GRID)[1].where(GRID.x < 11)
    fit = data.spde.fit(model=model)
    found, draws = data.spde.area_mean(fit), data.spde.sample(fit, 2000, seed=0).field
    assert_allclose(found.field_sd, draws.mean(["y", "x"]).std(), rtol=0.06)
    assert abs(found.field - data.spde.predict(fit).field.mean()) < 0.02 * found.field_sd


def test_intervals_cover_the_true_mean_of_a_region_on_the_sphere(no_compute):
    blank = xr.Dataset(
        coords={"n": range(200), "lat": np.arange(80, 39, -4), "lon": range(0, 60, 5)}
    )
    blank["field"] = xr.DataArray(np.zeros((200, 11, 12)), dims=("n", "lat", "lon"))
    truth, data = noisy(blank, xspde.Matern(2000, 2))
    data = data.where((data.lat < 65) | (data.lon < 20))
    fit = data.spde.fit(pool="n", method="ml")
    with no_compute():
        found = data.chunk(n=50).spde.area_mean(fit, where=data.lat > 50)
    true = truth.field.weighted(np.cos(np.radians(data.lat)) * (data.lat > 50)).mean(["lat", "lon"])
    assert 0.9 <= (abs(found.field - true) < 1.96 * found.field_sd).mean() <= 0.98


def test_a_model_that_spans_time_has_a_mean_for_each_step():
    still = {"drift_x": 0, "drift_y": 0, "aspect": 1, "tilt": 0, "pattern_sd": 0, "intercept": 0}
    model = xspde.AdvectionDiffusion(range=5, sigma=2, damping=0.5, diffusion=0.1, **still)
    truth, data = noisy(
        GRID.isel(x=slice(8), y=slice(8)).assign_coords(time=np.arange(60.0)), model
    )
    data = data.where(data.time % 2 == 0)
    found = data.spde.area_mean(data.spde.fit(model=model, likelihood=NOISE))
    scores = (found.field - truth.field.mean(["y", "x"])) / found.field_sd
    assert found.field.dims == ("time",) and 0.75 < scores.std() < 1.25
    assert found.field_sd[1] > 3 * found.field_sd[0]


def test_areas_add_up_on_any_layout():
    lon, lat = np.arange(0, 361, 5.0), np.arange(90, -91, -5.0)
    globe = Sites("sphere", lon, lat, rectilinear=True)
    points = globe.points()
    for sites, shape in ((globe, (37, 73)), (Sites("sphere", *points.T), (len(points),))):
        areas = site_areas(sites, shape)
        assert_allclose(
            areas[points[:, 1] > 31].sum() / areas.sum(), (1 - np.sin(np.radians(32.5))) / 2, 0.01
        )
    ds = lambert()
    areas = site_areas(Sites("sphere", ds.lon.values.ravel(), ds.lat.values.ravel()), ds.t.shape)
    assert_allclose(areas, 400, rtol=0.1)


def test_a_files_cell_areas_are_used_and_bad_masks_are_refused():
    data = noisy(GRID)[1]
    fit = data.spde.fit(model=MODEL, likelihood=NOISE)
    measured = data.assign(cell=(GRID.y * 0 + GRID.x < 4) * 1.0)
    measured.field.attrs["cell_measures"] = "area: cell"
    assert_allclose(
        measured.spde.area_mean(fit).field, data.spde.area_mean(fit, where=GRID.x < 4).field
    )
    for where, words in ((GRID.x < 0, "false everywhere"), (GRID.x, "more than 0 and 1")):
        with pytest.raises(ValueError, match=words):
            data.spde.area_mean(fit, where=where)


@pytest.mark.filterwarnings("ignore:.*need a look")
def test_cells_that_are_never_observed_stay_empty_and_gaps_are_filled(no_compute):
    data = noisy(GRID.assign_coords(time=np.arange(4.0)))[1]
    data = data.where((data.x > 4) & ((data.time != 1) | (data.y > 2)))
    fit = data.spde.fit(model=MODEL, likelihood=NOISE)
    with no_compute():
        lazy = data.chunk(time=1).spde.predict(fit.isel(time=[1]), where="observed")
    fine = data.spde.predict(fit, at={"x": np.arange(0.1, 17, 0.25), "y": GRID.y}, where="observed")
    smoothed = data.spde.smooth(model=xspde.AdvectionDiffusion(), where="observed")
    for found in (lazy, fine, smoothed):
        assert (found.field.notnull() == (found.x > 4.5)).all()
        assert (found.field_sd.notnull() == (found.x > 4.5)).all()
    sea = data.spde.area_mean(fit, where="observed")
    assert_allclose(sea.field[1], lazy.field.mean(), atol=0.01)
