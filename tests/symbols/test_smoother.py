"""A first-order symbol in the Kalman smoother, against dense kriging and the built-in equation."""

import numpy as np
import pytest
import xarray as xr

from xspde import AdvectionDiffusion, Evolution, Gaussian, Matern, priors, tutorial

FORCING = Matern(5.0, 1.0, 2.0)


def drifting(k, kx):
    return 0.3 + 0.2 * k**2 + 0.8j * kx


def simulated(model, steps, side, noise_sd=0.3):
    axis = np.arange(side * 1.0)
    truth = xr.Dataset(coords={"t": np.arange(steps * 1.0), "y": axis, "x": axis}).spde.simulate(
        model, seed=0
    )
    return truth, truth + noise_sd * np.random.default_rng(0).normal(size=truth.field.shape)


@pytest.mark.parametrize("rate", [drifting, lambda k: (0.3 + k**2) ** 0.75])
def test_away_from_the_edges_the_smoother_is_kriging(rate):
    model = Evolution(rate, FORCING, intercept=0.0)
    data = simulated(model, 4, 18)[1]
    result = data.spde.smooth(fit=data.spde.fit(model=model, likelihood=Gaussian(0.3)))
    x, t = np.arange(-17.0, 18), np.arange(-3.0, 4)
    table = model.covariance(x, x[:, None], t[:, None, None])
    index = np.indices((4, 18, 18)).reshape(3, -1)
    covariance = table[tuple(i - i[:, None] + n for i, n in zip(index, (3, 17, 17), strict=True))]
    gain = np.linalg.solve(covariance + 0.09 * np.eye(len(covariance)), covariance)
    inner = np.s_[:, 6:12, 6:12]
    mean, sd = (
        v.reshape(4, 18, 18)[inner]
        for v in (gain @ data.field.values.ravel(), 0.3 * gain.diagonal() ** 0.5)
    )
    assert np.abs((result.field.values[inner] - mean) / sd).max() < 0.15
    np.testing.assert_allclose(result.field_sd.values[inner], sd, rtol=0.02)


def test_the_symbol_of_advection_diffusion_gives_its_results():
    model = Evolution(drifting, FORCING, intercept=0.0)
    same = AdvectionDiffusion(
        range=5, smoothness=2, sigma=model.covariance(0, 0) ** 0.5, damping=0.3, diffusion=0.2,
        drift_x=0.8, drift_y=0, aspect=1, tilt=0, pattern_sd=0, intercept=0,
    )  # fmt: skip
    data = simulated(model, 6, 12)[1]
    fits = [data.spde.fit(model=one, likelihood=Gaussian(0.3)) for one in (model, same)]
    for verb in (data.spde.smooth, data.spde.filter):
        xr.testing.assert_allclose(*(verb(fit=fit, times=[1, 2.5, 8]) for fit in fits), atol=1e-3)
    xr.testing.assert_allclose(*(data.spde.sample(fit, 2, seed=0) for fit in fits), atol=1e-3)


@pytest.mark.parametrize("scale", [None, priors.LogNormal(1.0, 2.0)])
def test_a_fit_finds_the_scale_and_is_stored_without_its_functions(scale, tmp_path):
    truth, data = simulated(Evolution(drifting, FORCING, 2.0, intercept=5.0), 20, 24)
    model = Evolution(drifting, FORCING, scale)
    fit = data.spde.fit(model=model)
    np.testing.assert_allclose([fit.scale.item(), fit.noise_sd.item()], [2.0, 0.3], rtol=0.12)
    assert list(fit.spde.summary().index.get_level_values("parameter")) == [
        "scale",
        "noise_sd",
        "intercept",
    ]
    result = data.spde.smooth(fit=fit)
    assert (result.field - truth.field).std() < 0.25
    xr.testing.assert_allclose(data.spde.smooth(model=model), result, atol=0.01)

    fit.to_netcdf(tmp_path / "fit.nc")
    fit.to_zarr(tmp_path / "fit.zarr", consolidated=False)
    for stored in (
        xr.load_dataset(tmp_path / "fit.nc"),
        xr.open_zarr(tmp_path / "fit.zarr", consolidated=False),
    ):
        assert "drifting" not in str(stored.attrs)
        xr.testing.assert_allclose(data.spde.predict(stored).compute(), result)
    with pytest.raises(ValueError, match="coarser grid"):
        data.assign_coords(x=data.x / 4).spde.smooth(fit=fit)


def test_on_the_globe_only_a_zonal_drift_is_taken():
    u10 = tutorial.era5_like("global", steps=4, resolution=10).u10
    forcing = Matern(4000.0, 1.0)
    model = Evolution(lambda k, kx: 1e-5 + k**2 + 0.01j * kx, forcing, None)
    result = u10.spde.smooth(fit=u10.spde.fit(model=model))
    assert (result.u10 - u10).std() < 0.5 * u10.std()
    with pytest.raises(ValueError, match="turn about the poles"):
        u10.spde.smooth(model=Evolution(lambda k, ky: 1e-5 + k**2 + 0.01j * ky, forcing))
