"""Reanalysis, against what one would do without xspde."""

import numpy as np
import pytest
import xarray as xr
from spectral.records import moving_gaps, noise, rms

from xspde import AdvectionDiffusion
from xspde.labels.space import find_space

EVERY_OTHER = slice(None, None, 2)


def era5(data_dir, region):
    return xr.load_dataset(data_dir / f"era5_{region}_hourly_newcds.nc").drop_vars("expver")


# The RMSE of the space-time Gaussian blur that is best when tuned on the truth.
@pytest.mark.parametrize(("region", "best_blur"), [("guiana", 0.240), ("antarctic", 0.291)])
def test_denoising(data_dir, region, best_blur):
    truth = era5(data_dir, region)["u10"]
    result = (truth + noise(truth.shape, 1)).spde.smooth()
    error = (result["u10"] - truth).values
    edge = np.ones(error.shape[1:], bool)
    edge[2:-2, 2:-2] = False
    assert rms(error) < best_blur
    # An edge has fewer neighbours. Its error is larger by as much as its sd says, and no more.
    sd = result["u10_sd"].values
    assert rms(sd[:, edge]) < 1.2 * rms(sd)
    assert rms((error / sd)[:, edge]) == pytest.approx(rms(error / sd), rel=0.05)
    assert 0.90 < np.mean(np.abs(error) < 1.96 * sd) < 0.98


@pytest.mark.parametrize(("region", "share"), [("guiana", 0.95), ("antarctic", 0.79)])
def test_hours_between_every_third(data_dir, region, share):
    truth = era5(data_dir, region)["v10"][:118]
    coarse = truth[::3]
    error = coarse.spde.smooth(times=truth.valid_time)["v10"] - truth
    assert rms(error) < share * rms(coarse.interp_like(truth) - truth)


def test_moving_gaps(data_dir):
    truth = era5(data_dir, "guiana")["u10"][:12, 10:34, 10:34]
    gaps = moving_gaps(truth.shape, width=3.0)
    data = truth.where(~gaps)
    linear = data.interpolate_na("valid_time")
    scored = gaps & linear.notnull().values
    others = (linear, data.spde.predict(data.spde.fit())["u10"])
    ours = rms((data.spde.smooth()["u10"] - truth).values[scored])
    assert all(ours < rms((other - truth).values[scored]) for other in others)


@pytest.mark.parametrize(
    ("file", "name", "selection"),
    [
        ("era5_lion_monthly_expver.nc", "u100", {"time": slice(-24, None)}),
        (
            "ncep_global_uwnd_daily.nc",
            "uwnd",
            {"level": [5], "lat": EVERY_OTHER, "lon": EVERY_OTHER},
        ),
        ("gaussian_t63_uas.nc", "uas", {"time": slice(4), "lon": slice(None, None, 4)}),
        (
            "sst_ostia_tropics.nc",
            "surface_temperature",
            {"time": slice(4), "longitude": slice(None, None, 6)},
        ),
        ("lambert_arome_wind.nc", "x_wind_10m", {"x": slice(30), "y": slice(30)}),
        ("cal360_namerica_tas.nc", "air_temperature", {"time": slice(8)}),
        ("noleap_daily_precip.nc", "pr", {"time": slice(8), "lon": slice(20)}),
        ("cams_london_greenwich_0_360.nc", "no2_conc", {"level": [0], "time": slice(24)}),
        ("storm1996_v.nc", "v", {"timestep": slice(15, 21), "lat": slice(20), "lon": slice(20)}),
    ],
)
def test_files_smooth_with_no_argument_but_the_variable(data_dir, file, name, selection):
    ds = xr.load_dataset(data_dir / file).isel(selection)
    noisy = ds.assign({name: ds[name] + noise(ds[name].shape, 0.3 * float(ds[name].std()))})
    result = noisy.spde.smooth(name)
    assert result[name].dims == ds[name].dims
    assert np.isfinite(result[name]).all() and (result[f"{name}_sd"] > 0).all()
    assert rms(result[name] - ds[name]) < 0.85 * rms(noisy[name] - ds[name])


def test_true_positions_find_the_cells_of_a_projected_grid(data_dir):
    ds, name = (
        xr.load_dataset(data_dir / "lambert_arome_wind.nc", decode_coords="all"),
        "x_wind_10m",
    )
    ds = ds[[name]].isel(dict.fromkeys(ds[name].dims[-2:], slice(12)))
    fit = ds.spde.fit(model=AdvectionDiffusion(drift_x=0, drift_y=0, tilt=0), geometry="sphere")
    lon, lat = find_space(ds, name).lon_lat().T
    result = ds.spde.predict(fit, at={"lon": ("p", lon), "lat": ("p", lat)})[name]
    expected = ds.spde.predict(fit)[name].values
    np.testing.assert_allclose(result.values.ravel(), expected.ravel(), atol=0.01 * expected.std())
