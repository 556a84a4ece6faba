"""Every model through every verb and option, eager and lazy. Each works or is refused with a cure.

A new model joins by a line in `CASES`.
"""

import functools
import os
import pickle
import signal
import threading
import time
from dataclasses import dataclass, replace
from typing import ClassVar

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr

import xspde
from xspde import priors
from xspde.families.blocks import BlockFamily
from xspde.families.registry import family_of, models
from xspde.inference.posterior import Posterior
from xspde.models.base import SIGMA, Model
from xspde.status import Status

pytestmark = pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")
NOISE = 0.3


@dataclass(frozen=True)
class Case:
    """``truth`` is simulated, and ``model`` frees its parameter ``free``."""

    truth: object
    free: str
    layout: str = "grid"

    @property
    def model(self):
        return replace(self.truth, **{self.free: None})


STILL = {"drift_x": 0, "drift_y": 0, "aspect": 1, "tilt": 0, "pattern_sd": 0}
WAVES = xspde.Matern(6, 0.7, 1.5)
CASES = {
    "matern": Case(xspde.Matern(5, 2), "sigma"),
    "matern-general": Case(xspde.Matern(5, 2, anisotropy=1.5, direction=0), "sigma"),
    "advection": Case(
        xspde.AdvectionDiffusion(range=5, sigma=2, damping=0.2, diffusion=0.1, **STILL), "sigma"
    ),
    "evolution": Case(
        xspde.Evolution(lambda k: 0.2 + 0.1 * k**2, xspde.Matern(5, 1), 1.5), "scale"
    ),
    "heat-stations": Case(xspde.Heat(range=8, sigma=2, damping=0.02), "sigma", "stations"),
    "heat-line": Case(xspde.Heat(diffusion=2, scale=2, damping=0.1), "scale", "line"),
    "burgers": Case(xspde.Burgers(2, WAVES, WAVES), "diffusion", "ring"),
    "random-walk": Case(xspde.RandomWalk2(0.4), "scale"),
}
PAIRS = [xspde.Coupled(), xspde.Helmholtz()]  # in test_conformance_of_pairs.py
DRAWN_ONLY = [
    xspde.Stein(range=4, time_range=3),
    xspde.Symbol(lambda k, omega: 1j * omega + (1 + k**2) ** 2),
    xspde.SpaceTimeMarkov(time=(1,), space=(1, 1), constant=1),
    xspde.ThirdGradeFluid(1, noise=0.2, initial=xspde.Matern(5, 1)),
]
every_case = pytest.mark.parametrize("kind", CASES)


def coordinates(layout):
    coords = {"time": np.arange(12.0), "y": np.arange(7.0), "x": np.arange(8.0)}
    if layout == "line":
        del coords["y"]
    elif layout == "ring":  # eight points hold too few waves to tell their diffusion
        coords = {"time": coords["time"], "x": np.arange(32.0)}
    elif layout == "stations":
        y, x = np.random.default_rng(0).uniform(0, 8, (2, 16))
        coords |= {"y": ("station", y), "x": ("station", x)}
    return xr.Dataset(coords=coords)


def noise(shape, seed):
    return np.random.default_rng(seed).normal(size=shape)


@functools.cache
def problem(kind):
    """The truth, noisy data of it, and their fit."""
    case = CASES[kind]
    blank = coordinates(case.layout)
    draws = [blank.spde.simulate(case.truth, seed=seed)["field"] for seed in (1, 2)]
    truth = xr.Dataset(dict(zip("uv", draws, strict=True))).transpose("time", ...)
    data = truth + NOISE * noise(truth["u"].shape, 3)
    return truth, data, fit_of(kind, data)


def fit_of(kind, data, **options):
    options = {"model": CASES[kind].model, "likelihood": xspde.Gaussian(NOISE)} | options
    return data.spde.fit(**options)


