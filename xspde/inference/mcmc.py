"""Sampling a log density of a few dimensions, with the diagnostics of Vehtari et al. (2021).

Each iteration is a Metropolis-Hastings step that proposes either a fresh point from a Student t
fitted during warm-up, which mixes in a step or two when the density is near normal, or a short
random walk, which copes where it is not.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from xspde._types import Array

CHAINS, DRAWS = 4, 500
_WARM_UP = (100, 150, 250)
_DEGREES_OF_FREEDOM, _WALK_SHARE = 6.0, 0.25
# The run is extended, and thinned to `DRAWS`, until it passes or is this many times as long.
_LONGEST = 12
_GOOD_R_HAT, _GOOD_ESS, _USABLE_R_HAT, _USABLE_ESS = 1.01, 400, 1.05, 100


@dataclass(frozen=True, eq=False)
class Chains:
    """``draws`` is (chain, draw, coordinate). ``r_hat`` and ``ess`` are per coordinate."""

    draws: Array
    r_hat: Array
    ess: Array

    @property
    def converged(self) -> bool:
        return bool(np.all(self.r_hat < _USABLE_R_HAT) and np.all(self.ess > _USABLE_ESS))


def sample(
    log_density: Callable[[Array], float], mode: Array, covariance: Array, seed: int = 0
) -> Chains:
    """`CHAINS` chains of `DRAWS`, started far apart around a normal approximation.

    ``log_density`` takes an unconstrained vector, and may be -inf or NaN away from ``mode``.
    """
    if mode.size == 0:
        return Chains(np.empty((CHAINS, DRAWS, 0)), np.empty(0), np.empty(0))
    rng = np.random.default_rng(seed)
    centre = mode
    starts = mode + 1.5 * rng.multivariate_normal(
        0 * mode, covariance, CHAINS, check_valid="ignore"
    )
    states = np.array([x if np.isfinite(log_density(x)) else mode for x in starts])

    def advance(length: int) -> Array:
        root = np.linalg.cholesky(covariance + 1e-12 * np.diag(covariance.diagonal()))
        run = np.array([_run(log_density, x, centre, root, length, rng) for x in states])
        states[:] = run[:, -1]
        return run

    for length in _WARM_UP:
        pooled = advance(length)[:, length // 4 :].reshape(-1, mode.size)
        moves = len(np.unique(pooled[:, 0]))
        trust = moves / (moves + 8 * mode.size)
        centre = centre + trust * (pooled.mean(0) - centre)
        covariance = covariance + trust * (np.atleast_2d(np.cov(pooled.T)) - covariance)

    runs: list[Array] = []
    while True:
        runs.append(advance(DRAWS))
        draws = np.concatenate(runs, axis=1)[:, :: len(runs)]
        chains = Chains(draws, *diagnose(draws))
        if len(runs) == _LONGEST or (
            chains.r_hat.max() < _GOOD_R_HAT and chains.ess.min() > _GOOD_ESS
        ):
            return chains


def _run(
    log_density: Callable[[Array], float],
    x: Array,
    centre: Array,
    root: Array,
    length: int,
    rng: np.random.Generator,
) -> Array:
    n, nu = x.size, _DEGREES_OF_FREEDOM

    def log_proposal(z: Array) -> float:
        return float(-(nu + n) / 2 * np.log1p(z @ z / nu))

    z, height = np.linalg.solve(root, x - centre), log_density(x)
    out = np.empty((length, n))
    for index in range(length):
        normal = rng.standard_normal(n)
        if rng.random() < _WALK_SHARE:
            proposed, correction = z + 2.0 / np.sqrt(n) * normal, 0.0
        else:
            proposed = normal * np.sqrt(nu / rng.chisquare(nu))
            correction = log_proposal(z) - log_proposal(proposed)
        there = log_density(centre + root @ proposed)
        if there - height + correction > -rng.exponential():
            z, height = proposed, there
        out[index] = centre + root @ z
    return out


def diagnose(draws: Array) -> tuple[Array, Array]:
    """Rank-normalised split R-hat and bulk effective sample size of (chain, draw, coordinate).

    Both are NaN for a coordinate that never varies.
    """
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    r_hat, ess = np.full((2, draws.shape[2]), np.nan)
    for index, chains in enumerate(np.moveaxis(split, 2, 0)):
        if np.ptp(chains) > 0:
            bulk, tails = _normal_scores(chains), _normal_scores(np.abs(chains - np.median(chains)))
            r_hat[index], ess[index] = max(_r_hat(bulk), _r_hat(tails)), _ess(bulk)
    return r_hat, ess


def _normal_scores(chains: Array) -> Array:
    _, index, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[index].reshape(chains.shape)
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))


def _variances(chains: Array) -> tuple[float, float]:
    """The variance within chains, and an estimate of the whole that includes their differences."""
    n = chains.shape[1]
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (n - 1) / n + chains.mean(axis=1).var(ddof=1)


def _r_hat(chains: Array) -> float:
    within, whole = _variances(chains)
    return float(np.sqrt(whole / within)) if within > 0 else np.inf


def _ess(chains: Array) -> float:
    n = chains.shape[1]
    within, whole = _variances(chains)
    spectrum = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * n)) ** 2
    correlation = 1 - (within - np.fft.irfft(spectrum.mean(0))[:n] / n) / whole
    correlation[0] = 1
    # Geyer's rule: sums of pairs of lags are positive and falling, until noise takes over.
    pairs = np.minimum.accumulate(correlation[: n // 2 * 2].reshape(-1, 2).sum(1))
    return float(chains.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(chains.size)))
