import functools
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import ndtri

import xspde
from xspde.inference.transforms import TRANSFORMS

INVERSES = {"sqrt": lambda z: np.maximum(z, 0) ** 2, "log": np.exp}
MODEL, NOISE = xspde.Matern(6, 1), xspde.Gaussian(0.1)
RAIN = {"standard_name": "precipitation_amount", "units": "mm"}


@functools.cache
def latent():
    """A normal field, and where it is hidden."""
    grid = xr.Dataset(coords={"time": np.arange(6.0), "y": np.arange(14.0), "x": np.arange(15.0)})
    z = grid.spde.simulate(MODEL, seed=1)["field"].transpose("time", ...)
    return z, np.random.default_rng(0).random(z.shape) < 0.3


def rain(transform="sqrt"):
    z, hidden = latent()
    return INVERSES[transform](z).where(~hidden).assign_attrs(RAIN).to_dataset(name="pr")


@pytest.mark.parametrize("name", INVERSES)
@pytest.mark.parametrize("mean, sd, z", [(-0.5, 1, 0), (0.3, 0.5, 1.2), (3, 0.1, 2.9)])
def test_moments_and_crps_match_those_of_many_quantiles(name, mean, sd, z):
    places = (np.arange(400_000) + 0.5) / 400_000
    values, observed = INVERSES[name](mean + sd * ndtri(places)), INVERSES[name](z)
    crps = (abs(values - observed) - (2 * places - 1) * values).mean()
    rows = TRANSFORMS[name].scores(*np.array([[z], [mean], [sd]], float), 0.95)[:, 0]
    assert_allclose(rows[[0, 1, 3]], [values.mean(), values.std(), crps], rtol=5e-3)


@pytest.mark.parametrize("name", INVERSES)
def test_every_verb_is_that_of_the_transformed_data_turned_back(name, tmp_path):
    ds, forward = rain(name).isel(time=0), {"sqrt": np.sqrt, "log": np.log}[name]
    by_hand = forward(ds).drop_attrs().rename(pr="z")
    plain = by_hand.spde.fit(model=MODEL, likelihood=NOISE)
    ds.spde.fit(model=MODEL, likelihood=NOISE, transform=name).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    assert fit.sigma.units == {"sqrt": "sqrt(mm)", "log": "1"}[name]
    z, found = by_hand.spde.predict(plain), ds.spde.predict(fit)
    assert_allclose([found.pr, found.pr_sd], TRANSFORMS[name].moments(z.z.values, z.z_sd.values))
    draws = ds.spde.sample(fit, 400, seed=0).pr
    assert draws.min() >= 0 and found.pr.units == "mm"
    assert (abs(draws.mean("draw") - found.pr) < 0.25 * found.pr_sd).all()
    assert abs(ds.spde.exceedance(fit, 0.5).pr_probability - (draws > 0.5).mean("draw")).max() < 0.1
    assert_allclose(ds.spde.exceedance(fit, -1).pr_probability, 1)
    with pytest.raises(ValueError, match="Convert it"):
        ds.spde.exceedance(fit, xr.DataArray(0.0005, attrs={"units": "m"}))
    curves = [
        d.spde.plot.variogram(f).lines[0].get_ydata() for d, f in ((ds, fit), (by_hand, plain))
    ]
    assert_allclose(*curves)
    scores = ds.spde.cross_validate(fit)
    assert_allclose(scores.rmse, np.sqrt(((scores.pr - ds.pr) ** 2).mean()))


@pytest.mark.filterwarnings("ignore:.*need a look")
@pytest.mark.parametrize("verb", ["smooth", "filter"])
def test_a_record_is_smoothed_lazily_to_values_that_are_possible(verb, no_compute):
    ds, options = rain(), {"model": xspde.RandomWalk2(), "transform": "sqrt"}
    eager = getattr(ds.spde, verb)(**options)
    with no_compute():
        lazy = getattr(ds.chunk(time=2, x=5).spde, verb)(**options)
    xr.testing.assert_allclose(lazy, eager)
    assert eager.pr.min() >= 0 and eager.pr.max() > 2


@pytest.mark.filterwarnings("ignore:.*need a look")
def test_a_threshold_of_no_rain_at_all_is_warned_of():
    ds = rain()
    fit = ds.spde.fit(pool="time", transform="sqrt")
    with pytest.warns(xspde.XspdeWarning, match="least amount that counts"):
        ds.spde.exceedance(fit, 0)


