"""The contract between the hyperparameter search and the linear algebra of one Gaussian model.

Observations have the covariance s² (A inverse(Q) A' + t I) =: s² Sigma, where Q is the unit field's
precision and t is the *noise ratio*. An engine knows one mesh and one pattern of missing values. It
never sees s, nor which of its columns are data and which are covariates.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from xspde._compile import kernel
from xspde._types import Array

# A job of up to so many slices gains little from sharing work between them.
FEW_SLICES = 4


class Conditioned(Protocol):
    """An engine at one range and one noise ratio."""

    nbytes: int

    @property
    def log_determinant(self) -> float:
        """log |Sigma|, which an engine may get for nothing from an earlier `gram`."""

    def gram(self, loaded: Any, shared: Array, own: Array) -> Array:
        """Z' inverse(Sigma) Z for each row of ``own``; Z is the ``shared`` columns and its own."""

    def smooth(self, loaded: Any, columns: Array) -> Array:
        """The conditional mean of the field at the targets, with each column as the data."""

    def variance(self) -> Array:
        """The conditional variance of the unit field at the targets."""

    def errors(self, generator: np.random.Generator, count: int) -> Array:
        """Columns of joint draws of the unit field at the targets, less its conditional mean."""


class Engine(Protocol):
    """``count`` is the number of observations. The likelihood hardly changes as the noise ratio
    falls below ``floor``, which is about the least eigenvalue of the rest of Sigma."""

    count: int
    floor: float

    def load(self, columns: Array) -> Any:
        """Prepare ``(columns, sites)`` values, which are zero at the missing sites."""

    def condition(self, practical_range: float, noise_ratio: float) -> Conditioned:
        """Factorise, for a range in the mesh's unit of length (km on the Earth).

        Raises `numpy.linalg.LinAlgError` where precision runs out.
        """


class Request(NamedTuple):
    """An engine, and the arguments of `Conditioned.gram`."""

    engine: Engine
    loaded: Any
    shared: Array
    own: Array


def paired_products(left: Array, right: Array, shared: int, each: int) -> Array:
    """Blocks of left' right, whose columns are ``shared`` ones and then groups of ``each``."""
    sums = _paired_sums(np.ascontiguousarray(left), np.ascontiguousarray(right), shared, each)
    groups = (left.shape[1] - shared) // each
    gram = np.empty((groups, shared + each, shared + each))
    gram[:, :shared, :shared] = sums[:shared, :shared]
    gram[:, :shared, shared:] = sums[:shared, shared:].reshape(shared, groups, each).swapaxes(0, 1)
    gram[:, shared:, :shared] = gram[:, :shared, shared:].swapaxes(1, 2)
    for lag in range(each):
        first = shared + np.arange(each - lag)
        within = sums[shared + lag, shared:].reshape(groups, each)[:, : each - lag]
        gram[:, first, first + lag] = gram[:, first + lag, first] = within
    return gram


def paired_rows(left: Array, right: Array, shared: int, each: int) -> Array:
    """As `paired_products`, for rows in place of columns."""
    if len(left) == shared + each:
        return (left @ right.T)[None]
    own = [part[shared:].reshape(-1, each, part.shape[1]) for part in (left, right)]
    gram = np.empty((len(own[0]), shared + each, shared + each))
    gram[:, :shared, :shared] = left[:shared] @ right[:shared].T
    gram[:, shared:, :shared] = own[1] @ left[:shared].T
    gram[:, :shared, shared:] = gram[:, shared:, :shared].mT
    gram[:, shared:, shared:] = own[0] @ own[1].mT
    return gram


@kernel
def _paired_sums(left: Array, right: Array, shared: int, each: int) -> Array:
    """A row for each shared column with all; then one for each column with that ``lag`` after."""
    count = left.shape[1]
    sums = np.zeros((shared + each, count))
    for row in range(len(left)):
        for common in range(shared):
            value = left[row, common]
            for column in range(count):
                sums[common, column] += value * right[row, column]
        for lag in range(each):
            for column in range(count - lag):
                sums[shared + lag, column] += left[row, column] * right[row, column + lag]
    return sums
