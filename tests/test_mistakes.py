"""A new user's likely mistakes get a message that names the cause and the cure."""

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
