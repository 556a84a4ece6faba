"""Burgers' equation against closed forms, and its smoother against dense algebra."""

from dataclasses import replace

import exact
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr

import xspde
from xspde.dynamics.burgers import BurgersEquation, Ring, modes
from xspde.families.dynamics import base


def line(size, times):
    return xr.Dataset(coords={"time": times, "x": 2 * np.pi * np.arange(size) / size})


def cole_hopf(x, time, diffusion):
    """From sin(x), by the heat kernel on the whole line."""
    shift = np.linspace(-8, 8, 4001)[:, None]
    logs = (np.cos(x - shift) - shift**2 / (2 * time)) / (2 * diffusion)
    weights = np.exp(logs - logs.max(axis=0))
    return (shift / time * weights).sum(axis=0) / weights.sum(axis=0)


@pytest.mark.parametrize(("size", "diffusion"), [(32, 0.4), (127, 0.08), (512, 0.02)])
def test_unforced_it_is_the_cole_hopf_solution(size, diffusion):
    ds = line(size, [0, 0.5, 1.5, 3.0])
    run = ds.assign(start=np.sin(ds.x)).spde.simulate(xspde.Burgers(diffusion, initial="start"))
    expected = [cole_hopf(ds.x.values, time, diffusion) for time in ds.time.values[1:]]
    print(f"\nerror {abs(run['field'][1:] - expected).max().item():.1e}")
    np.testing.assert_allclose(run["field"][1:], expected, atol=1e-4, rtol=0)


def test_a_circle_of_latitude_is_in_metres_and_seconds_and_in_any_order():
    radius, speed = 6371e3 * np.cos(np.radians(60)), 20
    times = pd.Timestamp("2020") + pd.to_timedelta([1.5 * radius / speed, 0], "s")
    lon = np.linspace(180, -180, 97)
    ds = xr.Dataset(coords={"time": times, "lat": 60.0, "lon": lon})
    ds["start"] = speed * np.sin(np.radians(ds.lon))
    run = ds.spde.simulate(xspde.Burgers(0.15 * speed * radius, initial="start"))["field"]
    np.testing.assert_allclose(run[0] / speed, cole_hopf(np.radians(lon), 1.5, 0.15), atol=1e-4)
    with pytest.raises(ValueError, match="m/s"):
        run.assign_attrs(units="knots").spde.fit(model=xspde.Burgers())
    meridian = xr.DataArray(run.values, {"time": times, "lat": lon / 3}, name="u")
    for part in (run[:, :40], meridian):
        with pytest.raises(ValueError, match="whole circle"):
            part.spde.fit(model=xspde.Burgers())
    with pytest.raises(ValueError, match="at a pole"):
        run.assign_coords(lat=90).spde.fit(model=xspde.Burgers())


@pytest.mark.parametrize(("units", "metres"), [("km", 1000), ("m", 1)])
def test_with_dated_times_a_plain_line_is_in_metres_and_seconds(units, metres):
    ds = line(32, pd.to_datetime([0, 1500], unit="s"))
    ds["start"] = np.sin(ds.x).assign_attrs(units="m s-1")
    ds = ds.assign_coords(x=(ds.x * 1000 / metres).assign_attrs(units=units))
    model = xspde.Burgers(400, initial="start")
    expected = cole_hopf(2 * np.pi * np.arange(32) / 32, 1.5, 0.4)
    np.testing.assert_allclose(ds.spde.simulate(model)["field"][1], expected, atol=1e-4)
    with pytest.raises(ValueError, match="no unit of length"):
        ds.assign_coords(x=ds.x.values).spde.simulate(model)


def test_a_long_line_needs_no_matrix():
    run = line(300_000, [0, 1e-6]).spde.simulate(xspde.Burgers(1, xspde.Matern(1e-2, 2), 0), seed=0)
    assert run["field"][1].std() == pytest.approx(2e-3, rel=0.15)


