"""Estimating the parameters of `Coupled` for one pool of slices."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from xspde._types import Array
from xspde.bivariate.estimate import estimate, extent
from xspde.bivariate.likelihood import Block, Pool, Whitened, without_polar_rows
from xspde.coupled.covariance import PARTS, CoupledCovariance
from xspde.inference.linear_mean import LinearMean
from xspde.inference.parameters import ParameterSpace, Scale, Stated, Values
from xspde.inference.posterior import Posterior
from xspde.inference.summaries import point_summary
from xspde.models.base import fixed
from xspde.models.matern import LEAST_SMOOTHNESS, MOST_SMOOTHNESS
from xspde.status import Status


def fit(sites: Array, values: Array, stated: Stated, method: str) -> Posterior:
    """``values`` are ``(members, sites, 2)``, with NaN where missing."""
    stated, means, values = dict(stated), {}, without_polar_rows(sites, values)
    intercepts = {part: stated.pop(f"{part}_intercept") for part in PARTS}
    for part, own in zip(PARTS, np.moveaxis(values, -1, 0), strict=True):
        own = own[~np.isnan(own)]
        means[part] = LinearMean.of(own, np.empty((0, own.size)), fixed(intercepts[part]), spare=3)
    if any(mean.status == Status.TOO_FEW_VALUES for mean in means.values()):
        return Posterior(Status.TOO_FEW_VALUES)
    offsets = {f"{part}_intercept": mean.offset for part, mean in means.items()}
    values = values - list(offsets.values())
    # A constant variable tells nothing of the other, which is then fitted alone.
    constant = [part for part in PARTS if means[part].status == Status.CONSTANT]
    for part in constant:
        values[..., PARTS.index(part)] = np.nan
        stated |= dict.fromkeys([f"{part}_sigma", f"{part}_noise_sd", "coupling"], 0.0)
        stated |= dict.fromkeys([f"{part}_range", f"{part}_smoothness"], np.nan)
    if len(constant) == 2:
        return Posterior.exact(Status.CONSTANT, stated | offsets)  # type: ignore[arg-type]

    free = [part for part in PARTS if means[part].has_intercept and part not in constant]
    pool = Pool(sites, values, np.eye(2)[:, [PARTS.index(part) for part in free]])
    # A prior on an intercept counts as one more observation of it.
    priors = {part: means[part].prior(intercepts[part], method) for part in free}
    stated_priors = [(free.index(part), prior) for part, prior in priors.items() if prior]
    log_sds = np.log([prior.sd for _, prior in stated_priors])
    rows = [np.append(np.eye(len(free))[i], prior.mean) / prior.sd for i, prior in stated_priors]

    def whitened(blocks: Sequence[Block], values: Values) -> Whitened:
        white = pool.whitened(blocks, CoupledCovariance(values))
        return Whitened(np.append(white.log_sds, log_sds), np.vstack([white.columns, *rows]))

    used = sites[~np.isnan(values).all(axis=(0, 2))]
    space = ParameterSpace(stated, _scales(means, extent(used)), method)
    estimated = {f"{part}_intercept": means[part].offset for part in free}
    rough, fine, complete = (partial(whitened, b) for b in (pool.rough, pool.fitted, pool.complete))
    derived = {} if constant else {"correlation": _correlation}
    found = estimate(space, rough, fine, complete, estimated, derived)
    if found.summaries:
        found.summaries = {k: point_summary(v) for k, v in offsets.items()} | found.summaries
    if method != "ml":
        found.log_evidence += sum(means[p].log_flat_prior(priors[p] is not None) for p in free)
    found.status = found.status or (Status.CONSTANT if constant else Status.OK)
    return found


def _scales(means: Mapping[str, LinearMean], size: float) -> dict[str, Scale]:
    ratio = means["second"].scale / means["first"].scale
    scales = {"coupling": Scale(0.0, 2, -math.inf, unit=ratio)}
    for part, mean in means.items():
        scales[f"{part}_range"] = Scale(size / 4, 1.5)
        scales[f"{part}_sigma"] = Scale(mean.scale, 2)
        scales[f"{part}_smoothness"] = Scale(1, 1.5, LEAST_SMOOTHNESS, MOST_SMOOTHNESS)
        scales[f"{part}_noise_sd"] = Scale(mean.scale / 10, 2)
    return scales


def _correlation(values: Mapping[str, Array]) -> Array:
    shared = values["coupling"] * values["first_sigma"]
    return shared / np.hypot(shared, values["second_sigma"])
