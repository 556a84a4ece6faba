"""Covariances against closed forms and SciPy's quadrature, and the refusals."""

import numpy as np
import pytest
import xarray as xr
from numpy.polynomial import Polynomial
from scipy.integrate import quad
from scipy.special import erfc, j0

from xspde import Evolution, Heat, Matern, SpaceTimeMarkov, Stein, Symbol

LAGS = np.array([0, 0.01, 0.3, -1, 2.5, 8, 300])


@pytest.mark.parametrize("smoothness", [0.5, 1.0, 2.5])
@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e6])
def test_the_matern_symbol_gives_the_matern_covariance(smoothness, unit):
    kappa2 = 8 * smoothness / (3 * unit) ** 2
    for lags in ([LAGS * unit], [LAGS * unit, LAGS[::-1] * unit / 100]):
        power = smoothness + len(lags) / 2
        own = Symbol(lambda k, alpha=power: (kappa2 + k**2) ** (alpha / 2))
        variance = own.covariance(*[0] * len(lags))
        matern = Matern(3 * unit, variance**0.5, smoothness)
        np.testing.assert_allclose(
            own.covariance(*lags), matern.covariance(*lags), atol=3e-4 * variance
        )
        k = [lag / unit**2 for lag in lags]
        np.testing.assert_allclose(own.spectral_density(*k), matern.spectral_density(*k), rtol=1e-4)


def test_an_anisotropic_matern_density_matches_its_covariance():
    matern = Matern(3.0, 2.0, anisotropy=3.0, direction=30.0)
    own, x, y = Symbol(lambda k: 1 + 0 * k, matern), LAGS[:, None], LAGS
    np.testing.assert_allclose(own.covariance(x, y), matern.covariance(x, y), atol=2e-3)
    longest = 3 * 3**0.5 * np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
    assert matern.covariance(*longest) == pytest.approx(Matern(3.0, 2.0).covariance(3.0))


def test_stein_with_equal_smoothnesses_is_matern_in_space_and_time():
    model = Stein(range=3, time_range=7200, sigma=2, time_weight=0.3)
    x, t = LAGS[:, None], np.array([0, 10, -60], "m8[m]")
    distance = np.sqrt(2 * (x / 3) ** 2 + np.array([0, 1 / 12, 0.5]) ** 2)
    np.testing.assert_allclose(
        model.covariance(x, x, t), Matern(1, 2).covariance(distance), atol=2e-3
    )


def test_stein_has_its_two_smoothnesses():
    model = Stein(range=1, time_range=1, smoothness=0.7, time_smoothness=0.4)
    lags = np.array([0, 1e-3, 2e-3])
    for covariance, smoothness in (
        (model.covariance(lags), 0.7),
        (model.covariance(0, t=lags), 0.4),
    ):
        near, far = covariance[0] - covariance[1:]
        assert np.log2(far / near) == pytest.approx(2 * smoothness, abs=0.05)


def test_the_damped_heat_equation_has_its_closed_form_by_every_route():
    x, t, kappa = np.abs(LAGS[:-1, None]), np.array([1e-12, 0.1, 2.0]), 1.5**0.5
    expected = sum(
        np.exp(sign * kappa * x) * erfc(np.sqrt(3 * t) + sign * x / np.sqrt(8 * t))
        for sign in (1, -1)
    ) / (8 * np.sqrt(6))
    for model in (
        Heat(diffusion=2, scale=1, damping=3),
        Evolution(lambda k: 3 + 2 * k**2),
        SpaceTimeMarkov(time=[1], space=[2], constant=3),
        Symbol(lambda kx, omega: 1j * omega + 3 + 2 * kx**2),
    ):
        np.testing.assert_allclose(model.covariance(x, t=t), expected, atol=5e-5)
        assert model.spectral_density(1.0, omega=2.0) == pytest.approx(1 / 29)


def test_a_second_order_markov_model_equals_quadrature():
    model = SpaceTimeMarkov(time=(0.8, 1), space=(1, 0.5), constant=2, scale=3)

    def integrand(k, x, t):
        """Each wave is a damped oscillator."""
        stiffness = 2 + k**2 + 0.5 * k**4
        turn = np.sqrt(stiffness - 0.16)
        wave = np.exp(-0.4 * t) * (np.cos(turn * t) + 0.4 / turn * np.sin(turn * t))
        return 9 * wave / (1.6 * stiffness) * np.cos(k * x) / np.pi

    for x, t in ((0, 0), (1, 0), (0.5, 1.5)):
        expected = quad(integrand, 0, 40, (x, t), limit=2000)[0]
        assert model.covariance(x, t=t) == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize("time", [(1, 1), (4, 1), (1, 0, -0.2), (-1, 1), (1, 1, 0, 0.1)])
def test_the_markov_variance_equals_a_double_integral(time):
    """Among these are a repeated root, a growing one, and barely damped waves."""
    model, powers = SpaceTimeMarkov(time=time, space=(1,), constant=4), Polynomial([0, *time])
    omega = np.linspace(0, 400, 50_001)

    def of_wave(k):
        return np.trapezoid(abs(powers(1j * omega) + 4 + k**2) ** -2, omega) / np.pi**2

    expected = quad(of_wave, 0, 200, epsrel=1e-3, points=[2, 10])[0]
    assert model.covariance(0) == pytest.approx(expected, rel=0.01)


