"""Slices made ready for an engine: standardised, and grouped by their missing values."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from xspde._types import Array
from xspde.inference.linear_mean import LinearMean


@dataclass(frozen=True)
class Pool:
    """Slices that share parameters. A slice that is fitted apart is a pool of one."""

    values: Array  # (slices, sites), NaN where missing
    covariates: Array  # (slices or 1, covariates, sites)
    mean: LinearMean

    @classmethod
    def of(cls, values: Array, covariates: Array, intercept: float | None, spare: int) -> "Pool":
        """It needs ``spare`` more observations than its mean has coefficients."""
        return cls(values, covariates, LinearMean.of(*_seen(values, covariates), intercept, spare))

    def exact_mean(self) -> Array:
        """The intercept and the coefficients that explain a constant pool."""
        return self.mean.least_squares(*_seen(self.values, self.covariates))


def _seen(values: Array, covariates: Array) -> tuple[Array, Array]:
    seen = ~np.isnan(values)
    if not covariates.size:
        return (data := values[seen]), np.empty((0, data.size))
    every = np.broadcast_to(covariates, (len(values), *covariates.shape[1:]))
    return values[seen], every.swapaxes(0, 1)[:, seen]


@dataclass(frozen=True)
class Stack:
    """The columns of slices that have the same missing values. A slice's design and data are the
    ``shared`` columns and its row of ``own``, with the data last."""

    members: list[tuple[int, int]]  # pool and slice
    observed: Array
    columns: Array
    shared: Array
    own: Array


def group_by_mask(
    pools: list[Pool], chosen: list[int], keep_empty: bool = False
) -> list[list[tuple[int, int]]]:
    """The slices of the ``chosen`` pools, grouped by their missing values."""
    groups = defaultdict(list)
    for number in chosen:
        for index, values in enumerate(pools[number].values):
            if not (missing := np.isnan(values)).all() or keep_empty:
                groups[np.packbits(missing).tobytes()].append((number, index))
    return list(groups.values())


def stack(pools: list[Pool], members: list[tuple[int, int]], covariates_vary: bool) -> Stack:
    first = pools[members[0][0]]
    observed = ~np.isnan(first.values[members[0][1]])
    shared = int(first.mean.has_intercept) if covariates_vary else first.mean.coefficient_count
    each = first.mean.coefficient_count - shared + 1
    columns = np.empty((shared + each * len(members), observed.size))
    columns[:shared] = first.mean.design(first.covariates[0])[:shared]
    own = np.arange(shared, len(columns)).reshape(-1, each)
    for rows, (number, index) in zip(own, members, strict=True):
        pool = pools[number]
        if each > 1:
            columns[rows[:-1]] = pool.mean.design(pool.covariates[index])[shared:]
        columns[rows[-1]] = (pool.values[index] - pool.mean.offset) / pool.mean.scale
    columns[:, ~observed] = 0.0
    return Stack(members, observed, columns, np.arange(shared), own)
