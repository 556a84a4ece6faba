"""The family through the verbs: laziness, storage, faults, refusals and plots."""

import dask
import exact
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xspde
from xspde.models.base import from_text, to_text

RICH = xspde.Matern(
    smoothness=1.0, anisotropy=1.5, direction=10, range_covariates="land", barrier="wall"
)


@pytest.fixture(scope="module")
def ds():
    field = exact.grid_field(3, (9, 10), 5.0)
    land, wall = (1.0 * (field.x > 4) + 0 * field.y), (field.x == 7) & (field.y < 4)
    return xr.Dataset({"f": field, "land": land, "wall": wall, "e": 0.2 + 0 * field})


def test_every_verb_is_lazy_and_deaf_to_chunks(ds, no_compute):
    def everything(data):
        fit = data.spde.fit(model=RICH, likelihood=xspde.Gaussian("e"))
        return [
            fit,
            data.spde.predict(fit, at={"x": [0.5, 2.5], "y": [1.0, 3.3]}),
            data.spde.sample(fit, 2, seed=1),
            data.spde.cross_validate(fit, blocks=2),
            data.spde.exceedance(fit, 5, joint=0.9, seed=1),
        ]

    with no_compute():
        lazy = everything(ds.chunk(time=1, x=4))
    assert all(variable.chunks for one in lazy for variable in one.data_vars.values())
    computed = dask.compute(*lazy)
    for ours, theirs in zip(computed, everything(ds), strict=True):
        xr.testing.assert_allclose(ours, theirs)
    alone = ds.isel(time=[2]).spde.fit(model=RICH, likelihood=xspde.Gaussian("e"))
    xr.testing.assert_allclose(alone, computed[0].isel(time=[2]))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_results_survive_storage(ds, tmp_path):
    counts = ds.assign(f=ds["f"].round().clip(0)).isel(time=[0])
    model = xspde.Matern(5, 0.4, None, sigma_covariates={"land": xspde.priors.Normal(0, 0.1)})
    fit = counts.spde.fit("f", model=model, likelihood=xspde.Poisson("e"))
    results = [fit, counts.spde.cross_validate(fit), counts.spde.exceedance(fit, 25, joint=0.5)]
    predicted = counts.spde.predict(fit)
    for suffix in ("nc", "zarr"):
        for number, result in enumerate(results):
            path = tmp_path / f"{number}.{suffix}"
            (result.to_netcdf if suffix == "nc" else result.to_zarr)(path)
            xr.testing.assert_allclose(xr.load_dataset(path), result)
        stored = xr.load_dataset(tmp_path / f"0.{suffix}")
        xr.testing.assert_allclose(counts.spde.predict(stored), predicted)
    assert from_text(to_text(model)) == model
    assert "sigma_beta_land" in stored.spde.summary().index.get_level_values("parameter")


def test_bad_slices_get_a_status_and_the_rest_go_on():
    data = exact.grid_field(5, (9, 10), 5.0)
    data[0], data[1], data[2, 0, 0], data[3, 0, 0] = np.nan, 7.0, np.inf, 9999
    with pytest.warns(xspde.XspdeWarning):
        fit = data.spde.fit(model=xspde.Matern(anisotropy=None))
    assert list(fit["status"].values) == [1, 2, 3, 7, 0]
    predicted = data.spde.predict(fit)["f"]
    assert list(predicted.notnull().mean(["x", "y"]).values) == [0, 1, 0, 1, 1]
    np.testing.assert_allclose(predicted[1], 7)
    assert list(data.spde.cross_validate(fit)["crps"].notnull().values) == [0, 0, 0, 1, 1]
    assert (data.spde.exceedance(fit, 6, joint=0.9)["f_region"][1] == 1).all()


def test_a_constant_covariate_of_the_range_is_named(ds):
    with pytest.warns(xspde.XspdeWarning, match="collinear"):
        fit = ds.assign(land=ds["land"] * 0 + 3).spde.fit("f", model=RICH)
    assert fit["range"].isnull().all()


def test_an_inverted_barrier_is_named(ds):
    with pytest.warns(xspde.XspdeWarning, match="inside_barrier"):
        ds.isel(time=0).assign(wall=~ds["wall"]).spde.fit("f", model=xspde.Matern(barrier="wall"))


