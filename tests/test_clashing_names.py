"""Files may use the names that a fit uses itself."""

import pytest
import xarray as xr

import xspde

MODEL = xspde.Matern(range=500, sigma=3)


@pytest.mark.parametrize("steps", [0, [0, 1]])
def test_an_auxiliary_coordinate_may_be_called_sigma(steps):
    plain = xspde.tutorial.era5_like(steps=2, resolution=2.5)[["u10"]]
    ds = plain.assign_coords(sigma=("valid_time", [0.99, 0.95])).isel(valid_time=steps)
    fit = ds.spde.fit(model=MODEL)
    assert (fit["sigma"] == 3).all()
    predicted = ds.spde.predict(fit)
    xr.testing.assert_equal(predicted["sigma"], ds["sigma"])
    expected = plain.isel(valid_time=steps).spde.predict(fit)
    xr.testing.assert_allclose(predicted.drop_vars("sigma"), expected)


def test_a_dimension_called_sigma_is_refused():
    ds = xspde.tutorial.era5_like(steps=2, resolution=2.5)["u10"].drop_vars("valid_time")
    with pytest.raises(ValueError, match="Rename"):
        ds.rename(valid_time="sigma").spde.fit(model=MODEL)
