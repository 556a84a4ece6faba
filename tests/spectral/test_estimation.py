"""Parameters come back from simulated data, with no starting value."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import special
from spectral.records import drifting, moving_gaps, noise, on_earth, on_plane, rms, within_interval

import xspde
from xspde import AdvectionDiffusion, Gaussian, priors

TRUTH = {"range": 10, "sigma": 1, "damping": 0.1, "diffusion": 0.3, "aspect": 1, "tilt": 0}


def assert_covered(fit, truth):
    """At most one of several 95% intervals misses, and that one not by much."""
    distances = within_interval(fit, truth)
    ordered = np.sort(np.abs(list(distances.values())))
    assert fit["status"].item() == 0
    assert ordered[-2] < 1 and ordered[-1] < 1.6, distances


@pytest.fixture(scope="module")
def pieper():
    """Experiment 3.4 of Pieper (2021): the field at every fifth step, and 50 noisy steps."""
    rng, n, step = np.random.default_rng(0), 70, 0.1
    axis = 2 * np.pi * np.arange(n) / n
    ky, kx = np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * 2, indexing="ij")
    rate = 0.005 + 0.12 * (kx**2 + ky**2) + 0.1 * kx * ky + 1j * (0.12 * kx + 0.1 * ky)
    forcing = (0.3**-2 + kx**2 + ky**2) ** -2
    forcing *= 0.9**2 / forcing.mean()
    kick = np.sqrt(forcing * -np.expm1(-2 * rate.real * step) / (2 * rate.real))
    fields = [2 * np.exp(-2 * np.add.outer(*[(axis - np.pi / 2) ** 2] * 2))]
    for _ in range(100):
        white = np.fft.fft2(rng.normal(size=(n, n)))
        fields.append(
            np.fft.ifft2(np.exp(-rate * step) * np.fft.fft2(fields[-1]) + kick * white).real
        )
    truth = xr.DataArray(fields, {"time": step * np.arange(101), "y": axis, "x": axis})
    data = truth[::2] + noise((51, n, n), 0.05)
    return truth, xr.Dataset({"u": data, "start": truth.isel(time=0, drop=True)})


def test_piepers_experiment_on_the_torus(pieper):
    truth, ds = pieper
    fit = ds.spde.fit(model=AdvectionDiffusion(periodic=True, initial="start", pattern_sd=0))
    expected = {"drift_x": 0.12, "drift_y": 0.1, "diffusion": 0.12, "aspect": 1}
    assert_covered(fit, expected | {"tilt": 0.05 / 0.12, "range": 0.3 * 8**0.5, "noise_sd": 0.05})

    smoothed = ds.spde.smooth(fit=fit, times=truth.time)
    filtered = ds.spde.filter(fit=fit, times=truth.time)
    errors = [rms((result["u"] - truth)[2::2]) for result in (smoothed, filtered)]
    assert errors[0] < errors[1] < 0.05
    assert rms(smoothed["u"] - truth) < 0.9 * rms(filtered["u"] - truth)
    np.testing.assert_allclose(smoothed["u"][0], truth[0], atol=1e-4)
    for result in (smoothed, filtered):
        assert rms(((result["u"] - truth) / result["u_sd"])[1:]) == pytest.approx(1, abs=0.05)


def test_piepers_experiment_on_the_sphere():
    """Section 5.2.2: the heat equation to degree 100, seen without noise every 0.5 to time 10."""
    rng, top, radius = np.random.default_rng(0), 100, 6371.0
    nodes = np.polynomial.legendre.leggauss(top + 1)[0]
    legendre = special.sph_legendre_p_all(top, top, np.arccos(nodes))[0][:, : top + 1]
    degree = np.arange(top + 1.0)[:, None]
    eigenvalue = np.maximum(degree * (degree + 1), 1e-9)

    def spectrum(variance, scale):
        shape = (scale**-2 + eigenvalue) ** -2 * (degree > 0)
        return variance * 4 * np.pi * shape / np.sum((2 * degree + 1) * shape)

    def draw(variance):
        values = rng.normal(size=(top + 1, top + 1, 2)) @ [1, 1j] * np.sqrt(variance / 2)
        values[:, 0] = 2**0.5 * values[:, 0].real
        return values

    rate, state, fields = 0.005 * eigenvalue, draw(spectrum(8, 0.5)), []
    for _ in range(41):
        fields.append(np.fft.irfft(np.einsum("lm,lmj->jm", state, legendre), 202, norm="forward"))
        kick = spectrum(3.5, 0.4) * -np.expm1(-2 * rate * 0.25) / (2 * rate)
        state = np.exp(-rate * 0.25) * state + draw(kick)
    coords = {
        "time": 0.25 * np.arange(41),
        "lat": np.degrees(np.arcsin(nodes)),
        "lon": np.arange(202) * 360 / 202,
    }
    truth = xr.DataArray(fields, coords)
    ds = xr.Dataset({"u": truth[::2], "start": truth.isel(time=0, drop=True)})
    model = AdvectionDiffusion(
        damping=0, pattern_sd=0, intercept=0, initial="start", max_wavenumber=100.5 / radius
    )
    fit = ds.spde.fit(model=model, likelihood=Gaussian(0))
    sigma = np.sqrt(np.sum((2 * degree + 1) * spectrum(3.5, 0.4) / (2 * rate)) / (4 * np.pi))
    expected = {"diffusion": 0.005 * radius**2, "range": 0.4 * 8**0.5 * radius, "sigma": sigma}
    assert_covered(fit, expected | {"drift_x": 0})
    smoothed, filtered = (
        verb(fit=fit, times=truth.time[1::2])["u"] - truth
        for verb in (ds.spde.smooth, ds.spde.filter)
    )
    assert rms(smoothed) < 0.8 * rms(filtered)


@pytest.mark.parametrize(
    ("speed", "bearing"), [(0.5, 20), (0.5, 250), (1, 100), (2, 225), (3, 300), (3, 180)]
)
def test_drift_on_a_crop_of_a_larger_field(speed, bearing):
    cells = speed * np.array([np.cos(np.radians(bearing)), np.sin(np.radians(bearing))])
    values = drifting(48, (144, 144), cells, seed=bearing)[:, :48, :60]
    ds = on_earth(values + noise(values.shape, 0.1), south=-6.0)
    if bearing > 200:
        ds = ds.isel(lat=slice(None, None, -1))
    fit = ds.spde.fit(model=AdvectionDiffusion()).squeeze()
    truth = cells * 0.25 * 111_195 / 3600
    error = np.hypot(fit["drift_x"] - truth[0], fit["drift_y"] - truth[1])
    assert error < 0.1 * np.hypot(*truth)
    assert fit["drift_x"].attrs == {"long_name": "eastward drift", "units": "m s-1"}


def test_distances_shrink_with_latitude():
    values = drifting(24, (96, 96), (2, 1), diffusion=0.1)[:, :32, :40]
    fit = on_earth(values, south=56.125).spde.fit(model=AdvectionDiffusion()).squeeze()
    speed = 0.25 * 111_195 / 3600
    assert fit["drift_x"].item() == pytest.approx(2 * speed * np.cos(np.radians(60)), rel=0.05)
    assert fit["drift_y"].item() == pytest.approx(speed, rel=0.05)


def test_rotation_and_noise_on_a_regular_global_grid():
    coords = {
        "time": xr.date_range("2001", periods=12, freq="6h"),
        "lat": np.linspace(90, -90, 37),
        "lon": np.arange(-180, 180, 5.0),
    }
    values = {"range": 4000, "sigma": 2, "drift_x": -30, "damping": 4e-6, "diffusion": 1e6}
    truth = xr.Dataset(coords=coords).spde.simulate(AdvectionDiffusion(**values), seed=0)["field"]
    # 30 m/s westward is 5.8 degrees, about one column, in a step.
    shifts = [rms(truth[1:].values - np.roll(truth[:-1].values, n, 2)) for n in range(-2, 3)]
    assert np.argmin(shifts) == 1
    data = truth + noise(truth.shape, 0.5)
    fit = data.spde.fit(model=AdvectionDiffusion())
    assert_covered(fit, values | {"noise_sd": 0.5})
    smoothed = data.spde.smooth(fit=fit)
    scores = (smoothed["field"] - truth) / smoothed["field_sd"]
    assert rms(scores.sel(lat=slice(60, -60))) == pytest.approx(1, abs=0.1)
    # The noise is taken as white between harmonics, so the sds are a little wide near the poles.
    assert 0.75 < rms(scores.where(abs(scores.lat) > 60)) < 1.05


@pytest.mark.parametrize("mask", ["clouds", "land"])
def test_missing_cells_leave_the_fit_unbiased(mask):
    values = drifting(20, (32, 32), (1, 0.5)) + noise((20, 32, 32), 0.2)
    gaps = moving_gaps(values.shape) if mask == "clouds" else moving_gaps(values.shape, 0.5)[0]
    fit = on_plane(np.where(gaps, np.nan, values)).spde.fit(model=AdvectionDiffusion(periodic=True))
    assert_covered(fit, TRUTH | {"drift_x": 1, "drift_y": 0.5, "noise_sd": 0.2})


@pytest.mark.parametrize("order", [1, 2])
def test_the_order_is_chosen_from_the_data(order):
    grid = on_plane(np.zeros((30, 24, 24)))
    model = AdvectionDiffusion(range=10, sigma=1, damping=0.05 * order, diffusion=0.2, order=order)
    ds = grid.spde.simulate(model, seed=order) + noise((30, 24, 24), 0.05)
    assert ds.spde.fit(model=AdvectionDiffusion(order=None))["order"].item() == order


def test_covariates_and_a_daily_cycle():
    values = drifting(48, (16, 20), damping=0.3)
    ds = on_earth(values)
    ds["height"] = (("lat", "lon"), 300 * noise((16, 20), 1, 2), {"units": "m"})
    ds["sun"] = (("time", "lat", "lon"), noise(values.shape, 1, 3))
    cycle = 3 * np.cos(2 * np.pi * ds.time.dt.hour / 24 + ds.lon / 3)
    truth = ds["u"] + 280 - 0.0065 * ds["height"] + 0.4 * ds["sun"] + cycle
    ds["u"] = (truth + noise(values.shape, 0.1)).where(ds.time < ds.time[36]).drop_attrs(deep=False)
    model = AdvectionDiffusion(daily_sd=None, drift_x=0, drift_y=0, tilt=0)
    fit = ds.spde.fit(model=model, covariates=["height", "sun"])
    assert_covered(
        fit, {"beta_height": -0.0065, "beta_sun": 0.4, "noise_sd": 0.1, "intercept": 280}
    )
    # Half a day ahead the weather is forgotten, and the forecast is the mean with its cycle.
    forecast = ds.spde.smooth(fit=fit)["u"]
    assert rms((forecast - truth)[40:]) < rms((forecast - cycle - truth)[40:]) / 1.5
    with pytest.raises(ValueError, match="'sun' is unknown beyond"):
        ds.spde.smooth(fit=fit, times="2020-02-01")


def test_a_drift_that_turns_with_time():
    def drift(time):
        return 2 * np.cos(time / 3)

    def moved(fields, times):
        shift = np.exp(-2j * np.pi * np.outer(6 * np.sin(times / 3), np.fft.fftfreq(21)))
        return np.fft.ifft(np.fft.fft(fields) * shift[:, None]).real

    values = drifting(20, (21, 21), damping=0.05, diffusion=0.05) + noise((20, 21, 21), 0.05)
    still, ds = (
        on_plane(v)[{"time": slice(0, 20, 2)}] for v in (values, moved(values, np.arange(20)))
    )
    fixed = {"drift_y": 0, "aspect": 1, "tilt": 0, "pattern_sd": 0, "periodic": True}
    fit = ds.spde.fit(model=AdvectionDiffusion(drift_x=drift, **fixed))
    assert_covered(fit, {"damping": 0.05, "diffusion": 0.05, "range": 10, "sigma": 1})

    between = np.arange(1.0, 18, 2)
    expected = still.spde.smooth(model=AdvectionDiffusion(drift_x=0, **fixed), times=between)
    result = ds.spde.smooth(fit=fit, times=between)
    np.testing.assert_allclose(result["u"], moved(expected["u"].values, between), atol=0.01)
    np.testing.assert_allclose(result["u_sd"], expected["u_sd"], rtol=0.01)
    with pytest.raises(ValueError, match="only over the times"):
        ds.spde.smooth(fit=fit, times=[30.0])
    with pytest.raises(ValueError, match="function for damping= gives -"):
        ds.spde.fit(model=AdvectionDiffusion(damping=drift))


@pytest.fixture(scope="module")
def small():
    return on_plane(drifting(12, (16, 16), (1, 0)) + noise((12, 16, 16), 0.2))


def test_mcmc_agrees_with_the_normal_approximation_and_arviz_reads_it(small):
    fixed = {"pattern_sd": 0, "aspect": 1, "tilt": 0, "intercept": 0, "damping": 0.1}
    model = AdvectionDiffusion(periodic=True, drift_y=0, **fixed)
    sampled, normal = (small.spde.fit(model=model, method=m).squeeze() for m in ("mcmc", "bayes"))
    free = ["range", "drift_x", "diffusion", "noise_sd"]
    ours, theirs = (fit["posterior"].sel(parameter=free) for fit in (sampled, normal))
    sd = theirs.sel(statistic="sd")
    assert (abs(ours - theirs).sel(statistic="median") < 0.4 * sd).all()
    np.testing.assert_allclose(ours.sel(statistic="sd"), sd, rtol=0.2)
    assert sampled["status"] == 0 and sampled["r_hat"].max() < 1.02

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        arviz = pytest.importorskip("arviz")
    draws = sampled["draws"].to_dataset("parameter")[free]
    for name, function in (("r_hat", arviz.rhat), ("ess", arviz.ess)):
        expected = [function(draws)[key].item() for key in free]
        np.testing.assert_allclose(sampled[name].sel(parameter=free), expected, rtol=0.05)


def test_priors_act_on_the_posterior_and_not_on_maximum_likelihood(small):
    model = AdvectionDiffusion(
        periodic=True, range=priors.LogNormal(4, 0.01), drift_y=priors.Uniform(0.5, 0.6)
    )
    bayes = small.spde.fit(model=model).squeeze()
    assert bayes["range"] == pytest.approx(4, rel=0.1) and 0.5 < bayes["drift_y"] < 0.6
    free = small.spde.fit(model=AdvectionDiffusion(periodic=True, range=model.range), method="ml")
    assert free["range"].item() > 7
    wrong = small.spde.fit(model=AdvectionDiffusion(periodic=True, drift_x=-1), method="ml")
    assert free["log_evidence"].item() > wrong["log_evidence"].item() + 20


def test_pooling_members_narrows_the_intervals():
    members = [on_plane(drifting(10, (16, 16), (1, 0), seed=seed)) for seed in range(4)]
    ds, model = xr.concat(members, "member"), xspde.AdvectionDiffusion(periodic=True, pattern_sd=0)
    apart, pooled = (ds.spde.fit(model=model, pool=pool) for pool in (None, "member"))
    sds = [fit["posterior"].sel(parameter="drift_x", statistic="sd") for fit in (apart, pooled)]
    assert "member" not in pooled.dims
    assert sds[1].item() == pytest.approx(sds[0].mean().item() / 2, rel=0.2)
    assert ds.spde.smooth(fit=pooled)["u"].sizes == ds["u"].sizes
