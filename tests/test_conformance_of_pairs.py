"""The models of two variables through every verb, eager and lazy."""

import functools
import pickle
from dataclasses import replace

import cloudpickle
import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr

import xspde
from xspde.status import Status

NOISE = 0.3
# What is simulated, and the parameter that is then estimated.
CASES = {
    "helmholtz": (xspde.Helmholtz(6, 2, 3, 5, 1, 3, 1), "rotational_sigma"),
    "coupled": (xspde.Coupled(xspde.Matern(5, 2), xspde.Matern(4, 1), -0.7), "coupling"),
}
VERBS = {
    "predict": lambda ds, fit: ds.spde.predict(fit),
    "elsewhere": lambda ds, fit: ds.spde.predict(fit, at={"x": [2.5, 3.5], "y": [1.5]}),
    "sample": lambda ds, fit: ds.spde.sample(fit, 2, seed=0),
    "speed": lambda ds, fit: ds.spde.predict_wind_speed(fit, n=3, seed=0),
    "exceedance": lambda ds, fit: ds.spde.exceedance(fit, 0.5),
    "cross_validate": lambda ds, fit: ds.spde.cross_validate(fit, blocks=2),
}
pytestmark = pytest.mark.parametrize("kind", CASES)


def fit_of(kind, data, *names, **options):
    truth, free = CASES[kind]
    stated = {"model": replace(truth, **{free: None}), "likelihood": xspde.Gaussian(NOISE)}
    return data.spde.fit(*names, **stated | options)


@functools.cache
def problem(kind):
    """The truth, noisy data of it, and their fit."""
    blank = xr.Dataset(coords={"time": np.arange(4.0), "y": np.arange(7.0), "x": np.arange(8.0)})
    drawn = blank.spde.simulate(CASES[kind][0], seed=1)
    truth = xr.Dataset(dict(zip("uv", drawn.values(), strict=False)))
    data = truth.map(lambda a: a + np.random.default_rng(ord(a.name)).normal(0, NOISE, a.shape))
    return truth, data, fit_of(kind, data)


def rms(values):
    return float(np.sqrt(np.square(values.to_array()).mean()))


@pytest.mark.parametrize("verb", VERBS)
def test_a_verb_is_the_same_eager_and_lazy(kind, verb, no_compute):
    _, data, fit = problem(kind)
    with no_compute():
        lazy = VERBS[verb](data.chunk(time=3), fit)
    assert all(array.chunks and array.notnull().all() for array in lazy.values())
    shipped = pickle.loads(cloudpickle.dumps(lazy))
    xr.testing.assert_allclose(shipped.compute(), VERBS[verb](data, fit))


def test_a_fit_is_lazy_recovers_the_truth_and_is_stored(kind, no_compute, tmp_path):
    (truth, data, fit), (model, free) = problem(kind), CASES[kind]
    with no_compute():
        lazy = fit_of(kind, data.chunk(time=3))
    xr.testing.assert_allclose(lazy.compute(), fit)
    assert fit[free].median() == pytest.approx(getattr(model, free), rel=0.2)
    assert len(fit.spde.summary()) == 2 * 4 * fit.sizes["parameter"]
    fit.to_netcdf(tmp_path / "fit.nc")
    found = data.spde.predict(xr.load_dataset(tmp_path / "fit.nc").isel(variable=[1, 0]))
    xr.testing.assert_allclose(found, data.spde.predict(fit))
    errors = found - truth
    assert rms(errors) < rms(data - truth)
    assert rms(errors / found[["u_sd", "v_sd"]].rename(u_sd="u", v_sd="v")) == pytest.approx(
        1, abs=0.1
    )
    with pytest.raises(ValueError, match="fitted as one"):
        data[["u"]].spde.predict(fit)


def test_held_out_scores_and_exceedance_are_of_the_components(kind):
    _, data, fit = problem(kind)
    assert 0.9 < data.spde.cross_validate(fit)["coverage"].mean() < 0.99
    found, predicted = data.spde.exceedance(fit, 0.5), data.spde.predict(fit)
    assert set(found) == {"u_probability", "v_probability"}
    expected = ndtr((predicted["v"] - 0.5) / predicted["v_sd"])
    np.testing.assert_allclose(found["v_probability"], expected, atol=1e-9)


def test_an_area_mean_covers_the_truth(kind):
    truth, data, fit = problem(kind)
    data = data.where(data["x"] < 3)
    found, region = data.spde.area_mean(fit, where=data["x"] > 1), {"x": slice(2, None)}
    scores = (found - truth.isel(region).mean(["x", "y"])).to_array().values
    assert 0.5 < np.sqrt(np.mean((scores / found[["u_sd", "v_sd"]].to_array().values) ** 2)) < 1.6


def test_every_member_of_a_pool_counts(kind):
    data, free = problem(kind)[1], CASES[kind][1]
    pools = [fit_of(kind, data.isel(time=[0] * count), pool="time") for count in (4, 9)]
    sds = [fit["posterior"].sel(parameter=free, statistic="sd")[0] for fit in pools]
    assert sds[0] / sds[1] == pytest.approx(1.5, rel=0.1)
    assert data.spde.predict(pools[0])["v"].notnull().all()


def test_the_other_methods_agree(kind):
    data, free = problem(kind)[1].isel(time=0, x=slice(4), y=slice(4)), CASES[kind][1]
    usual, ml, mcmc = (fit_of(kind, data, method=own) for own in ("bayes", "ml", "mcmc"))
    sd = float(usual["posterior"].sel(parameter=free, statistic="sd")[0])
    for other in (ml, mcmc):
        assert (abs(other[free] - usual[free]) < 0.4 * sd).all() and not other["status"].any()
    assert float(mcmc["draws"].sel(parameter=free).std()) == pytest.approx(sd, rel=0.3)


def test_a_bad_slice_ends_nothing(kind):
    data = problem(kind)[1].copy(deep=True)
    data["v"][0, 2, 2], data["v"][1, 2, 2] = -9999, np.inf
    data["u"][2] = data["v"][2] = np.nan
    data["u"][3], data["v"][3] = 4, -1
    with pytest.warns(xspde.XspdeWarning):
        fit = fit_of(kind, data)
        found = data.spde.predict(fit)["u"]
    expected = "FILL_VALUES_IGNORED", "INFINITE_VALUES", "TOO_FEW_VALUES", "CONSTANT"
    assert (fit["status"] == [Status[name] for name in expected]).all()
    assert abs(found[0]).max() < 20 and found[1:3].isnull().all()
    np.testing.assert_allclose(found[3], 4, rtol=1e-6)


def test_the_pair_is_found_among_other_variables(kind):
    _, data, fit = problem(kind)
    crowded = xr.Dataset({"t": data["u"] + 1, "v": data["v"], "u": data["u"]})
    xr.testing.assert_allclose(fit_of(kind, crowded), fit)
    if kind == "helmholtz":
        xr.testing.assert_allclose(fit_of(kind, crowded, ["v", "u"]), fit)
    with pytest.raises(ValueError, match="takes 2 variables"):
        fit_of(kind, data, "u")
    with pytest.raises(ValueError, match="name them"):
        fit_of(kind, crowded.rename(u="a"))
    with pytest.raises(ValueError, match=r"does not apply.*It works with"):
        fit_of(kind, data, likelihood=xspde.Gamma())
