"""Slices screened for a likelihood, and batched where they can share a factor."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from xspde._types import Array
from xspde.inference.likelihoods import response_of
from xspde.inference.screening import screen
from xspde.matern.fields import MeshedModel
from xspde.matern.pools import Pool
from xspde.matern.terms import has_common_noise
from xspde.models.likelihoods import ADDITIVE, Binomial, Gaussian, Poisson
from xspde.status import Status

# A known noise sd is raised to this share of the data's spread, which double precision can carry.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class Batch:
    """Slices with the same missing values and the same noise, with zeros where they are missing.

    With additive noise, ``data`` are less the ``offset``. Their precision goes as ``weights``.
    """

    observed: Array
    design: Array  # (slices or 1, coefficients, sites)
    data: Array  # (slices, sites)
    companion: Array
    offset: float
    weights: Array | None

    def only(self, kept: Array) -> "Batch":
        return replace(
            self, observed=self.observed & kept, design=self.design * kept, data=self.data * kept
        )


def possible_values(
    meshed: MeshedModel, values: Array, companion: Array
) -> tuple[Array, Array, Status]:
    """``(slices, sites)`` values with NaN where the likelihood cannot use them, each one's noise
    sd, exposure or trials, and the status. A slice with an impossible value is left out whole."""
    likelihood, obs_operator = meshed.problem.spec.likelihood, meshed.obs_operator
    response, status = response_of(likelihood), Status.OK
    companion = np.broadcast_to(screen(companion)[0], values.shape)
    is_count = isinstance(likelihood, Poisson | Binomial)  # equal counts need not be copies
    cleaned = (
        np.where(obs_operator.known, values, np.nan)
        if is_count
        else obs_operator.drop_copies(values)
    )
    is_impossible = companion < 0 if response is None else ~response.is_possible(cleaned, companion)
    cleaned = np.where(np.isnan(companion) | ~meshed.shaping.usable, np.nan, cleaned)
    if (spoilt := (is_impossible & ~np.isnan(cleaned)).any(axis=1)).any():
        cleaned[spoilt], status = np.nan, Status.OUTSIDE_SUPPORT
    if is_count:
        cleaned = np.where(companion > 0, np.abs(np.round(cleaned)), np.nan)

    is_weighted = bool(meshed.shaping.names["sigma"]) or not has_common_noise(likelihood)
    if is_weighted and obs_operator.sites.rectilinear and not obs_operator.is_one_to_one:
        for row in cleaned:  # a pole's row, or a repeated meridian, is one observation
            seen = np.flatnonzero(~np.isnan(row))
            first = np.unique(obs_operator.position[seen], return_index=True)[1]
            row[np.delete(seen, first)] = np.nan
    return cleaned, companion, status


def batches(meshed: MeshedModel, pool: Pool, values: Array, companion: Array) -> list[Batch]:
    """Of the slices that `possible_values` gave. ``pool`` lays out the mean."""
    likelihood = meshed.problem.spec.likelihood
    is_gaussian = isinstance(likelihood, Gaussian)
    offset = pool.mean.offset if isinstance(likelihood, ADDITIVE) else 0
    groups = defaultdict(list)
    for index, row in enumerate(values):
        missing = np.isnan(row)
        if len(values) == 1 or not missing.all():
            key = np.where(missing, -1, companion[index]).tobytes() if is_gaussian else index
            groups[key].append(index)
    made = []
    for members in groups.values():
        observed = ~np.isnan(values[members[0]])
        own = pool.covariates if len(pool.covariates) == 1 else pool.covariates[members]
        design = np.where(observed, [pool.mean.design(one) for one in own], 0.0)
        data = np.where(observed, values[members] - offset, 0.0)
        given, weights = np.where(observed, companion[members[0]], 1.0), None
        if is_gaussian and not has_common_noise(likelihood):
            least = _LEAST_NOISE * (np.abs(data).max() or given[observed].max(initial=0) or 1.0)
            weights = np.maximum(given, least) ** -2.0
        made.append(Batch(observed, design, data, given, pool.mean.offset, weights))
    return made
