import numpy as np
import pytest
import xarray as xr
from scipy.special import k1

from xspde import tutorial


def test_the_seed_fixes_the_data():
    first, again, other = (tutorial.era5_like(steps=2, resolution=1, seed=s) for s in (1, 1, 2))
    xr.testing.assert_identical(first, again)
    assert not first.equals(other)
    assert first.u10.dims == ("valid_time", "latitude", "longitude") and "Simulated" in first.title


def test_the_field_has_the_stated_sigma_and_range():
    draws = [tutorial.era5_like(steps=1, resolution=1, seed=seed).v10.values for seed in range(60)]
    v = np.concatenate(draws) - 1
    assert v.std() == pytest.approx(3, rel=0.05)
    for rows in (1, 4):
        scaled = np.sqrt(8) * 111.2 * rows / 500
        semivariance = np.mean((v[:, rows:] - v[:, :-rows]) ** 2) / 2
        assert semivariance == pytest.approx(9 * (1 - scaled * k1(scaled)), rel=0.08)


@pytest.mark.parametrize("domain, lag, cells", [("regional", 3, 4), ("global", 3, 2)])
def test_the_fields_drift_east(domain, lag, cells):
    v = tutorial.era5_like(domain, steps=8).v10
    shifts = range(-6, 7)
    misfit = [((v.shift(valid_time=lag, longitude=s) - v) ** 2).mean() for s in shifts]
    assert abs(shifts[np.argmin(misfit)] - cells) <= 1


def test_the_globe_has_one_value_at_each_pole():
    v = tutorial.era5_like("global", steps=2, resolution=10).v10
    assert v.longitude[-1] == 350 and v.sel(latitude=[90, -90]).std("longitude").max() < 1e-3


@pytest.mark.parametrize(
    "options", [{"domain": "mars"}, {"steps": 0}, {"resolution": 0}, {"resolution": 1e-4}]
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tutorial.era5_like(**options)
