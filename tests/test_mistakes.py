"""A new user's likely mistakes get a message that names the cause and the cure."""

import warnings

import numpy as np
import pytest

import xspde

WALK = xspde.RandomWalk2()


@pytest.fixture(scope="module")
def ds():
    return xspde.tutorial.era5_like(steps=5, resolution=3.0)[["u10"]]


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda ds, fit: fit.spde.predict(ds), r"is a fit.*ds\.spde\.predict\(fit\)"),
        (lambda ds, fit: fit.spde.smooth(), "is a fit.*on the data"),
        (lambda ds, fit: ds.spde.smooth(model=fit), "not a Dataset.*fit="),
        (lambda ds, fit: ds.spde.simulate(fit), r"not a Dataset.*sample\(fit, n\)"),
        (lambda ds, fit: ds.spde.smooth(fit=WALK), "is a model, not a fit.*model="),
        (lambda ds, fit: ds.spde.sample(10, fit), "fit comes first"),
        (lambda ds, fit: ds.isel(latitude=0, longitude=0).spde.smooth(), "RandomWalk2"),
        (lambda ds, fit: ds.spde.fit(smoothness=2), r"model=xspde\.Matern\(smoothness="),
        (lambda ds, fit: ds.spde.predict(fit, resolution=1), "no argument 'resolution'.*at="),
        (lambda ds, fit: ds.spde.smooth(freq="h"), "times="),
        (lambda ds, fit: ds.spde.fit(metod="ml"), "It takes variables, model.* method"),
    ],
)
def test_a_mix_up_is_named_in_one_line(ds, mistake, cure):
    with pytest.raises((TypeError, ValueError), match=cure) as caught:
        mistake(ds, ds.spde.fit(model=WALK))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("model", [None, WALK])
def test_the_warning_of_smooth_says_where_to_find_the_status(ds, model):
    flawed = ds.copy(deep=True)
    flawed["u10"][2, 2, 2] = np.inf
    with pytest.warns(xspde.XspdeWarning, match=r"(?s)\.spde\.fit\(model=.*as missing.*slice out"):
        result = flawed.spde.smooth(model=model)
    assert bool(result["u10"][:, 2, 2].isnull().any()) == (model is WALK)


def conversion_warnings(data, fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data.spde.predict(fit).compute(scheduler="sync")
    return sum("converted the units" in str(one.message) for one in caught)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"transform": "log"}, {"model": xspde.AdvectionDiffusion()}], ids=str
)
def test_data_converted_after_their_fit_give_one_warning(ds, options, is_lazy):
    kelvin = ds + 290
    fit = kelvin.spde.fit(**options)
    kelvin = kelvin.chunk(valid_time=2) if is_lazy else kelvin
    assert conversion_warnings(kelvin, fit) == conversion_warnings(kelvin + 5, fit) == 0
    assert conversion_warnings(kelvin - 273.15, fit) == 1


def test_a_change_of_scale_about_zero_is_noticed_too(ds):
    assert conversion_warnings(1000 * ds, ds.spde.fit()) == 1


def test_a_multiscale_pool_may_shift_with_the_seasons(ds):
    assert conversion_warnings(ds + 100, ds.spde.fit(method="multiscale", pool="valid_time")) == 0


def test_a_range_in_metres_is_questioned(ds):
    model = xspde.Matern(range=300_000, sigma=2)
    for verb in (ds.spde.fit, ds.spde.simulate):
        with pytest.warns(xspde.XspdeWarning) as caught:
            verb(model=model)
        assert sum("If you meant metres, give 300." in str(one.message) for one in caught) == 1
