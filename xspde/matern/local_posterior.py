"""A slice's posterior by `LocalKriging`, for every verb."""

from typing import Any

import numpy as np

from xspde._types import Array
from xspde.inference.scores import ROWS, normal_scores
from xspde.matern.conditional import Point, SlicePosterior
from xspde.matern.local_kriging import LocalKriging
from xspde.matern.stationary_covariance import is_stationary
from xspde.matern.validation import central_linear, central_values


class LocalPosterior(SlicePosterior):
    @classmethod
    def if_suited(cls, one: SlicePosterior, verb: str, is_pooled: bool) -> SlicePosterior:
        """For a multiscale fit, or a stationary blurred field under Gaussian noise of one sd,
        unless a user's mesh is the model."""
        problem, model, observed = one.meshed.problem, one.meshed.model, one.batch.observed
        is_wanted = model.blur != 0 or problem.spec.method == "multiscale"
        is_possible = is_stationary(problem.spec) and problem.has_default_mesh
        if not (is_wanted and is_possible and observed.any()) or one.is_constant:
            return one
        # Complete rows around the globe have a faster engine. But it lacks the digits to leave
        # out one of the crowded cells near a pole.
        is_complete = observed.all() and problem.targets is None and model.anisotropy == 1
        if is_complete and verb != "cross_validate" and problem.engines().zonal:
            return one
        local = cls(one.meshed, one.pool, one.batch, one.points, one._design)
        if is_pooled and problem.spec.method == "multiscale":
            (point,) = local.points
            local.points = [
                point._replace(linear=local._conditioning(point).own_mean(point.linear))
            ]
        return local

    def held_out(self, folds: Array | None, level: float) -> Array:
        """As `validation.held_out`, but the mean's coefficients are always the fit's."""
        batch, values, linear = self.batch, central_values(self), central_linear(self)
        whole = LocalKriging(self.meshed, batch, values, linear)
        mean, variance = np.full((2, whole.first.size), np.nan)
        if folds is None:
            mean, variance = whole.each_from_the_rest(linear)
        else:
            labels, position = folds[whole.first], self.meshed.obs_operator.position
            for label in np.unique(labels[~np.isnan(labels)]):
                sites = whole.first[labels == label]
                rest = batch.only(~np.isin(position, position[sites]))
                if rest.observed.any():
                    fold = LocalKriging(self.meshed, rest, values, linear, sites)
                    centre, spread = fold.moments(batch.design[0][:, sites], linear)
                    mean[labels == label] = centre
                    variance[labels == label] = spread + values["noise_sd"] ** 2
        result, scored = np.full((len(ROWS), batch.observed.size), np.nan), np.isfinite(mean)
        data = whole.columns[scored, -1] + batch.offset
        sd = np.sqrt(variance[scored])
        result[:, whole.first[scored]] = normal_scores(data, mean[scored], sd, level)
        return result

    def weighted_mean(self, weights: Array) -> Array:
        """As `averages.weighted_mean`."""
        shares, means, variances = np.array([point.weight for point in self.points]), [], []
        for point in self.points:
            kriging = self._conditioning(point)
            centre = kriging.moments(self._design, point.linear)[0]
            used = (weights > 0) & np.isfinite(centre)
            if not used.any():
                return np.full(2, np.nan)
            own = np.where(used, weights, 0) / weights[used].sum()
            means.append(own[used] @ centre[used])
            variances.append(kriging.variance_of_sum(own, self._design, point.linear))
        mean = shares @ means
        return np.array([mean, np.sqrt(shares @ (variances + (means - mean) ** 2))])

    def _conditioning(self, point: Point) -> Any:
        return LocalKriging(self.meshed, self.batch, point.values, point.linear)
