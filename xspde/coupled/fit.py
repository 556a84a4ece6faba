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
from xspde.inference.summaries import MEDIAN
from xspde.matern.problem import MOST_DIAMETERS_PER_RANGE
from xspde.models.base import fixed
from xspde.models.matern import LEAST_SMOOTHNESS, MOST_SMOOTHNESS
from xspde.status import Status


def fit(
    sites: Array, values: Array, covariates: Array, stated: Stated, betas: list[str], method: str
) -> Posterior:
    """``values`` are ``(members, sites, 2)``, with NaN where missing, and ``covariates`` are
    ``(covariates, members, sites)``. Their coefficients are named ``betas``."""
    stated, values = dict(stated), without_polar_rows(sites, values)
    names = {part: [f"{part}_{name}" for name in ("intercept", *betas)] for part in PARTS}
    intercepts = {part: stated[f"{part}_intercept"] for part in PARTS}
    stated = {k: v for k, v in stated.items() if not any(k in own for own in names.values())}
    means = {}
    known: Values = {}
    for part, own in zip(PARTS, np.moveaxis(values, -1, 0), strict=True):
        data = own[~np.isnan(own)], covariates[:, ~np.isnan(own)]
        mean = means[part] = LinearMean.of(*data, fixed(intercepts[part]), spare=3)
        if mean.status == Status.CONSTANT:  # it tells nothing of the other, which is fitted alone
            known |= dict(zip(names[part], mean.least_squares(*data), strict=True))
            stated |= dict.fromkeys([f"{part}_sigma", f"{part}_noise_sd", "coupling"], 0.0)
            stated |= dict.fromkeys([f"{part}_range", f"{part}_smoothness"], np.nan)
            own[:] = np.nan
        elif mean.status:
            return Posterior(mean.status)
    varying = {part: mean for part, mean in means.items() if not mean.status}
    if not varying:
        return Posterior.exact(Status.CONSTANT, stated | known)  # type: ignore[arg-type]

    # The design has the first variable's columns, and then the second's.
    width = sum(mean.coefficient_count for mean in varying.values())
    columns, start = np.zeros((*values.shape, width + 1)), 0
    coefficients: dict[str, tuple[Array, float]] = {}
    columns[..., -1] = values - [mean.offset for mean in means.values()]
    prior_log_sds, prior_rows, flat = [], [], 0.0
    for part, mean in varying.items():
        place = np.eye(mean.coefficient_count, width, start)
        design = mean.design(covariates.reshape(len(betas), values[..., 0].size))
        columns[:, :, PARTS.index(part), :-1] = (design.T @ place).reshape(*values.shape[:2], width)
        matrix, shift = mean.to_raw()
        coefficients |= dict(zip(names[part], zip(matrix @ place, shift, strict=True), strict=True))
        if prior := mean.prior(intercepts[part], method):  # it counts as one more observation
            prior_log_sds.append(math.log(prior.sd))
            prior_rows.append(np.append(prior.row @ place, prior.mean) / prior.sd)
        flat += mean.log_flat_prior(prior is not None)
        start += mean.coefficient_count
    pool = Pool(sites, columns)

    def whitened(blocks: Sequence[Block], values: Values) -> Whitened:
        log_sds, white = pool.whitened(blocks, CoupledCovariance(values))
        return Whitened(np.append(log_sds, prior_log_sds), np.vstack([white, *prior_rows]))

    used = sites[~np.isnan(values).all(axis=(0, 2))]
    space = ParameterSpace(stated, _scales(means, extent(used)), method)
    rough, fine, complete = (partial(whitened, b) for b in (pool.rough, pool.fitted, pool.complete))
    coefficients |= {name: (np.zeros(width), value) for name, value in known.items()}
    found = estimate(space, rough, fine, complete, coefficients, {"correlation": _correlation})
    found.log_evidence += flat * (method != "ml")
    found.status = found.status or (Status.CONSTANT if known else Status.OK)
    # The second's own field may be too faint to have a range, and is none the worse for it.
    if not found.status and "first_range" in space.names:
        is_long = found.summaries["first_range"][MEDIAN] > MOST_DIAMETERS_PER_RANGE * extent(used)
        found.status = Status.RANGE_BEYOND_DOMAIN if is_long else Status.OK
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
    return shared / np.hypot(shared, values["second_sigma"]).clip(1e-300)
