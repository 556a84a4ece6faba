"""The linear means of two components, as one regression."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from xspde._types import Array
from xspde.bivariate.likelihood import Whitened
from xspde.inference.linear_mean import LinearMean
from xspde.inference.parameters import Stated, Values
from xspde.models.base import fixed
from xspde.status import Status

# A parameter that each component has for itself is named after one of these.
COMPONENTS = ("first", "second")


class PairMean:
    """For ``(members, sites, 2)`` values and ``(covariates, members, sites)`` covariates.

    A component that has no stated intercept has one of 0. Only a component whose `LinearMean` has
    no status is in the design. If that is `Status.CONSTANT`, its coefficients are ``known``.
    """

    def __init__(
        self, values: Array, covariates: Array, stated: Stated, betas: Sequence[str], method: str
    ) -> None:
        self.names = {c: [f"{c}_{name}" for name in ("intercept", *betas)] for c in COMPONENTS}
        self.means: dict[str, LinearMean] = {}
        self.known: Values = {}
        intercepts = {c: stated.get(f"{c}_intercept", 0.0) for c in COMPONENTS}
        for c, own in zip(COMPONENTS, np.moveaxis(values, -1, 0), strict=True):
            data = own[~np.isnan(own)], covariates[:, ~np.isnan(own)]
            mean = self.means[c] = LinearMean.of(*data, fixed(intercepts[c]), spare=3)
            if mean.status == Status.CONSTANT:
                self.known |= dict(zip(self.names[c], mean.least_squares(*data), strict=True))

        # The design has the first component's columns, and then the second's.
        varying = {c: mean for c, mean in self.means.items() if not mean.status}
        width, start = sum(mean.coefficient_count for mean in varying.values()), 0
        self.columns = np.zeros((*values.shape, width + 1))
        self.columns[..., -1] = values
        # Each coefficient is a row times those of the design, plus a shift.
        self.coefficients = {name: (np.zeros(width), value) for name, value in self.known.items()}
        self.log_flat_prior, self._prior_log_sds, self._prior_rows = 0.0, [], []
        for c, mean in varying.items():
            own, place = self.columns[:, :, COMPONENTS.index(c)], np.eye(width)[start:]
            place = place[: mean.coefficient_count]
            design = mean.design(covariates.reshape(len(betas), own[..., 0].size))
            own[..., :-1] = (design.T @ place).reshape(*values.shape[:2], width)
            own[..., -1] -= mean.offset
            matrix, shift = mean.to_raw()
            self.coefficients |= zip(
                self.names[c], zip(matrix @ place, shift, strict=True), strict=True
            )
            if prior := mean.prior(intercepts[c], method):
                self._prior_log_sds.append(math.log(prior.sd))
                self._prior_rows.append(np.append(prior.row @ place, prior.mean) / prior.sd)
            self.log_flat_prior += mean.log_flat_prior(prior is not None) * (method != "ml")
            start += mean.coefficient_count

    @property
    def failures(self) -> dict[str, Status]:
        """The components whose coefficients cannot be estimated, and why."""
        found = {c: mean.status for c, mean in self.means.items()}
        return {c: status for c, status in found.items() if status not in (0, Status.CONSTANT)}

    def without_coefficients(self, stated: Mapping) -> dict:
        return {k: v for k, v in stated.items() if not any(k in own for own in self.names.values())}

    def with_priors(self, white: Whitened) -> Whitened:
        """A normal prior on an intercept counts as one more observation."""
        log_sds = np.append(white.log_sds, self._prior_log_sds)
        return Whitened(log_sds, np.vstack([white.columns, *self._prior_rows]))
