"""Spherical harmonics on regular and Gaussian grids."""

import numpy as np
import pytest
from scipy import special
from spectral.dense import TIMES, condition, law_on

from xspde.spectral.grid import Grid
from xspde.spectral.smoother import Smoother
from xspde.spectral.sphere import Harmonics

LATITUDES = {
    "gaussian": np.degrees(np.arcsin(np.polynomial.legendre.leggauss(12)[0])),
    "poles": np.linspace(-90, 90, 13),
    "centres": np.arange(-82.5, 90, 15),
    "one pole": np.arange(-90, 90, 15.0),
}
ZONAL = {"drift_y": 0.0, "aspect": 1.0, "tilt": 0.0}


@pytest.fixture(params=LATITUDES)
def latitudes(request):
    return LATITUDES[request.param]


def test_the_transform_is_orthogonal_and_loses_nothing(latitudes):
    basis = Harmonics(latitudes, 24, 1.0)
    fields = np.random.default_rng(0).normal(size=(3, *basis.shape))
    coefficients = basis.forward(fields)
    np.testing.assert_allclose(basis.inverse(coefficients), fields, atol=1e-12)
    energy = np.sum(fields**2 * basis.weights, axis=(1, 2))
    np.testing.assert_allclose(np.abs(coefficients) ** 2 @ basis.modes.count, energy)


@pytest.mark.parametrize(("degree", "order"), [(0, 0), (3, 0), (4, 3), (5, 2)])
def test_a_harmonic_is_one_mode(latitudes, degree, order):
    basis = Harmonics(latitudes, 24, 2.0)
    colatitude, longitude = np.radians(90 - latitudes)[:, None], np.radians(np.arange(0, 360, 15))
    field = special.sph_harm_y(degree, order, colatitude, longitude).real
    power = np.abs(basis.forward(field[None])[0]) ** 2
    mode = power.argmax()
    assert power[mode] / power.sum() > 0.999
    assert basis.modes.squared[mode] == pytest.approx(degree * (degree + 1) / 4)
    assert basis.modes.kx[mode] == pytest.approx(order / 2)


def test_the_variance_is_sigma_squared_at_every_latitude(latitudes):
    grid = Grid((latitudes.size, 24), (0.26, 0.17), (False, True), latitudes, 1.0)
    law = law_on(grid, range=2.0, smoothness=2.0, pattern_sd=0, annual_sd=0, **ZONAL)
    unseen = np.zeros((1, *grid.shape), bool)
    variance = Smoother(grid.basis(), law, TIMES[:1], unseen).variance()
    np.testing.assert_allclose(variance, 1.3**2, rtol=0.01)


def test_gaps_agree_with_a_covariance_from_the_addition_theorem():
    latitudes, times = LATITUDES["gaussian"], TIMES[:4]
    grid = Grid((12, 24), (0.26, 0.17), (False, True), latitudes, 1.0)
    # Smooth enough to have next to no variance in the degrees that this grid cannot resolve.
    changes = {"range": 2.0, "smoothness": 6.0, "pattern_sd": 0, "annual_sd": 0, "noise_sd": 0.05}
    law = law_on(grid, **changes, **ZONAL)

    degree = np.arange(40.0)
    modes = grid.modes_at(np.sqrt(degree * (degree + 1)), 0 * degree)
    rate = law.symbol.rate(modes, 0).real
    weight = law.symbol.density(modes) * (2 * degree + 1) / (4 * np.pi)
    lat, lon = (
        a.ravel() for a in np.radians(np.meshgrid(latitudes, np.arange(0, 360, 15), indexing="ij"))
    )

    def block(lag):
        turned = np.subtract.outer(lon, lon) - 0.7 * lag
        cosine = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(
            turned
        )
        return np.polynomial.legendre.legval(cosine, weight * np.exp(-rate * abs(lag)))

    prior = np.block([[block(t - s) for s in times] for t in times])
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(prior + 0.05**2 * np.eye(len(prior)))
    values = (root @ rng.normal(size=len(prior))).reshape(4, 12, 24)
    values[1:3, 3:8, 20:], values[1:3, 3:8, :3] = np.nan, np.nan
    basis = grid.basis()
    smoother = Smoother(basis, law, times, ~np.isnan(values))
    mean, sd = smoother.mean(values), np.sqrt(smoother.variance())

    # The model's noise is independent between harmonics, which is nearly white on the grid.
    impulses = np.eye(grid.size).reshape(-1, 12, 24) / basis.weights
    noise = basis.inverse(basis.forward(impulses) * basis.modes.noise).reshape(grid.size, -1)
    known = ~np.isnan(values.ravel())
    data = (prior + 0.05**2 * np.kron(np.eye(4), noise))[np.ix_(known, known)]
    weights = np.linalg.solve(data, prior[known])
    variance = prior.diagonal() - np.sum(weights * prior[known], axis=0)
    assert np.abs((mean.ravel() - values.ravel()[known] @ weights) / sd.ravel()).max() < 0.01
    np.testing.assert_allclose(sd.ravel(), np.sqrt(variance), rtol=0.01)

    white = condition(prior, 0.05, values)[1]
    np.testing.assert_allclose((sd / np.sqrt(white))[np.isnan(values)], 1, atol=0.1)
