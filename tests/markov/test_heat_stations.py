"""The model with a Matérn operator, against kriging with the continuous model's covariance."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import xspde
from xspde import Gaussian, Heat, Matern
from xspde.geometry.sites import Sites
from xspde.geometry.triangulation import Triangulation
from xspde.heat import stations as heat_modes

MODEL = Heat(range=6.0, sigma=2.0, damping=0.02, intercept=0.0)


def network(count, steps, seed=0):
    x, y = np.random.default_rng(seed).uniform(0, 10, (2, count))
    return xr.Dataset(
        coords={"time": np.arange(steps) * 1.0, "x": ("station", x), "y": ("station", y)}
    )


def observed(blank, noise_sd, seed=0):
    rng = np.random.default_rng(seed)
    truth = blank.spde.simulate(MODEL, seed=seed).field.transpose("time", "station")
    noise = np.where(rng.random(truth.shape) < 0.3, np.nan, noise_sd * rng.normal(size=truth.shape))
    return truth, truth + noise


@pytest.fixture(scope="module")
def few():
    data = observed(network(12, 6), 0.2)[1]
    return data, data.spde.fit(model=MODEL, likelihood=Gaussian(0.2))


def test_mean_and_sd_are_those_of_the_continuous_model(few):
    data, fit = few
    times = np.array([0.0, 2.0, 2.5, 9.0])
    x, y = np.append(data.x, [5.0, 11.0]), np.append(data.y, [5.0, 2.0])
    at = xr.Dataset(coords={"time": times, "x": ("point", x), "y": ("point", y)})
    result = data.spde.predict(fit, at=at)

    def covariance(first, second):
        lags = [np.subtract.outer(b, a).T for a, b in zip(first, second, strict=True)]
        return MODEL.covariance(*lags)

    seen = data.notnull().values.ravel()
    known = [
        part.values.ravel()[seen] for part in xr.broadcast(data, data.x, data.y, data.time)[1:]
    ]
    wanted = [part.values.ravel() for part in xr.broadcast(result.field, at.x, at.y, at.time)[1:]]
    cross = covariance(wanted, known)
    gain = np.linalg.solve(covariance(known, known) + 0.04 * np.eye(seen.sum()), cross.T).T
    sd = np.sqrt(4 - (gain * cross).sum(axis=1))
    misses = (result.field.values.ravel() - gain @ data.values.ravel()[seen]) / sd
    assert np.sqrt(np.mean(misses**2)) < 0.1
    np.testing.assert_allclose(result.field_sd.values.ravel(), sd, rtol=0.08)


def test_with_all_its_modes_the_filter_equals_dense_algebra(few):
    data, nodes = few[0], np.linspace(-4, 14, 10)
    vertices = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    corner = np.arange(100).reshape(10, 10)[:-1, :-1].reshape(-1, 1)
    mesh = xspde.Mesh(
        vertices, np.vstack([corner + np.array(t) for t in ([0, 1, 11], [0, 11, 10])])
    )
    fit = data.spde.fit(model=MODEL, likelihood=Gaussian(0.2), mesh=mesh)

    elements, kappa2 = Triangulation("plane", mesh.vertices, mesh.triangles), 8 / 36
    operator = kappa2 * np.eye(100) + elements.stiffness.toarray() / elements.mass[:, None]
    trace = 4 * 4 * np.pi * kappa2 * np.linalg.inv(operator @ operator) / elements.mass
    reader = elements.projector(Sites("plane", data.x.values, data.y.values), 2).toarray()
    lagged = [
        reader @ expm(-0.02 * lag * operator @ operator / kappa2**2) @ trace @ reader.T
        for lag in range(6)
    ]
    covariance = np.block([[lagged[abs(i - j)] for i in range(6)] for j in range(6)])
    y = data.values.ravel()
    seen = ~np.isnan(y)
    total = covariance[np.ix_(seen, seen)] + 0.04 * np.eye(seen.sum())
    gain = np.linalg.solve(total, covariance[seen]).T
    result = data.spde.smooth(fit=fit)
    np.testing.assert_allclose(result.field.values.ravel(), gain @ y[seen], atol=1e-8)
    variance = np.diagonal(covariance - gain @ covariance[seen])
    np.testing.assert_allclose(result.field_sd.values.ravel() ** 2, variance, atol=1e-8)
    assert fit.log_evidence.item() == pytest.approx(multivariate_normal(cov=total).logpdf(y[seen]))


def test_a_record_filtered_again_in_blocks_gives_the_same(few, monkeypatch):
    data, fit = few
    times = np.arange(0, 7, 0.5)
    expected = data.spde.smooth(fit=fit, times=times)
    monkeypatch.setattr(heat_modes, "_KEPT_BYTES", 0)
    xr.testing.assert_allclose(data.spde.smooth(fit=fit, times=times), expected)


def test_draws_have_the_posterior_moments(few):
    data, fit = few
    at = {"x": [data.x.values[0], 5.0], "y": [data.y.values[0], 5.0]}
    result, draws = data.spde.predict(fit, at=at), data.spde.sample(fit, 1500, at=at, seed=0).field
    assert abs((draws.mean("draw") - result.field) / result.field_sd).max() < 0.1
    np.testing.assert_allclose(draws.std("draw"), result.field_sd, rtol=0.08)


def test_the_spatial_trace_of_simulated_stations_is_matern():
    blank = network(12, 4000).assign_coords(time=np.arange(4000) * 200.0)
    draws = blank.spde.simulate(MODEL, seed=0).field.transpose("station", "time")
    lags = [np.subtract.outer(blank[name].values, blank[name].values) for name in "xy"]
    assert np.abs(np.cov(draws) - Matern(6.0, 2.0).covariance(*lags)).max() < 0.08 * 4


def test_a_fit_recovers_simulated_parameters():
    truth, data = observed(network(40, 80), 0.3)
    fit = data.spde.fit(model=Heat())
    assert fit.status == 0
    for name, value in {"range": 6, "sigma": 2, "damping": 0.02, "noise_sd": 0.3}.items():
        assert fit.quantiles.sel(parameter=name)[0] < value < fit.quantiles.sel(parameter=name)[-1]
    result = data.spde.smooth(fit=fit)
    is_covered = (abs(result.field - truth) < 1.96 * result.field_sd).values
    assert 0.93 < is_covered[data.isnull()].mean() < 0.97
    known = data.spde.smooth(fit=data.spde.fit(model=MODEL, likelihood=Gaussian(0.3)))
    assert 0.93 < (abs(known.field - truth) < 1.96 * known.field_sd).mean() < 0.97


def test_a_stored_fit_still_smooths(few, tmp_path):
    data, fit = few
    result = data.spde.smooth(fit=fit)
    fit.to_netcdf(tmp_path / "fit.nc")
    fit.to_zarr(tmp_path / "fit.zarr", consolidated=False)
    for stored in (
        xr.load_dataset(tmp_path / "fit.nc"),
        xr.open_zarr(tmp_path / "fit.zarr", consolidated=False),
    ):
        xr.testing.assert_allclose(data.spde.smooth(fit=stored).compute(), result)


def test_order_copies_and_unknown_positions_change_nothing(few):
    data, fit = few
    expected = data.spde.smooth(fit=fit)
    messy = data.isel(time=[5, 0, 3, 3, 1, 2, 4], station=[*range(12), 4, 7]).transpose()
    messy = messy.assign_coords(x=messy.x.where(np.arange(14) != 13))
    result = messy.spde.smooth(fit=fit)
    assert result.field.dims == ("station", "time")
    assert result.field[13].isnull().all()
    tidy = result.isel(time=[1, 4, 5, 2, 6, 0], station=slice(12)).transpose("time", "station")
    xr.testing.assert_allclose(tidy, expected, atol=1e-6)


def test_what_cannot_work_is_refused(few):
    with pytest.raises(ValueError, match="infinite variance"):
        few[0].spde.smooth(model=Heat(damping=0))
    grid = xr.DataArray(np.ones((2, 60, 60)), {"time": [0, 1], "y": range(60), "x": range(60)})
    with pytest.raises(ValueError, match="use AdvectionDiffusion"):
        grid.spde.smooth(model=Heat())


def test_real_stations_are_filled_better_than_timestep_by_timestep(data_dir):
    u10 = xr.load_dataset(data_dir / "era5_guiana_hourly_newcds.nc").u10[:24]
    rng = np.random.default_rng(0)
    rows, columns = np.divmod(rng.choice(61 * 73, 80, replace=False), 73)
    truth = u10.isel(
        latitude=xr.Variable("station", rows), longitude=xr.Variable("station", columns)
    )
    data = truth.where(rng.random(truth.shape) > 0.3)
    results = data.spde.smooth(model=Heat()), data.spde.predict(data.spde.fit())
    ours, apart = (((r.u10 - truth).where(data.isnull()) ** 2).mean() ** 0.5 for r in results)
    assert ours < 0.5 * apart
