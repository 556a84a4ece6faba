"""The recursions against dense Gaussian algebra and against spate."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import integrate, special, stats
from spectral.dense import STILL, TIMES, VALUES, condition, covariance, law_on

from xspde.spectral import smoother as smoother_module
from xspde.spectral.bases import Waves
from xspde.spectral.grid import Grid
from xspde.spectral.likelihood import in_blocks, log_likelihood
from xspde.spectral.smoother import Smoother
from xspde.spectral.state_space import StateSpaceModel

SPACING = (1.0, 0.7)
GRIDS = [
    ((4, 6), (True, True), {}),
    ((5, 3), (True, True), {}),
    ((5, 4), (False, False), STILL),
    ((3, 6), (False, True), {"drift_y": 0.0, "tilt": 0.0}),
    ((4, 3), (True, False), {"drift_x": 0.0, "tilt": 0.0}),
]


def noisy(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(TIMES.size, *shape))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("shape", "periodic", "changes"), GRIDS)
def test_complete_steps_equal_dense_algebra(shape, periodic, changes, order):
    grid = Grid(shape, SPACING, periodic)
    basis, law = grid.basis(), law_on(grid, order=order, **changes)
    prior, values = covariance(basis, law, TIMES), noisy(shape)
    seen = np.array([False, True, True, False, True, True, False])

    process = law.process(basis.modes, TIMES, seen)
    by_mode = log_likelihood(in_blocks(basis.forward(values)), process, basis.dtype)
    kept = np.repeat(seen, grid.size)
    data = prior[np.ix_(kept, kept)] + law.noise_sd**2 * np.eye(kept.sum())
    expected = stats.multivariate_normal(cov=data).logpdf(values[seen].ravel())
    assert basis.modes.count @ by_mode == pytest.approx(expected, abs=1e-8)

    values[~seen] = np.nan
    for causal in (False, True):
        smoother = Smoother(basis, law, TIMES, ~np.isnan(values), causal=causal)
        mean, variance = condition(prior, law.noise_sd, values, causal)
        np.testing.assert_allclose(smoother.mean(values), mean, rtol=0, atol=1e-10)
        np.testing.assert_allclose(smoother.variance(), variance, rtol=0, atol=1e-10)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize(
    ("shape", "periodic", "changes"),
    [
        ((6, 7), (True, True), {"order": 2}),
        ((7, 6), (False, False), STILL | {"noise_sd": 0.002}),
        ((4, 5), (False, False), {}),
    ],
)
def test_missing_cells_equal_dense_algebra(shape, periodic, changes, causal):
    grid = Grid(shape, SPACING, periodic)
    law = law_on(grid, **changes)
    basis = grid.padded_basis(law.symbol, TIMES[:2])
    values = noisy(shape)
    values[np.random.default_rng(1).random(values.shape) < 0.25] = np.nan
    values[:, :2, :2], values[3] = np.nan, np.nan
    padded = np.full((TIMES.size, *basis.shape), np.nan)
    padded[:, : shape[0], : shape[1]] = values

    smoother = Smoother(basis, law, TIMES, ~np.isnan(values), causal=causal)
    dense = condition(covariance(basis, law, TIMES), law.noise_sd, padded, causal)
    mean, variance = map(smoother.crop, dense)
    assert np.max(np.abs(smoother.mean(values) - mean) / np.sqrt(variance)) < 1e-4
    np.testing.assert_allclose(smoother.variance(), variance, rtol=1e-6)


@pytest.mark.parametrize("causal", [False, True])
def test_simulated_variance_of_gaps_is_near_the_exact_one(monkeypatch, causal):
    grid = Grid((12, 13), SPACING)
    law = law_on(grid, order=2, noise_sd=0.1, **STILL)
    y, x = np.indices(grid.shape)
    observed = np.array([np.hypot(y - 5, x - 2 * t) > 4 for t in range(TIMES.size)])
    exact = Smoother(grid.basis(), law, TIMES, observed, causal=causal).variance()
    monkeypatch.setattr(smoother_module, "_EXACT_VARIANCE_CELLS", 0)
    simulated = Smoother(grid.basis(), law, TIMES, observed, causal=causal).variance()
    error = np.sqrt(simulated / exact)[~observed] - 1
    assert np.sqrt(np.mean(error**2)) < 0.06


def test_draws_have_the_posterior_covariance_across_time():
    grid = Grid((3, 4), SPACING, (True, True))
    basis, law = grid.basis(), law_on(grid, order=2)
    values = noisy(grid.shape)
    values[[2, 3, 6]] = np.nan
    smoother = Smoother(basis, law, TIMES, ~np.isnan(values))
    steps = np.arange(TIMES.size)
    draws = np.array([smoother.draw(values, [n], steps).ravel() for n in range(1200)])

    prior, known = covariance(basis, law, TIMES), ~np.isnan(values.ravel())
    data = prior[np.ix_(known, known)] + law.noise_sd**2 * np.eye(known.sum())
    expected = prior - prior[:, known] @ np.linalg.solve(data, prior[known])
    sd = np.sqrt(expected.diagonal())
    assert np.abs((draws.mean(0) - smoother.mean(values).ravel()) / sd).max() < 0.12
    assert np.abs((np.cov(draws.T) - expected) / np.outer(sd, sd)).max() < 0.15


@pytest.mark.parametrize("order", [1, 2])
def test_varying_coefficients_follow_the_moment_equations(order):
    grid = Grid((3, 3), SPACING, (True, True))
    knots = np.array([0.0, 1.0])
    schedules = {"damping": (knots, np.array([0.1, 0.5])), "drift_x": (knots, np.array([-1, 2.0]))}
    law, modes = law_on(grid, schedules, order=order), grid.basis().modes.take(np.array([3]))
    process = law.process(modes, knots, np.ones(2, bool))
    forcing = law.symbol.forcing(modes)[0] / modes.cell_area

    def slopes(time, state):
        rate = law.symbol.rate(modes, time)[0]
        drift = np.array([[-rate, rate.real * (order - 1)], [0, -rate]])
        kick = np.diag([forcing, 0] if order == 1 else [0, 2 * forcing])
        flow, spread = state.reshape(2, 2, 2)
        return np.ravel([drift @ flow, drift @ spread + spread @ drift.conj().T + kick])

    start = np.ravel([np.eye(2), np.zeros((2, 2))]).astype(complex)
    flow, spread = integrate.solve_ivp(slopes, knots, start, rtol=1e-9).y[:, -1].reshape(2, 2, 2)
    row, turn = process.table[1, :, 0], process.turn[1, 0]
    np.testing.assert_allclose(turn * row[:2], flow[0], atol=1e-6)
    np.testing.assert_allclose(row[2:], spread.real[[0, 0, 1], [0, 1, 1]], rtol=3e-3)


def test_sigma_is_the_marginal_sd_and_range_that_of_a_matern():
    grid = Grid((400, 400), (0.15, 0.15), (True, True))
    basis = grid.basis()
    law = law_on(grid, smoothness=2.0)
    variance = basis.lag_covariance(law.symbol.density(basis.modes) / basis.modes.cell_area)
    assert variance[0, 0, 0] == pytest.approx(VALUES["sigma"] ** 2, rel=1e-4)

    law = law_on(grid, smoothness=2.0, diffusion=0.0, sigma=1.0)
    along = basis.lag_covariance(law.symbol.density(basis.modes) / basis.modes.cell_area)[
        0, 0, 1:60
    ]
    scaled = np.sqrt(8 * 2.0) / VALUES["range"] * 0.15 * np.arange(1, 60)
    np.testing.assert_allclose(along, scaled**2 / 2 * special.kv(2, scaled), atol=1e-4)


@dataclass
class SpateSymbol:
    par: dict
    nu: float
    order = 1
    steady = True

    def rate(self, modes, time):
        p, kx, ky = self.par, modes.kx, modes.ky
        cos, sin = np.cos(p["alpha"]), np.sin(p["alpha"])
        spread = (kx * cos + ky * sin) ** 2 + (ky * cos - kx * sin) ** 2 / p["gamma"] ** 2
        return p["zeta"] + p["rho1"] ** 2 * spread + 1j * (p["muX"] * kx + p["muY"] * ky)

    def forcing(self, modes):
        shape = (self.par["rho0"] ** -2 + modes.squared) ** -(self.nu + 1)
        shape *= np.where(modes.travelling, 1, 0.5)
        return (
            self.par["sigma2"] * shape * modes.count.sum() / (modes.count @ shape) * modes.cell_area
        )


def test_likelihood_and_filter_reproduce_spate(reference_dir):
    reference = json.loads((reference_dir / "spate" / "cases.json").read_text())
    n, steps = reference["n"], reference["T"]
    values = np.loadtxt(reference_dir / "spate" / "w.csv", delimiter=",").reshape(steps, n, n)
    basis = Waves((n, n), (1 / n, 1 / n), (True, True))
    for case in reference["cases"]:
        law = StateSpaceModel(SpateSymbol(case["par"], case["nu"]), case["par"]["tau2"] ** 0.5)
        process = law.process(basis.modes, case["dt"] * np.arange(steps), np.ones(steps, bool))
        first, step = process.table[process.kind[0]], process.table[process.kind[1]]
        first[2] = step[2] * (1 + step[0] ** 2)  # spate starts one step after variance q
        by_mode = log_likelihood(in_blocks(basis.forward(values)), process, complex)
        assert basis.modes.count @ by_mode == pytest.approx(case["loglik"], abs=1e-8)
