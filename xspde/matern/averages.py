"""The exact posterior of a weighted mean of the field, under a Gaussian likelihood."""

from dataclasses import replace

import numpy as np

from xspde._types import Array
from xspde.matern.conditional import SlicePosterior
from xspde.matern.engines.sparse import SparseEngine
from xspde.matern.engines.weighted import WeightedEngine
from xspde.matern.fields import Field
from xspde.matern.hyperparameters import noise_variance
from xspde.matern.latent import FactoredBatch
from xspde.matern.observations import Batch


def weighted_mean(slice_: SlicePosterior, covariates: Array, weights: Array) -> Array:
    """Its mean and sd, mixed over the fit's design. Both arrays lie at the targets."""
    design, batch = slice_.pool.mean.design(covariates), slice_.batch
    shares, means, variances = np.array([point.weight for point in slice_.points]), [], []
    for point in slice_.points:
        if slice_.is_constant:
            centre, unexplained = next(slice_.components())[1], 0 * design
        else:
            field = slice_.meshed.field(point.values, at_targets=True)
            noise = noise_variance(point.values, field.floor * field.scale**2)
            smoothed = FactoredBatch(field, batch, noise).smoothed
            unexplained = design - smoothed[:-1]
            centre = batch.offset + smoothed[-1] + point.linear.mean @ unexplained
        used = (weights > 0) & np.isfinite(centre)
        if not used.any():
            return np.full(2, np.nan)
        own = np.where(used, weights, 0) / weights[used].sum()
        means.append(own[used] @ centre[used])
        if slice_.is_constant:
            return np.array([means[0], 0.0])
        leverage = unexplained[:, used] @ own[used]
        of_mean = leverage @ point.linear.covariance @ leverage
        variances.append(_variance_of_sum(field, batch, noise, own) + of_mean)
    mean = shares @ means
    return np.array([mean, np.sqrt(shares @ (variances + (means - mean) ** 2))])


def _variance_of_sum(field: Field, batch: Batch, noise: float, weights: Array) -> float:
    """Given the coefficients of the mean."""
    obs_operator, engines, precisions = field.obs_operator, field.engines, batch.weights
    is_plain = field.is_even and precisions is None
    is_at_data = obs_operator.targets is None and not weights[~batch.observed].any()
    if is_plain and is_at_data and obs_operator.sites.rectilinear:
        # There the posterior covariance is the noise times the smoother, which every engine has.
        totals = (obs_operator.sums @ weights)[obs_operator.position] * batch.observed
        smoothed = FactoredBatch(field, replace(batch, data=totals[None]), noise).smoothed
        return noise * max(float(weights @ smoothed[-1]), 0.0)
    if is_plain:
        engine = SparseEngine(engines.system, batch.observed)
    else:
        precisions = np.ones(batch.observed.size) if precisions is None else precisions
        precisions = field.at_sites**2 * precisions
        engine = WeightedEngine(engines.system, batch.observed, precisions)
    scaled = np.where(weights > 0, weights * field.scale * field.at_targets, 0)
    return engine.condition(field.range, noise / field.scale**2).variance_of_sum(scaled)