@pytest.mark.parametrize(
    "model",
    [
        xspde.Burgers(0.3, xspde.Matern(3, 0.3), 0),
        xspde.ThirdGradeFluid(0.3, noise=0.3, initial=xspde.Matern(3, 0.2, 2)),
    ],
)
def test_each_date_and_member_has_its_own_run(model):
    def run(ds):
        return next(iter(ds.spde.simulate(model, seed=0).values())).drop_vars("time")

    ds = line(16, pd.date_range("2020", periods=3, freq="s")).assign_coords(number=[3, 7])
    ds = ds if isinstance(model, xspde.Burgers) else ds.assign_coords(y=ds.x.values)
    whole, later = run(ds), run(ds.assign_coords(time=ds.time + pd.Timedelta("1D")))
    assert exact.rms(whole - later) > 0.5 * exact.rms(whole)
    xr.testing.assert_allclose(
        run(ds.isel(number=[1], time=[0, 1])), whole.isel(number=[1], time=[0, 1])
    )


def test_weakly_forced_it_has_the_linear_spectrum():
    forcing, k = xspde.Matern(2, 1e-3, 1.5), np.arange(1, 17)
    run = line(32, 2.0 * np.arange(2000)).spde.simulate(xspde.Burgers(0.5, forcing), seed=0)
    power = (abs(np.fft.rfft(run["field"].values) / 32) ** 2).mean(axis=0)[1:]
    linear = xspde.Evolution(lambda k: 0.001 + 0.5 * k**2, forcing).spectral_density(k)
    np.testing.assert_allclose(power * 2 * np.pi, linear, rtol=0.1)


class Increment:
    """Stands for a generator, and gives a fixed draw."""

    def __init__(self, draw):
        self.standard_normal = lambda size: draw


def test_the_strong_order_is_one():
    equation = BurgersEquation(Ring(32, 2 * np.pi / 32), 0.1, xspde.Matern(3, 0.5, 2.5))
    counts, errors = np.array([8, 16, 32]), []
    for path in np.random.default_rng(0).standard_normal((8, 256, 32)):
        ends = []
        for count in (*counts, 256):
            z = modes(np.sin(2 * np.pi * np.arange(32) / 32))[None]
            for parts in np.split(path, count):
                z = equation.step(z, 0.0, 0.5 / count, equation.tendency(z, 0.0)[0])
                z = equation.shaken(z, 0.5 / count, Increment(parts.sum(0) / len(parts) ** 0.5))
            ends.append(z)
        errors.append([np.linalg.norm(z - ends[-1]) for z in ends[:-1]])
    order = -np.polyfit(np.log(counts), np.log(np.linalg.norm(errors, axis=0)), 1)[0]
    print(f"\nstrong order {order:.2f}")
    assert 0.85 < order < 1.2


def test_a_run_is_lazy_and_the_same_however_it_is_cut(monkeypatch, no_compute):
    model = xspde.Burgers(0.3, xspde.Matern(3, 0.3), xspde.Matern(3, 0.5, 2, 4.0))
    blank = line(32, np.arange(9) / 4).assign(u=(("m", "time", "x"), np.zeros((2, 9, 32))))
    whole = blank.spde.simulate(model, seed=1)["u"]
    monkeypatch.setattr(base, "_RUN_VALUES", 64)
    with no_compute():
        lazy = blank.chunk().spde.simulate(model, seed=1)["u"]
    assert lazy.chunksizes["time"] == (2, 2, 2, 2, 1)
    xr.testing.assert_allclose(lazy.compute(), whole)
    assert exact.rms(whole[0] - whole[1]) > 0.1 and abs(whole.mean() - 4) < 1


def test_what_cannot_be_run_is_refused():
    ds = line(32, [0.0, 2.0]).pipe(lambda ds: ds.assign(start=np.sin(ds.x)))
    for data, model, words in (
        (ds, xspde.Burgers(0.005, initial="start"), "cannot resolve"),
        (ds * 1e9, xspde.Burgers(1, initial="start"), "units"),
        (ds.where(ds.x > 0), xspde.Burgers(1, initial="start"), "missing values"),
        (ds.drop_isel(x=5), xspde.Burgers(1, initial="start"), "evenly spaced"),
        (ds, xspde.Burgers(1, xspde.Matern(sigma=1)), "forcing_range"),
    ):
        with pytest.raises(ValueError, match=words):
            data.spde.simulate(model)
    with pytest.raises(ValueError, match="only a range"):
        xspde.Burgers(forcing=xspde.Matern(smoothness=None))


