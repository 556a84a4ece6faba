"""Estimating the parameters of `Helmholtz` for one pool of slices."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from xspde._types import Array
from xspde.bivariate.conditional import Layout
from xspde.bivariate.estimate import Likelihood, estimate, extent
from xspde.bivariate.likelihood import Block, Pool, Whitened, without_polar_rows
from xspde.helmholtz.covariance import PARTS, HelmholtzCovariance
from xspde.helmholtz.harmonics import GlobeLikelihood, is_globe
from xspde.inference.parameters import ParameterSpace, Scale, Stated, Values
from xspde.inference.posterior import Posterior
from xspde.inference.screening import is_constant
from xspde.models.helmholtz import LEAST_SMOOTHNESS, MOST_SMOOTHNESS
from xspde.status import Status

_FEWEST_VALUES = 6


def fit(layout: Layout, values: Array, stated: Stated, method: str, curvature: float) -> Posterior:
    """``values`` are ``(members, sites, 2)``, with NaN where missing."""
    sites, values = layout.sites, without_polar_rows(layout.sites, values)
    seen = ~np.isnan(values)
    if seen.sum() < _FEWEST_VALUES:
        return Posterior(Status.TOO_FEW_VALUES)
    components = [own[~np.isnan(own)] for own in np.moveaxis(values, -1, 0)]
    components = [own for own in components if own.size]
    speed = float(np.sqrt(np.nanmean(values**2)))
    is_uniform = all(map(is_constant, components))
    if speed == 0 or (is_uniform and not curvature):  # on the sphere it would have to turn
        calm = dict.fromkeys(["rotational_sigma", "divergent_sigma", "noise_sd"], 0.0)
        return Posterior.exact(Status.CONSTANT, calm | {"background_sigma": speed})

    spread = speed / 10 if is_uniform else float(np.mean([own.var() for own in components])) ** 0.5
    used = sites[seen.any(axis=(0, 2))]
    scales = {"background_sigma": Scale(speed / 2, 1.5), "noise_sd": Scale(spread / 10, 2)}
    for part in PARTS:
        scales[f"{part}_range"] = Scale(extent(used) / 4, 1.5)
        scales[f"{part}_sigma"] = Scale(spread / 2**0.5, 2)
        scales[f"{part}_smoothness"] = Scale(3, 1.5, LEAST_SMOOTHNESS, MOST_SMOOTHNESS)
    pool = Pool(sites, values[..., None])

    def whitened(blocks: Sequence[Block], values: Values) -> Whitened:
        return pool.whitened(blocks, HelmholtzCovariance(values, curvature))

    rough: Likelihood = partial(whitened, pool.rough)
    fine: Likelihood = partial(whitened, pool.fitted)
    present = values[seen.any(axis=(1, 2))]
    if layout.circles and pool.fitted is not pool.complete and is_globe(layout.circles, present):
        rough = fine = GlobeLikelihood(layout.circles, present)
    # Over a small region the background is a uniform flow, which is of neither kind.
    turning = curvature * used[:, :3].var(axis=0).sum()
    derived = {"rotational_share": partial(_share, turning)}
    space = ParameterSpace(stated, scales, method)
    return estimate(space, rough, fine, partial(whitened, pool.complete), {}, derived)


def _share(turning: float, values: Mapping[str, Array]) -> Array:
    rotational = values["rotational_sigma"] ** 2 + turning * values["background_sigma"] ** 2
    return rotational / (rotational + values["divergent_sigma"] ** 2)
