"""Predicting each observation from the others, at the fit's central parameters, and scoring it."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from xspde._types import Array
from xspde.inference.linear_mean import Linear, Regression
from xspde.inference.parameters import Values
from xspde.inference.scores import ROWS, normal_scores
from xspde.inference.student import StudentNoise
from xspde.matern.approximations import approximation
from xspde.matern.conditional import SlicePosterior
from xspde.matern.hyperparameters import noise_variance
from xspde.matern.latent import FactoredBatch
from xspde.matern.observations import Batch
from xspde.matern.robust import LEAST_NOISE

_DRAWS, _SITES_AT_ONCE = 1000, 2000


def held_out(slice_: SlicePosterior, folds: Array | None, is_pooled: bool, level: float) -> Array:
    """`ROWS`, leaving out each observation, or each of the ``folds``, in turn.

    The mean's coefficients are estimated again without it, unless a pool shares them.
    """
    batch, result = slice_.batch, np.full((len(ROWS), slice_.batch.observed.size), np.nan)
    if slice_.is_constant or not batch.observed.any():
        return result
    obs_operator, counted = slice_.meshed.obs_operator, batch.observed
    if obs_operator.sites.rectilinear and not obs_operator.is_one_to_one:
        # A pole's row, or a repeated meridian, is one observation: its mean, at its first cell.
        seen, position = np.flatnonzero(batch.observed), obs_operator.position
        places, first, counts = np.unique(position[seen], return_index=True, return_counts=True)
        leader, means = np.zeros(obs_operator.size, dtype=int), np.zeros(obs_operator.size)
        leader[places], means[places] = (
            seen[first],
            (obs_operator.sums @ batch.data[0])[places] / counts,
        )
        batch = replace(batch, data=(means[position] * batch.observed)[None])
        counted = counted & (leader[position] == np.arange(position.size))
        folds = None if folds is None else folds[leader[position]]
    validator = _Validator(slice_, batch, is_pooled)
    mean, variance = np.full((2, batch.observed.size), np.nan)
    if folds is None:
        mean, variance = validator.each_from_the_rest()
    else:
        for label in np.unique(folds[batch.observed & ~np.isnan(folds)]):
            left_out = folds == label
            try:
                conditioning, linear = validator.condition(batch.only(~left_out))
            except np.linalg.LinAlgError:  # the rest cannot determine the mean
                continue
            moments = conditioning.moments(batch.design[0], linear)
            mean[left_out], variance[left_out] = (part[left_out] for part in moments)
    scored = counted & np.isfinite(mean + variance)
    result[:, scored] = validator.scores(scored, mean[scored], variance[scored], level)
    return result


def fill_copies(slice_: SlicePosterior, values: Array, rows: Array) -> Array:
    """An exact copy of an observation, which `possible_values` dropped, gets that one's rows."""
    obs_operator, observed = slice_.meshed.obs_operator, slice_.batch.observed
    if obs_operator.is_one_to_one or obs_operator.sites.rectilinear:
        return rows
    order = np.lexsort((~observed, values, obs_operator.position))
    is_copy = (np.diff(obs_operator.position[order]) == 0) & (np.diff(values[order]) == 0)
    is_copy = np.append(False, is_copy) & ~observed[order]
    original = np.maximum.accumulate(np.where(is_copy, 0, np.arange(order.size)))
    rows[..., order] = rows[..., order[original]]
    return rows


def with_weights(slice_: SlicePosterior, values: Array, rows: Array, wanted: int) -> Array:
    """The ``rows`` and, if one more is ``wanted``, the weight of each of the ``values``."""
    if wanted == len(rows):
        return rows
    return np.vstack([rows, fill_copies(slice_, values, slice_.weights())])


def central_linear(slice_: SlicePosterior) -> Linear:
    """The mean's coefficients and their covariance, averaged over the fit's design."""
    weighted = [[point.weight * part for part in point.linear] for point in slice_.points]
    return Linear(*map(sum, zip(*weighted, strict=True)))  # type: ignore[arg-type]


