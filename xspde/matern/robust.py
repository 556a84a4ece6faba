"""Student-t noise, by expectation propagation.

Each value's *cavity* is the posterior of the field at its site, given all the other values. Its
Gaussian pseudo-observation is the one that moves the cavity as the true likelihood does. Laplace's
method would not do: an outlier makes the posterior bimodal, with a mode that fits it exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspde._types import Array
from xspde.inference.linear_mean import InterceptPrior, Linear, Regression, summed
from xspde.inference.parameters import Values
from xspde.inference.student import StudentNoise, Tilted
from xspde.matern.fields import Field
from xspde.matern.latent import FactoredBatch
from xspde.matern.observations import Batch

# Leaving one out divides by the noise, so it is at least this share of the finest-scale variance.
LEAST_NOISE = 1e-4
# A doubtful value widens its cavity, which no Gaussian does. It keeps this share of its precision.
_LEAST_PRECISION = 1e-3
_MOST_SWEEPS = 40
# The largest error of a mean that is accepted, in sds of its cavity. The likelihood is stationary
# in the pseudo-observations, and so needs less care than a prediction.
_FOR_LIKELIHOOD, _FOR_PREDICTION = 0.1, 0.01


class _Cavity(NamedTuple):
    """Its mean is given as the value's ``residual`` from it."""

    residual: Array
    variance: Array


class ExpectationPropagation:
    """As `Laplace`. It starts without the values that are ``suspect``, a mask for each batch.

    ``given`` may be changed between calls, each of which starts from the last one's cavities.
    After any call, ``weights`` holds each batch's weights at the sites.
    """

    def __init__(
        self,
        data: Sequence[Batch],
        suspect: Sequence[Array],
        prior: InterceptPrior | None = None,
        linear: Linear | None = None,
    ) -> None:
        self._data, self._suspect, self._prior, self.given = data, suspect, prior, linear
        self._seen = np.array([batch.observed for batch in data])
        self._values = np.concatenate([batch.data[0, batch.observed] for batch in data])
        self._cavity: _Cavity | None = None

    def regression(self, field: Field, values: Values) -> tuple[Regression, float]:
        """The pseudo-observations' regression, and what its log likelihood lacks of the true."""
        _, regression, excess = self._converge(field, values, _FOR_LIKELIHOOD)
        assert regression is not None
        return regression, excess

    def corrected(self, field: Field, values: Values) -> tuple[list[Batch], Linear]:
        """Pseudo-observations that give the posterior's mean and covariance."""
        batches, regression, _ = self._converge(field, values, _FOR_PREDICTION)
        return batches, regression.linear(field.scale) if regression else self.given  # type: ignore[return-value]

    def _converge(
        self, field: Field, values: Values, tolerance: float
    ) -> tuple[list[Batch], Regression | None, float]:
        noise = StudentNoise(values["noise_sd"], values["df"])
        least = LEAST_NOISE * field.floor * field.scale**2
        cavity = self._cavity
        if cavity is None:
            suspect = np.array(self._suspect)[self._seen]
            variances = max(noise.scale**2, least) + suspect * 1e4 * self._values**2
            cavity = self._sweep(field, 0 * variances, variances)[2]
        tilted, step, previous = noise.tilted(*cavity), 1.0, math.inf
        for _ in range(_MOST_SWEEPS):
            offsets, variances = _pseudo_observations(cavity, tilted, least)
            batches, regression, found = self._sweep(field, offsets, variances)
            tilted = noise.tilted(*found)
            residual, total = found.residual + offsets, found.variance + variances
            errors = (tilted.shift - residual * found.variance / total) / np.sqrt(found.variance)
            error = np.abs(errors).max(initial=0)
            if not np.isfinite(error):
                raise np.linalg.LinAlgError("Expectation propagation ran out of precision.")
            if error < tolerance:
                break
            # Two neighbours that disagree would otherwise be dropped and restored together.
            step, previous = max(step / 2, 0.2) if error > 0.9 * previous else step, error
            if step < 1:
                found = _Cavity(*(a + step * (b - a) for a, b in zip(cavity, found, strict=True)))
            cavity, last = found, tilted
            tilted = noise.tilted(*cavity) if step < 1 else tilted
        else:
            tilted = last
        self._cavity = found
        self.weights = self._at_sites(tilted.weight, np.nan)
        excess = tilted.log_density + (np.log(2 * math.pi * total) + residual**2 / total) / 2
        return batches, regression, float(excess.sum())

    def _sweep(
        self, field: Field, offsets: Array, variances: Array
    ) -> tuple[list[Batch], Regression | None, _Cavity]:
        """Condition on the values plus ``offsets``, and then divide each one out again."""
        data, weights = self._at_sites(self._values + offsets, 0), self._at_sites(1 / variances, 1)
        batches = [
            replace(batch, data=data[None, index], weights=weights[index])
            for index, batch in enumerate(self._data)
        ]
        parts = [FactoredBatch(field, batch, 1.0) for batch in batches]
        regression, linear = None, self.given
        if linear is None:
            regression = Regression(summed(part.terms() for part in parts), self._prior)
            linear = regression.linear(field.scale)
        moments = np.array([part.moments(part.batch.design[0], linear) for part in parts])
        mean, variance = (moments[:, 0] - batches[0].offset)[self._seen], moments[:, 1][self._seen]
        # A value that alone decides a coefficient has no cavity but a very wide one.
        gain = 1 / np.maximum(1 - variance / variances, 1e-9)
        residual = (self._values + offsets - mean) * gain - offsets
        return batches, regression, _Cavity(residual, np.maximum(variance * gain, 1e-300))

    def _at_sites(self, values: Array, missing: float) -> Array:
        spread = np.full(self._seen.shape, float(missing))
        spread[self._seen] = values
        return spread


def _pseudo_observations(cavity: _Cavity, tilted: Tilted, least: float) -> tuple[Array, Array]:
    """Their offsets from the values, and their variances, from ``least`` up."""
    gained = np.maximum(cavity.variance / tilted.variance - 1, _LEAST_PRECISION)
    variances = np.maximum(cavity.variance / gained, least)
    return tilted.shift * (1 + variances / cavity.variance) - cavity.residual, variances