def test_the_evolution_model_has_a_matern_trace_and_the_hankel_covariance():
    own = Evolution(lambda k: (0.25 + k**2) ** 2)
    matern = Matern(8**0.5 / 0.5, np.sqrt(1 / (8 * np.pi * 0.25)))
    heat = Heat(range=matern.range, sigma=matern.sigma, damping=0.25**2)
    lagged = quad(lambda k: j0(k) * k * np.exp(-3 * (0.25 + k**2) ** 2) / (0.25 + k**2) ** 2, 0, 9)[
        0
    ]
    for model in (own, heat):
        np.testing.assert_allclose(model.covariance(LAGS, 0), matern.covariance(LAGS, 0), atol=3e-5)
        np.testing.assert_allclose(
            model.spectral_density(LAGS, 1), matern.spectral_density(LAGS, 1)
        )
        assert model.covariance(0.6, 0.8, -3) == pytest.approx(lagged / (4 * np.pi), rel=1e-4)


def test_a_drift_moves_the_covariance_forward():
    still = Evolution(lambda k: 0.1 + k**2, Matern(2, 1))
    moving = Evolution(lambda k, kx, ky: 0.1 + k**2 + 1j * (30 * kx - 5 * ky), Matern(2, 1))
    for t in (2, -2):
        expected = still.covariance(LAGS, 1, t)
        np.testing.assert_allclose(
            moving.covariance(LAGS + 30 * t, 1 - 5 * t, t), expected, atol=1e-4
        )
    general = Symbol(lambda k, kx, omega: 1j * (omega + kx) + 1 + k**2)
    first = Evolution(lambda k, kx: 1j * kx + 1 + k**2)
    np.testing.assert_allclose(
        general.covariance(LAGS, t=1), first.covariance(LAGS, t=1), atol=2e-4
    )


def test_undamped_heat_from_a_fixed_start_has_its_growing_variance():
    model, ages = Evolution(lambda k: 2 * k**2, initial=0), np.array([0, 0.1, 50])
    np.testing.assert_allclose(
        model.covariance(0, elapsed=ages), np.sqrt(ages / (4 * np.pi)), rtol=1e-3
    )


def test_labelled_lags_give_a_labelled_result():
    x, t = xr.DataArray([0, np.nan], dims="x"), xr.DataArray([0, 1, 2], dims="t")
    result = Heat(diffusion=1, scale=2, damping=1).covariance(x, t=t)
    assert result.dims == ("x", "t")
    assert result[0, 0] == pytest.approx(1, rel=1e-4)
    assert result[1].isnull().all()


@pytest.mark.parametrize("lags", [(0.0,), (0.0, 0.0)])
@pytest.mark.parametrize(
    "model",
    [
        Heat(diffusion=1, scale=1, damping=0),
        Evolution(lambda k: k**2),
        SpaceTimeMarkov(time=(1,), space=(1,), constant=0),
        Symbol(lambda k, omega: 1j * omega + k**2),
    ],
)
def test_the_undamped_heat_equation_is_refused(model, lags):
    for method in (model.covariance, lambda *k: model.spectral_density(*k, omega=1.0)):
        with pytest.raises(ValueError, match="non-stationary"):
            method(*lags)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Heat(diffusion=1, scale=1, damping=1), "no finite variance"),
        (Symbol(lambda k, omega: 1j * omega + 1 + k**2), "no finite variance"),
        (Symbol(lambda k: (1 + k**2) ** 0.5), "no finite variance"),
        (Symbol(lambda k, omega: 1 + k**2 - omega**2), "passes through 0"),
        (SpaceTimeMarkov(time=(0, 1), space=(1,), constant=1), "passes through 0"),
        (SpaceTimeMarkov(time=(1,), space=(-3, 1), constant=1), "passes through 0"),
        (SpaceTimeMarkov(time=(1, 1), space=(1,), constant=1), "no finite variance"),
        (SpaceTimeMarkov(time=(1, 1), space=(0, 1), constant=0), "non-stationary"),
        (Symbol(lambda k: k**8), "non-stationary"),
        (Symbol(lambda k: np.exp(-(k**2))), "no finite variance"),
        (Evolution(lambda k: 1 - k**2), "waves grow"),
        (Evolution(lambda k: 1 + k**4 + 1j * k), "real operator"),
        (Symbol(lambda kx, k: 3 + kx + k**2), "real operator"),
        (Symbol(lambda kx, k: 1 + k**2, lambda kx: np.sqrt(kx)), "NaN"),
        (Matern(), "needs a number"),
    ],
)
def test_a_model_without_a_covariance_is_refused_with_the_reason(model, reason):
    with pytest.raises(ValueError, match=reason):
        model.covariance(0, 0)


def test_a_symbol_that_only_touches_zero_is_refused():
    with pytest.raises(ValueError, match="cannot be integrated"):
        Symbol(lambda k: (3 - k**2) ** 2).covariance(0)


def test_a_function_must_name_its_arguments():
    with pytest.raises(TypeError, match="named from"):
        Symbol(lambda xi: 1 + xi**2)
    with pytest.raises(TypeError, match="named from"):
        Evolution(lambda k, omega: k)