def supports(kind, feature):
    return feature in family_of(CASES[kind].model).supports


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def test_every_model_has_a_case():
    used = {type(one).__name__ for one in [*(case.truth for case in CASES.values()), *DRAWN_ONLY]}
    used |= {type(one).__name__ for one in PAIRS}
    assert used == set(models())


VERBS = {
    "predict": lambda ds, fit: ds.spde.predict(fit),
    "sample": lambda ds, fit: ds.spde.sample(fit, 2, seed=0),
    "smooth": lambda ds, fit: ds.spde.smooth(fit=fit),
    "filter": lambda ds, fit: ds.spde.filter(fit=fit),
    "speed": lambda ds, fit: ds.spde.predict_wind_speed(fit, n=3, seed=0),
    "exceedance": lambda ds, fit: ds.spde.exceedance(fit, 0.5),
    "cross_validate": lambda ds, fit: ds.spde.cross_validate(fit, blocks=2),
}


@every_case
def test_a_log_and_an_area_mean_are_those_of_the_field(kind):
    _, data, fit = problem(kind)
    positive = np.exp(data[["u"]])
    z, found = (
        data.spde.predict(fit),
        positive.spde.predict(fit_of(kind, positive, transform="log")),
    )
    xr.testing.assert_allclose(found["u"], np.exp(z["u"] + z["u_sd"] ** 2 / 2), rtol=1e-2)
    if "space" not in family_of(CASES[kind].model).spans:
        with pytest.raises(ValueError, match="spans space"):
            data.spde.area_mean(fit)
        return
    mean, dims = data.spde.area_mean(fit, n=10), set(z["u"].dims) - {"time"}
    assert rms(mean["u"] - z["u"].mean(dims)) < 0.3 * rms(z["u"])
    assert 0 < rms(mean["u_sd"]) < 0.7 * rms(z["u_sd"])


@every_case
@pytest.mark.parametrize("verb", VERBS)
def test_a_verb_is_the_same_eager_and_lazy_or_is_refused(kind, verb, no_compute):
    _, data, fit = problem(kind)
    if verb in ("smooth", "filter") and not supports(kind, verb):
        with pytest.raises(ValueError, match=r"does not apply.*It works with"):
            VERBS[verb](data, fit)
        return
    eager = VERBS[verb](data, fit)
    with no_compute():
        lazy = VERBS[verb](data.chunk(time=5), fit)
    assert all(array.chunks and array.notnull().any() for array in lazy.values())
    shipped = pickle.loads(cloudpickle.dumps(lazy))  # as on its way to a cluster
    xr.testing.assert_allclose(shipped.compute(), eager, atol=1e-6)


@every_case
def test_a_fit_is_lazy_recovers_the_truth_and_is_stored(kind, no_compute, tmp_path):
    (truth, data, fit), case = problem(kind), CASES[kind]
    with no_compute():
        lazy = fit_of(kind, data.chunk(time=5))
    xr.testing.assert_allclose(lazy.compute(), fit, rtol=1e-4)
    assert fit[case.free].median() == pytest.approx(getattr(case.truth, case.free), rel=0.3)
    fit.to_netcdf(tmp_path / "fit.nc")
    predicted = data.spde.predict(xr.load_dataset(tmp_path / "fit.nc"))
    xr.testing.assert_allclose(predicted, data.spde.predict(fit))
    assert rms(predicted["u"] - truth["u"]) < rms(data["u"] - truth["u"])
    assert rms((predicted["u"] - truth["u"]) / predicted["u_sd"]) == pytest.approx(1, abs=0.2)


@every_case
@pytest.mark.parametrize("blocks", [None, 3])
def test_held_out_scores_are_calibrated(kind, blocks):
    _, data, fit = problem(kind)
    held = data[["u"]].spde.cross_validate(fit, blocks=blocks)
    assert held["u"].notnull().all() and held["rmse"].mean() > NOISE
    assert rms((held["u"] - data["u"]) / held["u_sd"]) == pytest.approx(1, abs=0.3)
    assert 0.85 < held["coverage"].mean() < 0.995


