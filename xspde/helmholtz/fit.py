"""Estimating the parameters of `Helmholtz` for one pool of slices."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from xspde._types import Array
from xspde.bivariate.conditional import Layout
from xspde.bivariate.estimate import Likelihood, PairPosterior, estimate, extent, noise_prior
from xspde.bivariate.likelihood import Block, Pool, Whitened, without_polar_rows
from xspde.bivariate.mean import PairMean
from xspde.helmholtz.covariance import PARTS, HelmholtzCovariance
from xspde.helmholtz.harmonics import GlobeLikelihood, is_globe
from xspde.inference.parameters import ParameterSpace, Scale, Stated, Values
from xspde.inference.screening import is_constant
from xspde.inference.summaries import MEDIAN
from xspde.models.helmholtz import LEAST_SMOOTHNESS, MOST_SMOOTHNESS
from xspde.status import Status

_FEWEST_VALUES = 6
# A part with under this share of the sd of the rest, a thousandth in variance, has no clear range.
_FAINT = 0.03


def fit(
    layout: Layout,
    values: Array,
    covariates: Array,
    stated: Stated,
    betas: list[str],
    method: str,
    curvature: float,
) -> PairPosterior:
    """The arguments are those of `PairMean`, with NaN where a value is missing."""
    sites, values = layout.sites, without_polar_rows(layout.sites, values)
    seen = ~np.isnan(values)
    if seen.sum() < _FEWEST_VALUES:
        return PairPosterior(Status.TOO_FEW_VALUES)
    mean = PairMean(values, covariates, stated, betas, method)
    if betas and (failures := mean.failures):
        return PairPosterior(max(failures.values()))
    # What the covariates explain exactly leaves no flow.
    values = values * [own.status != Status.CONSTANT for own in mean.means.values()]
    mean.columns[..., -1] = values
    components = [own[~np.isnan(own)] for own in np.moveaxis(values, -1, 0)]
    components = [own for own in components if own.size]
    speed = float(np.sqrt(np.nanmean(values**2)))
    is_uniform = all(map(is_constant, components))
    if speed == 0 or (is_uniform and not curvature):  # on the sphere it would have to turn
        calm = dict.fromkeys(["rotational_sigma", "divergent_sigma", "noise_sd"], 0.0)
        calm |= dict.fromkeys(mean.coefficients, 0.0) | mean.known | {"background_sigma": speed}
        return PairPosterior.exact(Status.CONSTANT, calm)  # type: ignore[return-value]

    spread = speed / 10 if is_uniform else float(np.mean([own.var() for own in components])) ** 0.5
    used = sites[seen.any(axis=(0, 2))]
    if not (size := extent(used)):
        return PairPosterior(Status.TOO_FEW_VALUES)
    scales = {"background_sigma": Scale(speed / 2, 1.5), "noise_sd": Scale(spread / 10, 2)}
    for part in PARTS:
        scales[f"{part}_range"] = Scale(size / 4, 1.5)
        scales[f"{part}_sigma"] = Scale(spread / 2**0.5, 2)
        scales[f"{part}_smoothness"] = Scale(3, 1.5, LEAST_SMOOTHNESS, MOST_SMOOTHNESS)
    pool = Pool(sites, mean.columns)

    def whitened(blocks: Sequence[Block], values: Values) -> Whitened:
        return pool.whitened(blocks, HelmholtzCovariance(values, curvature))

    rough: Likelihood = partial(whitened, pool.rough)
    fine: Likelihood = partial(whitened, pool.fitted)
    present = values[seen.any(axis=(1, 2))]
    is_large = pool.fitted is not pool.complete
    if layout.circles and is_large and not betas and is_globe(layout.circles, present):
        rough = fine = GlobeLikelihood(layout.circles, present)
    # Over a small region the background is a uniform flow, which is of neither kind.
    turning = curvature * used[:, :3].var(axis=0).sum()
    derived = {"rotational_share": partial(_share, turning)}
    stated = mean.without_coefficients(stated)
    stated["noise_sd"] = noise_prior(stated["noise_sd"], spread)
    space = ParameterSpace(stated, scales, method)
    found = estimate(space, rough, fine, partial(whitened, pool.complete), mean, derived)
    if not found.status:
        sds = {name: summary[MEDIAN] for name, summary in found.summaries.items()}
        part = max(PARTS, key=lambda part: sds[f"{part}_sigma"])
        is_clear = sds[f"{part}_sigma"] > _FAINT * max(sds["background_sigma"], sds["noise_sd"])
        if is_clear and f"{part}_range" in space.names:
            found.check_range(f"{part}_range", size)
    return found


def _share(turning: float, values: Mapping[str, Array]) -> Array:
    rotational = values["rotational_sigma"] ** 2 + turning * values["background_sigma"] ** 2
    return rotational / (rotational + values["divergent_sigma"] ** 2)
