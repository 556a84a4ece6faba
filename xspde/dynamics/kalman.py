"""The second-order extended Kalman filter for Burgers' equation, its smoother and its fit.

The covariance moves by the exact derivative of each step. The mean also feels the variance, which
spreads a front over its possible places. The smoother is the adjoint recursion, which inverts no
state covariance: without forcing those are singular.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from xspde._types import Array
from xspde.dynamics.burgers import BurgersEquation, modes
from xspde.dynamics.stepper import UnresolvedError
from xspde.inference.newton import Box, find_mode
from xspde.inference.parameters import ParameterSpace, Values
from xspde.inference.posterior import Posterior, posterior_around
from xspde.progress import advance
from xspde.status import Status

# The search stays within e to this power of each default.
_FURTHEST = 12.0


class Problem(NamedTuple):
    """The state's mean and covariance at the first of ``times``, and for each time the points that
    were observed, with their values."""

    equation: BurgersEquation
    mean: Array
    covariance: Array
    noise_sd: float
    times: Array
    observations: Sequence[tuple[Array, Array]]


class Step(NamedTuple):
    """The forecast of a time, and its derivative in the last state. ``reader`` takes a state to the
    whitened observations, ``whitener`` does so to their noise, and ``gain`` leads back."""

    mean: Array
    covariance: Array
    jacobian: Array
    reader: Array
    whitener: Array
    gain: Array
    innovation: Array
    is_resolved: bool

    def updated(self) -> tuple[Array, Array]:
        return self.mean + self.gain @ self.innovation, self.covariance - self.gain @ self.gain.T


def forward(problem: Problem) -> Iterator[Step]:
    equation, mean, covariance, noise_sd, times, observations = problem
    ring, identity = equation.ring, np.eye(equation.ring.size)
    tangents, time = modes(identity), times[0]
    for stop, (points, values) in zip(times, observations, strict=True):
        jacobian, is_resolved = identity, True
        while time < stop:
            z, equation.stress = np.vstack([modes(mean), tangents]), modes(covariance.diagonal())
            first, rate = equation.tendency(z, time)
            length = equation.step_length(time, stop, rate)
            z = equation.step(z, time, length, first)
            time = stop if stop - time < 1.5 * length else time + length
            moved = ring.values(z)
            mean, derivative = moved[0], moved[1:].T
            covariance = derivative @ covariance @ derivative.T
            covariance = (covariance + covariance.T) / 2 + ring.covariance(equation.gained(length))
            jacobian = derivative @ jacobian
            is_resolved = time < stop or equation.is_resolved(z, rate)
        among = covariance[np.ix_(points, points)] + noise_sd**2 * np.eye(points.size)
        whitener = solve_triangular(np.linalg.cholesky(among), np.eye(points.size), lower=True)
        reader, innovation = whitener @ identity[points], whitener @ (values - mean[points])
        gain = covariance @ reader.T
        step = Step(mean, covariance, jacobian, reader, whitener, gain, innovation, is_resolved)
        yield step
        mean, covariance = step.updated()


def log_likelihood(problem: Problem) -> tuple[float, float]:
    """And the share of the forecasts that the grid does not resolve."""
    total, unresolved = 0.0, 0
    for step in forward(problem):
        total += np.log(step.whitener.diagonal() / math.sqrt(2 * math.pi)).sum()
        total -= step.innovation @ step.innovation / 2
        unresolved += not step.is_resolved
    return total, unresolved / len(problem.times)


def filtered(steps: Sequence[Step]) -> Array:
    """The ``(2, times, points)`` mean and sd."""
    moments = [(mean, own.diagonal()) for mean, own in map(Step.updated, steps)]
    return _mean_and_sd(moments)


def smoothed(steps: Sequence[Step]) -> Array:
    """As `filtered`."""
    means = _corrections(steps, [step.innovation for step in steps])
    information, moments = np.zeros_like(steps[0].covariance), []
    for step, shift in zip(steps[::-1], means[::-1], strict=True):
        kept = np.eye(step.mean.size) - step.gain @ step.reader
        information = step.reader.T @ step.reader + kept.T @ information @ kept
        explained = (step.covariance @ information * step.covariance).sum(axis=1)
        moments.append((step.mean + shift, step.covariance.diagonal() - explained))
        information = step.jacobian.T @ information @ step.jacobian
    return _mean_and_sd(moments[::-1])


def draws(steps: Sequence[Step], noise_sd: float, count: int, rng: np.random.Generator) -> Array:
    """``(count, times, points)``: the smoother's mean, plus its error on draws of the linearised
    equation."""
    size, errors, innovations = steps[0].mean.size, [], []
    error, last = np.zeros((size, count)), np.zeros((size, size))
    for step in steps:
        variances, axes = np.linalg.eigh(step.covariance - step.jacobian @ last @ step.jacobian.T)
        forcing = axes * np.sqrt(variances.clip(0)) @ rng.standard_normal((size, count))
        errors.append(step.jacobian @ error + forcing)
        noise = rng.normal(0, noise_sd, (step.innovation.size, count))
        drawn = step.reader @ errors[-1] + step.whitener @ noise
        innovations.append(step.innovation[:, None] - drawn)
        error, last = errors[-1] - step.gain @ drawn, step.updated()[1]
    means = np.array([step.mean for step in steps])[..., None]
    return np.moveaxis(means + errors + _corrections(steps, innovations), -1, 0)


def _corrections(steps: Sequence[Step], innovations: Sequence[Array]) -> Array:
    """What all the innovations add to each forecast."""
    adjoint, shifts = 0 * steps[-1].reader.T @ innovations[-1], []
    for step, innovation in zip(steps[::-1], innovations[::-1], strict=True):
        adjoint = adjoint + step.reader.T @ (innovation - step.gain.T @ adjoint)
        shifts.append(step.covariance @ adjoint)
        adjoint = step.jacobian.T @ adjoint
    return np.array(shifts[::-1])


def _mean_and_sd(moments: Sequence[tuple[Array, Array]]) -> Array:
    mean, variance = np.swapaxes(moments, 0, 1)
    return np.array([mean, np.sqrt(variance.clip(0))])


def fit(problems: Callable[[Values], Sequence[Problem]], space: ParameterSpace) -> Posterior:
    """``problems`` gives a pool's records at the parameters' values."""

    def likelihood(x: Array) -> Array:
        advance()
        try:
            total, unresolved = np.transpose([log_likelihood(p) for p in problems(space.values(x))])
        except (np.linalg.LinAlgError, UnresolvedError):
            return np.full(2, np.nan)
        return np.array([total.sum(), unresolved.max()])

    def density(x: Array) -> Array:
        return likelihood(x)[:1] + space.log_prior(space.values(x))

    x, precision = np.zeros(len(space.names)), 25 * np.eye(len(space.names))
    if x.size:
        box = Box(x - _FURTHEST, x + _FURTHEST)
        mode = find_mode(density, box, x, precision, 0.5)
        if mode is None:
            return Posterior(Status.NOT_CONVERGED)
        x, precision = mode.position, mode.precision
    height, unresolved = likelihood(x)
    found = posterior_around(
        space, lambda x: density(x)[0], x, np.linalg.inv(precision), height, True
    )
    found.status = found.status or Status.UNRESOLVED * bool(unresolved)
    return found