@pytest.mark.parametrize("kind", ["advection", "heat-line", "random-walk"])
def test_named_folds_equal_hiding_them_by_hand(kind):
    _, data, fit = problem(kind)
    data = data[["u"]].assign_coords(part=("time", np.array(["a", "b", "c"]).repeat(4)))
    held = data.spde.cross_validate(fit, blocks="part")
    by_hand = data.where(data["part"] != "b").spde.predict(fit)
    xr.testing.assert_allclose(held["u"][4:8], by_hand["u"][4:8])
    np.testing.assert_allclose(held["u_sd"][4:8], np.hypot(by_hand["u_sd"][4:8], NOISE))


@every_case
def test_exceedance_of_a_map(kind):
    _, data, fit = problem(kind)
    data = data[["u"]]
    predicted, level = data.spde.predict(fit), data["u"].mean("time")
    shuffled = level.isel(x=slice(None, None, -1)) if "x" in level.dims else level
    found = data.spde.exceedance(fit, shuffled, joint=0.9, seed=0)
    expected = ndtr((predicted["u"] - level) / predicted["u_sd"])
    np.testing.assert_allclose(found["u_probability"], expected, atol=0.02)
    assert found["u_probability"].where(found["u_region"] == 1).min() >= 0.9
    assert 0 < found["u_region"].sum() < (found["u_probability"] >= 0.9).sum()


def mesh_for(kind):
    if CASES[kind].layout == "line":
        return xspde.Mesh(np.linspace(0, 7, 15))
    index = np.arange(400).reshape(20, 20)
    a, b, c, d = index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]
    vertices = np.stack(np.meshgrid(*[np.linspace(-6, 13, 20)] * 2), -1).reshape(-1, 2)
    return xspde.Mesh(vertices, np.stack([a, b, c, a, c, d], -1).reshape(-1, 3))


@every_case
@pytest.mark.parametrize("feature", ["covariates", "mesh", "mcmc", "likelihoods", "places"])
def test_an_option_has_its_effect_or_is_refused(kind, feature):
    _, data, fit = problem(kind)
    if feature == "mcmc" and kind.startswith("heat"):  # each of 4,000 steps filters the record
        data = data[["u"]].isel(time=slice(3))
        fit = fit_of(kind, data)
    data = data[["u"]].assign_coords(c=(data["u"].dims, noise(data["u"].shape, 4)))
    data = data.assign_coords(error=NOISE + 0 * data["c"])
    at = {name: ("point", [2.5, 3.5]) for name in ("x", "y") if name in data.coords}
    call = {
        "covariates": lambda: fit_of(kind, data + 2 * data["c"], covariates="c"),
        "mesh": lambda: fit_of(kind, data, mesh=mesh_for(kind)),
        "mcmc": lambda: fit_of(kind, data, method="mcmc"),
        "likelihoods": lambda: fit_of(kind, data, likelihood=xspde.Gaussian("error")),
        "places": lambda: data.spde.predict(fit, at=at),
    }[feature]
    if not supports(kind, feature):
        with pytest.raises(ValueError, match=r"does not apply.*It works with"):
            call()
        return
    result, free = call(), CASES[kind].free
    if feature == "places":
        assert result["u"].sizes == {"time": 12, "point": 2} and (result["u_sd"] > 0).all()
        return
    assert result[free].median() == pytest.approx(float(fit[free][0].median()), rel=0.3)
    if feature == "covariates":
        assert result["beta_c"].median() == pytest.approx(2, abs=0.2)
    if feature == "mcmc":
        assert result["draws"].sel(parameter=free).std() > 0
        assert result["r_hat"].sel(parameter=free) < 1.05
    if feature == "mesh":
        blank, truth = data.coords.to_dataset(), CASES[kind].truth
        own, usual = (blank.spde.simulate(truth, seed=0, mesh=m) for m in (mesh_for(kind), None))
        assert not own.equals(usual) and 0.5 < own["field"].std() / usual["field"].std() < 2


