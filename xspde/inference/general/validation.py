"""Predicting each observation from the others, at the fit's central parameters, and scoring it."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from xspde._types import Array
from xspde.geometry.sites import Sites, embed
from xspde.inference.general.conditional import Conditional
from xspde.inference.general.fitting import intercept_prior
from xspde.inference.general.hyperparameters import noise_variance
from xspde.inference.general.latent import Conditioning, Laplace, Linear, Regression
from xspde.inference.general.observations import Batch
from xspde.inference.general.terms import Values

# What `held_out` gives for each site.
ROWS = ("mean", "sd", "error", "crps", "covered")
# Leaving one out divides by the noise, so it is at least this share of the finest-scale variance.
_LEAST_NOISE = 1e-4
_DRAWS, _SITES_AT_ONCE = 1000, 2000


def spatial_blocks(sites: Sites, observed: Array, count: int) -> Array:
    """Label compact blocks of equally many observations, by cuts across the longest side."""
    positions, labels = embed(sites.points(), sites.manifold), np.full(sites.size, np.nan)
    pending = [(np.flatnonzero(observed), 0, count)]
    while pending:
        members, first, parts = pending.pop()
        if parts == 1 or members.size < 2:
            labels[members] = first
            continue
        own = positions[members]
        members = members[np.lexsort([*own.T, own[:, np.ptp(own, axis=0).argmax()]])]
        half = parts // 2
        cut = members.size * half // parts
        pending += [(members[:cut], first, half), (members[cut:], first + half, parts - half)]
    return labels


def held_out(slice_: Conditional, folds: Array | None, is_pooled: bool, level: float) -> Array:
    """`ROWS`, leaving out each observation, or each of the ``folds``, in turn.

    The mean's coefficients are estimated again without it, unless a pool shares them.
    """
    batch, result = slice_.batch, np.full((len(ROWS), slice_.batch.observed.size), np.nan)
    if slice_.is_constant or not batch.observed.any():
        return result
    readout, counted = slice_.family.readout, batch.observed
    if readout.sites.rectilinear and not readout.is_one_to_one:
        # A pole's row, or a repeated meridian, is one observation: its mean, at its first cell.
        seen, position = np.flatnonzero(batch.observed), readout.position
        places, first, counts = np.unique(position[seen], return_index=True, return_counts=True)
        leader, means = np.zeros(readout.size, dtype=int), np.zeros(readout.size)
        leader[places], means[places] = seen[first], (readout.sums @ batch.data[0])[places] / counts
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


def central_values(slice_: Conditional) -> Values:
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
    def __init__(self, slice_: Conditional, batch: Batch, is_pooled: bool) -> None:
        self._batch, self._response = batch, slice_.response
        values = central_values(slice_)
        self._field, self._shape = slice_.family.field(values), values.get("shape", 1.0)
        self._prior = intercept_prior(slice_.family.problem.spec, slice_.unit)
        self._shared = None
        if is_pooled:
            weighted = [[point.weight * part for part in point.linear] for point in slice_.points]
            self._shared = Linear(*map(sum, zip(*weighted, strict=True)))  # type: ignore[arg-type]
        self._finest = self._field.floor * self._field.scale**2
        self._noise = noise_variance(values, self._finest)

    def condition(self, batch: Batch, least_noise: float = 0.0) -> tuple[Conditioning, Linear]:
        if self._response is not None:
            laplace = Laplace(self._response, [batch], self._prior, self._shared)
            stand_ins, linear = laplace.corrected(self._field, self._shape)
            return Conditioning(self._field, stand_ins[0], 1.0), linear
        noise = max(self._noise, least_noise) if batch.weights is None else self._noise
        if batch.weights is not None and least_noise:
            batch = replace(batch, weights=np.minimum(batch.weights, 1 / least_noise))
        part = Conditioning(self._field, batch, noise)
        if self._shared is not None:
            return part, self._shared
        return part, Regression(part.count, 0.0, part.gram(), self._prior).linear(self._field.scale)

    def each_from_the_rest(self) -> tuple[Array, Array]:
        """Each observation's own Gaussian factor is divided out of the posterior of its eta."""
        part, linear = self.condition(self._batch, _LEAST_NOISE * self._finest)
        batch = part.batch
        mean, variance = part.moments(batch.design[0], linear)
        noise = part.noise / (1.0 if batch.weights is None else batch.weights)
        gain = noise / np.where(variance < noise, noise - variance, np.nan)
        data = batch.data[0] + batch.offset
        return data - (data - mean) * gain, variance * gain

    def scores(self, sites: Array, mean: Array, variance: Array, level: float) -> Array:
        batch = self._batch
        y, known = batch.data[0, sites], batch.known[sites]
        if self._response is None:
            noise = self._noise / (1.0 if batch.weights is None else batch.weights[sites])
            sd, error = np.sqrt(variance + noise), mean - batch.offset - y
            z = error / sd
            height = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
            crps = sd * (z * (2 * ndtr(z) - 1) + 2 * height - 1 / math.sqrt(math.pi))
            return np.array([mean, sd, error, crps, np.abs(z) <= ndtri((1 + level) / 2)])
        rng, rows = np.random.default_rng(0), np.empty((len(ROWS), y.size))
        places = (np.arange(_DRAWS)[:, None] + 0.5) / _DRAWS
        for start in range(0, y.size, _SITES_AT_ONCE):
            own = slice(start, start + _SITES_AT_ONCE)
            eta = mean[own] + ndtri(places) * np.sqrt(variance[own])
            draws = np.sort(self._response.draw(rng, eta, known[own], self._shape), axis=0)
            centre = known[own] * self._response.moments(mean[own], variance[own])[0]
            crps = (np.abs(draws - y[own]) - (2 * places - 1) * draws).mean(axis=0)
            # A count that straddles the interval's end is covered in part, so the rate is fair.
            low, high = (draws < y[own]).mean(axis=0), (draws <= y[own]).mean(axis=0) + 1e-9
            inside = np.minimum(high, (1 + level) / 2) - np.maximum(low, (1 - level) / 2)
            covered = (inside / (high - low)).clip(0, 1)
            rows[:, own] = centre, draws.std(axis=0), centre - y[own], crps, covered
        return rows
