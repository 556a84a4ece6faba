"""Dense covariances of the spectral models, by matrix exponentials and explicit basis functions."""

import numpy as np
from scipy import linalg

from xspde.spectral.advection import Setting, state_space_model

VALUES = {
    "range": 4.0,
    "sigma": 1.3,
    "smoothness": 0.8,
    "drift_x": 0.7,
    "drift_y": -0.4,
    "damping": 0.2,
    "diffusion": 0.3,
    "aspect": 1.7,
    "tilt": 0.3,
    "order": 1,
    "pattern_sd": 0.8,
    "pattern_range": 5.0,
    "pattern_smoothness": 1.2,
    "annual_sd": 0.5,
    "cycle_range": 6.0,
    "noise_sd": 0.3,
}
STILL = {"drift_x": 0.0, "drift_y": 0.0, "tilt": 0.0}
YEAR = 3.7
TIMES = np.array([0.0, 0.6, 0.65, 1.9, 2.5, 4.2, 4.9])


def law_on(grid, schedules=None, **changes):
    return state_space_model(VALUES | changes, Setting(grid, 0.6, 1.0, YEAR, schedules or {}))


def mode_covariance(law, modes, times):
    """(mode, time, time), for a steady law."""
    rates = law.symbol.rate(modes, 0.0)
    rates = rates.real + 1j * rates.imag * modes.travelling
    forcing = law.symbol.forcing(modes) / modes.cell_area
    lags = np.subtract.outer(times, times)
    out = np.zeros((modes.size, *lags.shape), complex)
    for m, rate in enumerate(rates):
        if law.symbol.order == 1:
            drift, kick = np.array([[-rate]]), np.array([[forcing[m]]])
        else:
            drift, kick = np.array([[-rate, rate.real], [0, -rate]]), np.diag([0, 2 * forcing[m]])
        stationary = linalg.solve_continuous_lyapunov(drift, -kick.astype(complex))
        ahead = (linalg.expm(np.abs(lags)[..., None, None] * drift) @ stationary)[..., 0, 0]
        out[m] = np.where(lags >= 0, ahead, ahead.conj())
    for term in law.mean:
        shape = np.cos(2 * np.pi * lags / term.period) if term.period else np.ones_like(lags)
        out += (term.density(modes) / modes.cell_area)[:, None, None] * shape
    return out


def covariance(basis, law, times):
    """Between all cells of all steps of a plane basis."""
    modes = basis.modes
    factors = []
    for k, n, step, periodic in zip(
        (modes.ky, modes.kx), basis.shape, basis.spacing, basis.periodic, strict=True
    ):
        angle = np.outer(k * step, np.arange(n) + 0.5)
        wave = np.exp(1j * angle) if periodic else np.cos(angle)
        factors.append(wave / np.linalg.norm(wave, axis=1, keepdims=True))
    waves = (factors[0][:, :, None] * factors[1][:, None, :]).reshape(modes.size, -1)
    weighted = mode_covariance(law, modes, times) * modes.count[:, None, None]
    full = np.einsum("mts,mi,mj->tisj", weighted, waves, waves.conj(), optimize=True).real
    return full.reshape(times.size * waves.shape[1], -1)


def condition(prior, noise_sd, values, causal=False):
    """The mean and the variance given the (time, y, x) ``values`` that are not NaN."""
    steps = np.repeat(np.arange(len(values)), values[0].size)
    mean, variance = np.empty((2, values.size))
    for last in range(len(values)) if causal else [len(values)]:
        known = np.flatnonzero(~np.isnan(values.ravel()) & (steps <= last))
        wanted = np.flatnonzero(steps == last) if causal else np.arange(values.size)
        data = prior[np.ix_(known, known)] + noise_sd**2 * np.eye(known.size)
        cross = prior[np.ix_(known, wanted)]
        weights = np.linalg.solve(data, cross)
        mean[wanted] = values.ravel()[known] @ weights
        variance[wanted] = prior.diagonal()[wanted] - np.sum(weights * cross, axis=0)
    return mean.reshape(values.shape), variance.reshape(values.shape)