def test_at_small_amplitude_the_verbs_are_those_of_the_dense_linear_model():
    size, times, small = 8, np.array([0, 0.3, 0.5, 1.2]), 1e-5
    forcing, start = xspde.Matern(3, small), xspde.Matern(4, 2 * small, 1.5, 0)
    model, noise = xspde.Burgers(0.4, forcing, start), xspde.Gaussian(0.3 * small)
    truth = line(size, times).spde.simulate(model, seed=0)["field"]
    data = truth.where(np.random.default_rng(0).random(truth.shape) < 0.5).where(truth.time != 0.5)
    fit = data.spde.fit(model=model, likelihood=noise)

    t, x = (part.ravel() for part in np.meshgrid(times, truth.x, indexing="ij"))
    linear = (
        xspde.Evolution(lambda k: 1 + 0 * k, forcing),
        xspde.Evolution(lambda k: 1 + 0 * k, start),
    )
    prior, early = 0, np.minimum.outer(t, t)
    for k in range(-3, 5):
        forced, first = (2 * one.spectral_density(k) / (2 * np.pi) for one in linear)
        rate = 0.4 * k**2 + 1e-9
        built = first * np.exp(-2 * rate * early) - forced * np.expm1(-2 * rate * early) / (
            2 * rate
        )
        prior += built * np.exp(-rate * abs(t - t[:, None])) * np.cos(k * (x - x[:, None]))

    def dense(seen):
        among = prior[np.ix_(seen, seen)] + noise.noise_sd**2 * np.eye(seen.sum())
        gain, y = np.linalg.solve(among, prior[seen]), data.values.ravel()[seen]
        height = scipy.stats.multivariate_normal(cov=among).logpdf(y)
        return y @ gain, prior - prior[:, seen] @ gain, height

    seen = data.notnull().values.ravel()
    mean, covariance, height = dense(seen)
    assert fit["log_evidence"] == pytest.approx(height, abs=1e-3)
    smooth = data.drop_isel(time=2).spde.smooth(fit=fit, times=times)
    np.testing.assert_allclose(smooth["field"].values.ravel(), mean, atol=1e-3 * small)
    np.testing.assert_allclose(smooth["field_sd"].values.ravel() ** 2, covariance.diagonal(), 1e-3)
    causal = dense(seen & (t <= 0.3))[0][t == 0.3]
    np.testing.assert_allclose(data.spde.filter(fit=fit)["field"][1], causal, atol=1e-3 * small)
    draws = data.spde.sample(fit, 4000, seed=0)["field"].values.reshape(4000, -1)
    sds = np.sqrt(covariance.diagonal())
    assert abs((draws.mean(axis=0) - mean) / sds).max() < 0.07
    assert abs((np.cov(draws.T) - covariance) / np.outer(sds, sds)).max() < 0.1


def test_fronts_are_fitted_and_smoothed_from_a_fifth_of_the_points():
    ds, rng = line(64, np.arange(20) / 8), np.random.default_rng(0)
    model = xspde.Burgers(0.08, xspde.Matern(2, 0.1, 2), "start")
    truth = ds.assign(start=np.sin(ds.x) + 0.5).spde.simulate(model, seed=0)["field"]
    data = (truth + rng.normal(0, 0.05, truth.shape)).where(rng.random(truth.shape) < 0.2)
    fit = data.spde.fit(model=replace(model, diffusion=None, initial=None))
    assert fit["status"] == 0 and fit["diffusion"] == pytest.approx(0.08, rel=0.2)
    assert fit["noise_sd"] == pytest.approx(0.05, rel=0.2)
    ours = data.spde.smooth(fit=fit)
    assert exact.rms(ours["field"] - truth) < 0.04
    assert 0.88 < (abs(ours["field"] - truth) < 1.96 * ours["field_sd"]).mean() < 0.99
    with pytest.warns(xspde.XspdeWarning, match="unresolved"):
        sharp = replace(model, diffusion=0.002, initial=None)
        data.spde.fit(model=sharp, likelihood=xspde.Gaussian(0.05))