@every_case
@pytest.mark.parametrize(
    ("value", "status"),
    [(-9999.0, Status.FILL_VALUES_IGNORED), (np.inf, Status.INFINITE_VALUES)],
)
@pytest.mark.parametrize("is_lazy", [False, True])
def test_bad_values_get_one_status_and_one_warning(kind, value, status, is_lazy):
    _, data, fit = problem(kind)
    data = data[["u"]].copy(deep=True)
    data["u"].values.flat[37] = value
    data = data.chunk() if is_lazy else data
    for call in (lambda: fit_of(kind, data), lambda: data.spde.predict(fit)):
        with pytest.warns(xspde.XspdeWarning, match=status.name.lower()) as caught:
            result = call().compute()
        assert len(caught) == 1
        assert (result["status"] == status).sum() == 1 if "status" in result else True
    assert not abs(result["u"]).max() > 100
    pooled = fit_of(kind, xr.concat([data, problem(kind)[1][["u"]]], "copy"), pool="copy")
    assert (pooled["status"] == status).sum() == 1 and pooled[CASES[kind].free].notnull().all()


@every_case
@pytest.mark.parametrize(
    ("value", "status"), [(np.nan, Status.TOO_FEW_VALUES), (4.0, Status.CONSTANT)]
)
def test_empty_and_constant_data(kind, value, status):
    data = xr.full_like(problem(kind)[1][["u"]], value)
    with pytest.warns(xspde.XspdeWarning, match=status.name.lower()):
        fit = fit_of(kind, data, likelihood=xspde.Gaussian())
    assert (fit["status"] == status).all()
    with pytest.warns(xspde.XspdeWarning, match=status.name.lower()):
        np.testing.assert_allclose(data.spde.predict(fit)["u"], value)


@pytest.mark.parametrize("kind", [kind for kind in CASES if supports(kind, "covariates")])
def test_covariates_are_screened(kind):
    data = problem(kind)[1][["u"]]
    data = data.assign_coords(c=(data["u"].dims, noise(data["u"].shape, 4)))
    data = data + 2 * data["c"]
    data["c"].values.flat[37] = -9999
    fit = fit_of(kind, data, covariates="c")
    assert (fit["status"] == Status.FILL_VALUES_IGNORED).sum() == 1
    np.testing.assert_allclose(fit["beta_c"], 2, atol=0.5)
    twice = fit_of(kind, data.assign_coords(d=2 * data["c"].clip(-9)), covariates=["c", "d"])
    assert (twice["status"] == Status.COLLINEAR_COVARIATES).all()


@every_case
def test_maximum_likelihood_keeps_bounds_and_warns_of_other_priors(kind):
    case, data = CASES[kind], problem(kind)[1][["u"]].isel(time=slice(8))
    low = 3 * getattr(case.truth, case.free)
    bounded = replace(case.truth, **{case.free: priors.Uniform(low, 2 * low)})
    table = fit_of(kind, data, model=bounded, method="ml")["posterior"].sel(parameter=case.free)
    best = table.sel(statistic="median")
    assert best.min() >= low * (1 - 1e-9) and best.median() < 1.02 * low
    assert (table.sel(statistic=["mean", "mode"]) == best).all()
    with pytest.warns(xspde.XspdeWarning, match="have no effect"):
        fit_of(kind, data, model=replace(bounded, **{case.free: priors.PCSd(1)}), method="ml")


@every_case
def test_every_member_of_a_pool_counts(kind):
    data, free = problem(kind)[1][["u"]], CASES[kind].free
    pools = [fit_of(kind, data.expand_dims(copy=n), pool="copy") for n in (8, 18)]
    sds = [fit["posterior"].sel(parameter=free, statistic="sd").median() for fit in pools]
    assert sds[0] / sds[1] == pytest.approx(1.5, rel=0.1)


