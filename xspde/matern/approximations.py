"""The one place where a likelihood's Gaussian approximation is chosen."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xspde._types import Array
from xspde.inference.likelihoods import response_of
from xspde.inference.linear_mean import InterceptPrior, Linear
from xspde.inference.outliers import Map, OutlierSearch
from xspde.matern.fields import MeshedModel
from xspde.matern.latent import Laplace
from xspde.matern.observations import Batch
from xspde.matern.problem import SpatialProblem
from xspde.matern.robust import ExpectationPropagation
from xspde.models.likelihoods import Gaussian, StudentT


def approximation(
    meshed: MeshedModel,
    data: Sequence[Batch],
    prior: InterceptPrior | None = None,
    linear: Linear | None = None,
) -> Laplace | ExpectationPropagation | None:
    """For a pool's batches. None for the Gaussian, which needs none."""
    problem = meshed.problem
    if isinstance(problem.spec.likelihood, StudentT):
        values = np.array([np.where(batch.observed, batch.data[0], np.nan) for batch in data])
        kept = without_outliers(problem, values, np.array([batch.design[0] for batch in data]))
        return ExpectationPropagation(data, list(np.isnan(kept)), prior, linear)
    response = response_of(problem.spec.likelihood)
    return Laplace(response, data, prior, linear) if response else None


def as_gaussian(problem: SpatialProblem) -> SpatialProblem:
    """Under `StudentT`, a search starts where it would under a Gaussian likelihood."""
    if not isinstance(problem.spec.likelihood, StudentT):
        return problem
    plain = copy.copy(problem)
    plain.spec = replace(problem.spec, likelihood=Gaussian())
    return plain


def without_outliers(problem: SpatialProblem, values: Array, covariates: Array) -> Array:
    """Under `StudentT`, searches start from the ``(slices, sites)`` values that look sound."""
    if not isinstance(problem.spec.likelihood, StudentT):
        return values
    sites, kept = np.arange(problem.sites.size), values.copy()
    maps = (Map(sites, row, covariates[i % len(covariates)]) for i, row in enumerate(values))
    # A sound value that is dropped here costs little, since the search takes it back.
    kept[OutlierSearch(problem.sites).find(maps, strictness=0.5)[:2]] = np.nan
    return kept