def central_values(slice_: SlicePosterior) -> Values:
    """The covariance's parameters, averaged over the fit's design. Lengths and sds are in logs."""
    weights, central = np.array([point.weight for point in slice_.points]), {}
    for name in slice_.points[0].values:
        values = np.array([point.values[name] for point in slice_.points])
        if np.ptp(values) == 0:
            central[name] = float(values[0])
        elif name == "direction":
            central[name] = float(np.angle(weights @ np.exp(2j * np.radians(values)), deg=True) / 2)
        elif "_beta_" in name or name == "noise_sd":
            central[name] = float(weights @ values)
        else:
            central[name] = math.exp(weights @ np.log(values))
    return central


class _Validator:
    def __init__(self, slice_: SlicePosterior, batch: Batch, is_pooled: bool) -> None:
        self._batch, self._response = batch, slice_.response
        values, spec = central_values(slice_), slice_.meshed.problem.spec
        self._field, self._shape = slice_.meshed.field(values), values.get("shape", 1.0)
        self._meshed, self._values = slice_.meshed, values
        self._prior = slice_.pool.mean.prior(spec.model.intercept, spec.method)
        self._shared = central_linear(slice_) if is_pooled else None
        self._finest = self._field.floor * self._field.scale**2
        self._noise = noise_variance(values, self._finest)

    def condition(self, batch: Batch, least_noise: float = 0.0) -> tuple[FactoredBatch, Linear]:
        if (method := approximation(self._meshed, [batch], self._prior, self._shared)) is not None:
            pseudo_observations, linear = method.corrected(self._field, self._values)
            return FactoredBatch(self._field, pseudo_observations[0], 1.0), linear
        noise = max(self._noise, least_noise) if batch.weights is None else self._noise
        if batch.weights is not None and least_noise:
            batch = replace(batch, weights=np.minimum(batch.weights, 1 / least_noise))
        part = FactoredBatch(self._field, batch, noise)
        if self._shared is not None:
            return part, self._shared
        return part, Regression(part.terms(), self._prior).linear(self._field.scale)

    def each_from_the_rest(self) -> tuple[Array, Array]:
        """Each observation's own Gaussian factor is divided out of the posterior of its eta."""
        part, linear = self.condition(self._batch, LEAST_NOISE * self._finest)
        batch = part.batch
        mean, variance = part.moments(batch.design[0], linear)
        noise = part.noise / (1.0 if batch.weights is None else batch.weights)
        gain = noise / np.where(variance < noise, noise - variance, np.nan)
        data = batch.data[0] + batch.offset
        return data - (data - mean) * gain, variance * gain

    def scores(self, sites: Array, mean: Array, variance: Array, level: float) -> Array:
        batch = self._batch
        y, companion = batch.data[0, sites], batch.companion[sites]
        if "df" in self._values:
            student = StudentNoise(self._values["noise_sd"], self._values["df"])
            return student.scores(y + batch.offset, mean, variance, level)
        if self._response is None:
            noise = self._noise / (1.0 if batch.weights is None else batch.weights[sites])
            return normal_scores(y + batch.offset, mean, np.sqrt(variance + noise), level)
        rng, rows = np.random.default_rng(0), np.empty((len(ROWS), y.size))
        places = (np.arange(_DRAWS)[:, None] + 0.5) / _DRAWS
        for start in range(0, y.size, _SITES_AT_ONCE):
            own = slice(start, start + _SITES_AT_ONCE)
            eta = mean[own] + ndtri(places) * np.sqrt(variance[own])
            draws = np.sort(self._response.draw(rng, eta, companion[own], self._shape), axis=0)
            centre = companion[own] * self._response.moments(mean[own], variance[own])[0]
            crps = (np.abs(draws - y[own]) - (2 * places - 1) * draws).mean(axis=0)
            # A count that straddles the interval's end is covered in part, so the rate is fair.
            low, high = (draws < y[own]).mean(axis=0), (draws <= y[own]).mean(axis=0) + 1e-9
            inside = np.minimum(high, (1 + level) / 2) - np.maximum(low, (1 - level) / 2)
            covered = (inside / (high - low)).clip(0, 1)
            rows[:, own] = centre, draws.std(axis=0), centre - y[own], crps, covered
        return rows