@pytest.mark.parametrize("kind", [k for k in CASES if hasattr(CASES[k].truth, "intercept")])
def test_simulate_takes_a_number_for_the_intercept_and_no_prior(kind):
    case = CASES[kind]
    blank = coordinates(case.layout)
    drawn = blank.spde.simulate(replace(case.truth, intercept=280), seed=1)["field"]
    np.testing.assert_allclose(drawn - 280, blank.spde.simulate(case.truth, seed=1)["field"])
    with pytest.raises(ValueError, match="intercept"):
        blank.spde.simulate(replace(case.truth, intercept=priors.Normal(280, 1)))


@pytest.mark.parametrize("model", DRAWN_ONLY, ids=lambda model: type(model).__name__)
def test_models_that_are_only_drawn(model):
    data = coordinates("grid").spde.simulate(model, seed=0)
    xr.testing.assert_allclose(data.chunk().spde.simulate(model, seed=0).compute(), data)
    for call in (data.spde.fit, data.spde.smooth, data.spde.filter):
        with pytest.raises(ValueError, match=r"does not apply.*It works with"):
            call(model=model)


@every_case
def test_mistakes_are_refused_alike(kind):
    _, data, fit = problem(kind)
    with pytest.raises(ValueError, match="geometry="):
        fit_of(kind, data, geometry="banana")
    with pytest.raises(ValueError, match="can be pooled"):
        fit_of(kind, data, pool="level")
    with pytest.raises(ValueError, match="no value between"):
        fit_of(kind, data, likelihood=xspde.Gaussian(priors.Uniform(-2, -1)))
    with pytest.raises(MemoryError, match="over the limit"):
        data.spde.sample(fit, 10**12)
    if supports(kind, "places") and "y" in data.coords:
        with pytest.raises(ValueError, match="over the limit"):
            data.spde.predict(fit, at=dict.fromkeys("xy", np.linspace(0, 7, 20_000)))


@every_case
def test_a_subclass_is_stored_as_its_model(kind):
    model, data = CASES[kind].model, problem(kind)[1]
    mine = type("Mine", (type(model),), {})(**vars(model))
    xr.testing.assert_identical(fit_of(kind, data, model=mine), problem(kind)[2])


@every_case
def test_times_in_at_are_never_ignored(kind):
    _, data, fit = problem(kind)
    at = {name: data[name].variable for name in ("x", "y") if name in data.coords}
    picked = data.spde.predict(fit, at=at | {"time": [2.0, 5.0]})
    np.testing.assert_allclose(picked["u"], data.spde.predict(fit)["u"][[2, 5]], atol=0.02)
    if supports(kind, "smooth"):
        assert data.spde.predict(fit, at=at | {"time": [0.5]})["time"].values == [0.5]
    else:
        with pytest.raises(ValueError, match="for new times use smooth"):
            data.spde.predict(fit, at=at | {"time": [0.5]})


@pytest.mark.parametrize("other", [xspde.Matern(5, smoothness=2), xspde.Matern(7, intercept=1.0)])
def test_a_fit_selected_from_joined_models_keeps_its_own(other):
    _, data, first = problem("matern")
    second = fit_of("matern", data, model=other)
    both = xr.concat([first, second], pd.Index(["a", "b"], name="model"), coords="different",
                     compat="equals")  # fmt: skip
    xr.testing.assert_allclose(data.spde.predict(both.sel(model="b")), data.spde.predict(second))
    with pytest.raises(ValueError, match="different models"):
        data.spde.predict(both)
    with pytest.raises(ValueError, match="different models"):
        data.spde.predict(second.drop_vars("recipe").assign_attrs(first.attrs))