def test_the_square_root_predicts_rain_better_and_its_absence_is_warned_of_once():
    ds = rain().assign(tp=rain().pr)
    plain, root = (ds.spde.fit(pool="time", transform=name) for name in (None, "sqrt"))
    crps = [ds.isel(time=[0, 1]).spde.cross_validate(fit).crps.mean() for fit in (root, plain)]
    assert crps[0] < 0.9 * crps[1]
    for data in (ds, ds.chunk(time=1)):
        with pytest.warns(xspde.XspdeWarning, match="cannot be negative.*sqrt") as caught:
            data.spde.predict(plain).compute()
        assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        ds.spde.predict(root)
        ds.copy(data={name: ds[name] - 1 for name in ds}).spde.predict(plain)  # anomalies


def test_what_cannot_be_transformed_is_reported():
    ds = rain().isel(time=0).copy(deep=True)
    with pytest.warns(xspde.XspdeWarning, match="no log.*sqrt"):
        ds.spde.fit(model=MODEL, transform="log")
    with pytest.warns(xspde.XspdeWarning, match="no square root"):
        (ds - 1).spde.fit(model=MODEL, transform="sqrt")
    with pytest.raises(ValueError, match="link"):
        ds.spde.fit(likelihood=xspde.Gamma(), transform="log")
    with pytest.raises(ValueError, match="'sqrt', 'log' or None"):
        ds.spde.fit(transform="cbrt")
    fits = [ds.spde.fit(model=MODEL, transform=name) for name in (None, "sqrt")]
    with pytest.raises(ValueError, match="different models"):
        ds.spde.predict(xr.concat(fits, "run", coords="different", compat="equals"))
    ds.pr[0, 0] = 9999
    with pytest.warns(xspde.XspdeWarning, match="fill values"):
        assert ds.spde.predict(ds.spde.fit(model=MODEL, transform="sqrt")).pr.max() < 20


def test_a_robust_fit_of_a_transform_keeps_its_weights():
    ds = rain("log").isel(time=0).copy(deep=True)
    ds.pr[7, 7] = 1e3
    fit = ds.spde.fit(model=MODEL, likelihood=xspde.StudentT(0.1), transform="log")
    for found in (ds.spde.predict(fit), ds.spde.cross_validate(fit)):
        assert found.pr[7, 7] < 20 and found.pr_weight[7, 7] < 0.1 < found.pr_weight.median()


def wrapped(degrees):
    return (degrees + 180) % 360 - 180


def directions(kind):
    z, hidden = latent()
    true = 15 * z if kind == "northerly" else 5 * z + np.degrees(np.arctan2(z.y - 6.5, z.x - 7.3))
    attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    return true, (true % 360).where(~hidden).assign_attrs(attrs).to_dataset(name="dd"), hidden


@pytest.mark.parametrize("kind", ["northerly", "vortex"])
def test_a_direction_is_filled_in_on_the_circle(kind):
    true, ds, hidden = directions(kind)
    fit = ds.assign(t=latent()[0]).spde.fit(pool="time")
    found = ds.spde.predict(fit)
    errors, sd = wrapped(found.dd - true).values[hidden], found.dd_sd.values[hidden]
    assert found.dd.min() >= 0 and found.dd.max() < 360
    # The jump at a vortex's eye widens the intervals everywhere.
    most = 0.995 if kind == "vortex" else 0.98
    assert np.median(abs(errors)) < 5 and 0.9 < np.mean(abs(errors) < 1.96 * sd) < most
    first = ds.isel(time=0)
    spread = wrapped(first.spde.sample(fit, 100, seed=0).dd - found.dd[0]).std("draw")
    assert 0.85 < (spread / found.dd_sd[0]).values[hidden[0]].mean() < 1.15
    assert 2 < first.spde.cross_validate(fit).rmse < 15


def test_a_direction_is_smoothed_through_north(no_compute):
    true = np.linspace(300, 500, 41)
    ds = xr.Dataset({"wdir": ("time", true % 360)}, {"time": np.arange(41.0)})
    with no_compute():
        found = (
            ds.isel(time=slice(None, None, 4))
            .chunk()
            .spde.smooth(model=xspde.RandomWalk2(), times=ds.time)
        )
    assert abs(wrapped(found.wdir - true)).max() < 2


def test_the_direction_of_a_calm_is_no_northerly():
    true, ds, hidden = directions("northerly")
    ds = ds.assign(dd=(ds.dd + 180) % 360, ws=true * 0 + ~hidden).isel(time=0)
    ds["dd"] = ds.dd.fillna(0).assign_attrs(units="degree")
    assert abs(ds.spde.predict(ds.spde.fit("dd")).dd - 180).max() < 60


def test_a_direction_with_covariates_names_the_cure():
    ds = directions("northerly")[1].assign(t=latent()[0]).isel(time=0)
    with pytest.warns(xspde.XspdeWarning, match="direction.*assign_wind_components"):
        ds.spde.fit("dd", covariates="t", model=MODEL)
