"""Slices screened for a likelihood, and batched where they can share a factor."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from xspde._types import Array
from xspde.inference.general.fields import Family
from xspde.inference.general.responses import response_of
from xspde.inference.general.terms import has_common_noise
from xspde.inference.regression import Unit, clean, clean_covariates
from xspde.inference.screening import screen
from xspde.models.likelihoods import Binomial, Gaussian, Poisson
from xspde.status import Status

# A known noise sd is raised to this share of the data's spread, which double precision can carry.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class Batch:
    """Slices with the same missing values and the same noise, with zeros where they are missing.

    Gaussian ``data`` are less the ``offset``, and their noise precision goes as ``weights``.
    """

    observed: Array
    design: Array  # (slices or 1, coefficients, sites)
    data: Array  # (slices, sites)
    known: Array
    offset: float
    weights: Array | None

    def only(self, kept: Array) -> "Batch":
        return replace(
            self, observed=self.observed & kept, design=self.design * kept, data=self.data * kept
        )


def screened(
    family: Family, values: Array, covariates: Array, known: Array
) -> tuple[Array, Array, Array, Status]:
    """A unit's values with NaN where they cannot be used, its covariates, what is known of each
    value, and the worst fault. A slice with an impossible value is left out whole."""
    likelihood, readout = family.problem.spec.likelihood, family.readout
    response = response_of(likelihood)
    known = np.broadcast_to(clean_covariates(known), values.shape)
    cleaned, covariates, status = clean(values, covariates, readout)
    if is_count := isinstance(likelihood, Poisson | Binomial):  # equal counts need not be copies
        cleaned = np.array([screen(one, 1)[0] for one in values])
        cleaned[np.isinf(cleaned).any(axis=1)] = np.nan
        cleaned = np.where(np.isnan(covariates).any(axis=1) | ~readout.known, np.nan, cleaned)
    is_impossible = known < 0 if response is None else ~response.is_possible(cleaned, known)
    cleaned = np.where(np.isnan(known) | ~family.terrain.usable, np.nan, cleaned)
    if (spoilt := (is_impossible & ~np.isnan(cleaned)).any(axis=1)).any():
        cleaned[spoilt], status = np.nan, Status.OUTSIDE_SUPPORT
    if is_count:
        cleaned = np.where(known > 0, np.abs(np.round(cleaned)), np.nan)

    is_weighted = bool(family.terrain.names["sigma"]) or not has_common_noise(likelihood)
    if is_weighted and readout.sites.rectilinear and not readout.is_one_to_one:
        for row in cleaned:  # a pole's row, or a repeated meridian, is one observation
            seen = np.flatnonzero(~np.isnan(row))
            row[np.delete(seen, np.unique(readout.position[seen], return_index=True)[1])] = np.nan
    return cleaned, covariates, known, status


def batches(family: Family, unit: Unit, values: Array, known: Array) -> list[Batch]:
    """Of the slices that `screened` gave. ``unit`` lays out the mean."""
    likelihood = family.problem.spec.likelihood
    is_gaussian = isinstance(likelihood, Gaussian)
    groups = defaultdict(list)
    for index, row in enumerate(values):
        missing = np.isnan(row)
        if len(values) == 1 or not missing.all():
            key = np.where(missing, -1, known[index]).tobytes() if is_gaussian else index
            groups[key].append(index)
    made = []
    for members in groups.values():
        observed = ~np.isnan(values[members[0]])
        own = unit.covariates if len(unit.covariates) == 1 else unit.covariates[members]
        design = np.where(observed, [unit.design(one) for one in own], 0.0)
        data = np.where(observed, values[members] - (unit.offset if is_gaussian else 0), 0.0)
        given, weights = np.where(observed, known[members[0]], 1.0), None
        if is_gaussian and not has_common_noise(likelihood):
            least = _LEAST_NOISE * (np.abs(data).max() or given[observed].max(initial=0) or 1.0)
            weights = np.maximum(given, least) ** -2.0
        made.append(Batch(observed, design, data, given, unit.offset, weights))
    return made