def test_log_evidence_compares_models():
    """With steps far apart, Heat is a pool of Matern fields, and so has their evidence."""
    data = problem("heat-stations")[1][["u"]]
    options = {"likelihood": xspde.Gaussian(NOISE), "mesh": mesh_for("heat-stations")}
    heat = data.spde.fit(model=xspde.Heat(range=8, sigma=2, damping=50), **options)
    matern = data.spde.fit(model=xspde.Matern(8, 2), pool="time", **options)
    assert heat["log_evidence"].item() == pytest.approx(matern["log_evidence"].item(), abs=0.5)


def test_statements_without_effect_are_kept_and_warned_of():
    model = replace(CASES["advection"].model, diffusion=0, aspect=2.0)
    with pytest.warns(xspde.XspdeWarning, match="aspect= shapes the diffusion"):
        assert (problem("advection")[1].spde.fit(model=model)["aspect"] == 2).all()
    with pytest.warns(xspde.XspdeWarning, match=r"intercept=\.\.\.\) has no effect"):
        problem("heat-line")[1].spde.smooth(model=xspde.Heat(damping=0, intercept=500))


def test_an_estimated_order_changes_nothing_else():
    data = problem("advection")[1][["u"]]
    free = data.spde.fit(model=xspde.AdvectionDiffusion(order=None, pattern_sd=0))
    stated = data.spde.fit(
        model=xspde.AdvectionDiffusion(order=int(free["order"][0]), pattern_sd=0)
    )
    xr.testing.assert_allclose(free["posterior"], stated["posterior"])


@pytest.mark.parametrize("model", [xspde.Matern(8, 2), CASES["heat-stations"].truth])
def test_grid_relative_winds_are_marked_off_their_grid(model):
    data = problem("matern")[1][["u"]].isel(x=slice(4), y=slice(4))
    data["u"].attrs["standard_name"] = "x_wind"
    moved = data.spde.predict(data.spde.fit(model=model), at=dict.fromkeys("xy", ("p", [1.0, 2.0])))
    assert moved["u"].attrs["xspde_relative_to_grid"] == "x, y"


def test_an_interrupt_stops_the_threads():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((96, 48, 48)) > 0.3, noise((96, 48, 48), 1).cumsum(1), np.nan)
    coords = {
        dim: np.arange(float(n)) for dim, n in zip(("time", "y", "x"), values.shape, strict=True)
    }
    before, previous = (
        threading.active_count(),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    timer = threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            xr.DataArray(values, coords).spde.smooth()
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    time.sleep(0.1)
    assert not [t for t in threading.enumerate()[before:] if t.name.startswith("ThreadPool")]


class PairFamily(BlockFamily):
    """Each component's mean, and their sum as a third output."""

    supports, components = frozenset({"fit"}), 2

    def outputs(self, data, names):
        return [*(data[name] for name in names), data[names[0]].rename("total")]

    def fit_one(self, one, prepared):
        return Posterior.exact(0, {"sigma": one["values"].std(), "noise_sd": 0.0})

    def condition_one(self, one, targets, task):
        u, v = one["values"].reshape(2, -1).mean(axis=1)
        return np.repeat([[u, v, u + v], [one["sigma"]] * 3], targets.size, axis=1), 0


@dataclass(frozen=True)
class Pair(Model):
    sigma: float | None = None

    FAMILY = PairFamily
    PARAMETERS: ClassVar = {"sigma": SIGMA}


def test_a_field_may_have_two_components():
    data = problem("matern")[1].chunk(time=5)
    fit = data.spde.fit(["u", "v"], model=Pair())
    np.testing.assert_allclose(fit["sigma"], [data.to_array().std(["variable", "y", "x"])] * 2)
    total = data.spde.predict(fit)["total"].isel(x=0, y=0)
    np.testing.assert_allclose(total, (data["u"] + data["v"]).mean(["y", "x"]))
    with pytest.raises(ValueError, match="takes 2 variables"):
        data.spde.fit("u", model=Pair())
