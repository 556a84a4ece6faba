"""Estimating the parameters of `Coupled` for one pool of slices."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from xspde._types import Array
from xspde.bivariate.estimate import PairPosterior, estimate, extent, noise_prior
from xspde.bivariate.likelihood import Block, Pool, Whitened, without_polar_rows
from xspde.bivariate.mean import PairMean
from xspde.coupled.covariance import CoupledCovariance
from xspde.inference.linear_mean import LinearMean
from xspde.inference.parameters import ParameterSpace, Scale, Stated, Values
from xspde.inference.summaries import point_summary
from xspde.models.matern import LEAST_SMOOTHNESS, MOST_SMOOTHNESS
from xspde.status import Status


def fit(
    sites: Array, values: Array, covariates: Array, stated: Stated, betas: list[str], method: str
) -> PairPosterior:
    """The arguments are those of `PairMean`, with NaN where a value is missing."""
    values = without_polar_rows(sites, values)
    mean = PairMean(values, covariates, stated, betas, method)
    stated, failures = mean.without_coefficients(stated), mean.failures
    for number, (name, own) in enumerate(mean.means.items()):
        if own.status:  # it tells nothing of the other, which is fitted alone
            stated |= dict.fromkeys([f"{name}_sigma", f"{name}_noise_sd", "coupling"], 0.0)
            stated |= dict.fromkeys([f"{name}_range", f"{name}_smoothness"], np.nan)
            mean.columns[:, :, number, -1] = np.nan
        else:
            stated[f"{name}_noise_sd"] = noise_prior(stated[f"{name}_noise_sd"], own.scale)
    if all(own.status for own in mean.means.values()):
        if failures:
            return PairPosterior(max(failures.values()))
        return PairPosterior.exact(Status.CONSTANT, stated | mean.known)  # type: ignore[return-value]
    size = extent(sites[~np.isnan(mean.columns[..., -1]).all(axis=(0, 2))])
    if not size:
        return PairPosterior(Status.TOO_FEW_VALUES)
    pool = Pool(sites, mean.columns)

    def whitened(blocks: Sequence[Block], values: Values) -> Whitened:
        return mean.with_priors(pool.whitened(blocks, CoupledCovariance(values)))

    space = ParameterSpace(stated, _scales(mean.means, size), method)
    rough, fine, complete = (partial(whitened, b) for b in (pool.rough, pool.fitted, pool.complete))
    found = estimate(space, rough, fine, complete, mean, {"correlation": _correlation})
    found.status = found.status or max(own.status for own in mean.means.values())
    for name in failures:  # the zeros above only stood in for what is not known
        unknown = [f"{name}_sigma", f"{name}_noise_sd", "coupling", "correlation"]
        found.summaries |= dict.fromkeys(unknown, point_summary(np.nan))
        found.draws = {}
        for point in found.design:
            point |= dict.fromkeys(mean.names[name], np.nan)
    # The second's own field may be too faint to have a range, and is none the worse for it.
    if "first_range" in space.names:
        found.check_range("first_range", size)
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