def test_units_and_offsets_change_nothing(ds):
    model = xspde.Matern(smoothness=None, sigma_covariates="land")
    one = ds[["f", "land"]].isel(time=0)
    first = one.spde.fit(model=model)
    second = one.assign(f=1e-8 * one["f"] + 1e-5, land=500 * one["land"]).spde.fit(model=model)
    for name, factor in {
        "range": 1,
        "smoothness": 1,
        "sigma": 1e-8,
        "sigma_beta_land": 0.002,
    }.items():
        assert second[name].item() == pytest.approx(factor * first[name].item(), rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: xspde.Matern(smoothness=3.5), "at most 3"),
        (lambda ds: xspde.Matern(order=0), "from 1 to 6"),
        (lambda ds: xspde.Matern(anisotropy=0.5), "at least 1"),
        (lambda ds: xspde.Matern(direction=30), "no effect"),
        (lambda ds: xspde.Matern(boundary="open"), "dirichlet"),
        (lambda ds: xspde.Matern(barrier=ds["wall"]), "name of a variable"),
        (lambda ds: xspde.Matern(range_covariates=ds["land"]), "names of variables"),
        (lambda ds: xspde.Gaussian(ds["e"]), "name of a variable"),
        (lambda ds: xspde.Binomial(2.5), "whole"),
        (lambda ds: ds.spde.fit("f", model=xspde.Matern(barrier="walls")), "Did you mean 'wall'"),
        (lambda ds: ds.spde.fit("f", model=xspde.Matern(barrier="e")), "cannot vary along 'time'"),
        (lambda ds: ds.spde.fit("f", likelihood=xspde.Poisson("area")), "'area' is not in"),
        (lambda ds: ds.isel(y=0, drop=True).spde.fit("f", model=RICH), "on a line"),
        (lambda ds: ds.spde.simulate(xspde.Matern(5, 1, anisotropy=2)), "direction"),
        (lambda ds: ds.spde.cross_validate(ds.spde.fit("f"), blocks=1), "from 2"),
        (lambda ds: ds.spde.exceedance(ds.spde.fit("f"), 1, joint=95), "joint is a probability"),
        (lambda ds: ds.spde.exceedance(ds.spde.fit("f"), ds["land"].values), "a number"),
        (lambda ds: ds.spde.plot.variogram(ds.spde.fit("f")), "one slice"),
    ],
)
def test_refusals_name_the_cause(ds, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(ds)


def test_the_variogram_shows_the_exact_curve_and_the_datas_differences():
    data = exact.grid_field(1, (24, 26)).rename("$a_$")
    fit = data.spde.fit(model=xspde.Matern(8, 2), likelihood=xspde.Gaussian(0.2))
    axes = data.spde.plot.variogram(fit)
    axes.figure.canvas.draw()
    (distance, empirical), (_, fitted) = (line.get_data() for line in axes.lines)
    wanted = 4.04 - exact.matern([[0]], distance[:, None], 8, 2)[0]
    np.testing.assert_allclose(fitted, wanted, rtol=0.02)
    lags = [(0, 1), (1, 0), (1, 1), (1, -1)]  # the first bin holds the diagonal neighbours too
    neighbours = np.mean([((data - data.shift(x=i, y=j)) ** 2).mean() / 2 for i, j in lags])
    assert (distance[0], empirical[0]) == pytest.approx(((1 + 2**0.5) / 2, neighbours), rel=0.1)
    plt.close("all")


def test_plots_follow_anisotropy_and_the_local_range(ds):
    one = ds.isel(time=0)
    model = xspde.Matern(4, 2, anisotropy=3, direction=0, range_covariates={"land": 1})
    fit = one.spde.fit("f", model=model)
    along, across = (line.get_ydata()[0] for line in one.spde.plot.variogram(fit).lines[1::2])
    assert along < across
    shown = one.spde.plot.local_range(fit).get_array()
    np.testing.assert_allclose(shown.reshape(9, 10), 4 * np.exp(one["land"].transpose("y", "x")))
    plt.close("all")
