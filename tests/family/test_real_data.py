"""The family on ERA5."""

import numpy as np
import pytest
import xarray as xr

import xspde
from xspde.status import Status

# One Matérn field need not describe both the finest and the largest scales of a reanalysis.
FITTED = (Status.OK, Status.MISFIT_AT_LARGE_SCALES)
pytestmark = pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")


def half_held_out(ds, name, model):
    """A fit to a random half of the cells, and its CRPS on the others."""
    is_held = np.random.default_rng(0).random(ds[name].shape) >= 0.5
    ds = ds.assign(held=(ds[name].dims, np.where(is_held, 1, np.nan)))
    fit = ds.assign({name: ds[name].where(~is_held)}).spde.fit(name, model=model)
    return fit, ds.spde.cross_validate(fit, blocks="held")["crps"].item()


def test_with_the_smoothness_estimated_the_range_holds_at_half_the_density(data_dir):
    ds = xr.load_dataset(data_dir / "era5_iberia_3steps_oldcds.nc")
    ds = ds.isel(time=0).sel(longitude=slice(-15, 5), latitude=slice(45, 30))
    free = xspde.Matern(smoothness=None)
    whole = ds.spde.fit("u10", model=free)
    half, crps = half_held_out(ds, "u10", free)
    plain_crps = half_held_out(ds, "u10", xspde.Matern())[1]
    assert whole["status"].item() in FITTED and half["status"].item() in FITTED
    assert half["range"].item() == pytest.approx(whole["range"].item(), rel=0.25)
    assert crps <= plain_crps


def test_land_in_the_range_and_sigma_improves_the_guiana_wind(data_dir):
    ds = xr.load_dataset(data_dir / "era5_guiana_hourly_newcds.nc").spde.assign_wind_speed()
    # The file has no mask, but the trade wind on the other days is weak over land.
    land = ds["wind_speed"].isel(valid_time=slice(24, None)).mean("valid_time") < 3.5
    ds = ds.isel(valid_time=0).assign(land=land)
    local = xspde.Matern(range_covariates="land", sigma_covariates="land")
    (fit, crps), (_, plain_crps) = (half_held_out(ds, "u10", m) for m in (local, xspde.Matern()))
    print(crps, plain_crps, fit["range_beta_land"].item())
    assert crps < plain_crps
    assert fit["range_beta_land"] < 0


def test_a_barrier_parts_the_seas_on_each_side_of_italy(data_dir):
    sst = xr.load_dataset(data_dir / "era5_med_daily_oldcds.nc")["sst"].isel(time=0)
    sst = sst.assign_coords(land=sst.isnull())
    correlations, evidences = [], []
    for barrier in (None, "land"):
        fit = sst.spde.fit(model=xspde.Matern(barrier=barrier))
        model = xspde.Matern(fit["range"], fit["sigma"], barrier=barrier)
        draws = sst.expand_dims(member=300).spde.simulate(model, seed=0)["sst"]
        west, east = (draws.sel(longitude=x, latitude=y) for x, y in ((12, 41.5), (14.75, 42.5)))
        correlations.append(xr.corr(west, east).item())
        evidences.append(fit["log_evidence"].item())
        assert fit["status"].item() in FITTED
    print(correlations, evidences)
    assert abs(correlations[1]) < correlations[0] / 2
    assert evidences[1] > evidences[0]
