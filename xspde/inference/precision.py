"""The precision of a Matérn field's weights on a mesh, as a function of its range."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from xspde._types import Array
from xspde.geometry.elements import Elements
from xspde.inference.matern_math import log_unit_variance
from xspde.linalg.factor import Pattern


def operator_power(smoothness: float, dimension: int) -> float:
    """alpha, the power of kappa² - Laplacian in the precision."""
    return smoothness + dimension / 2


class MaternPrecision:
    """Q = K (inverse(C) K)^(alpha - 1) with K = kappa² M + G (Lindgren, Rue and Lindström 2011).

    This is the *unit* field, with tau = 1. Its fine structure does not depend on the range, which
    leaves the likelihood nearly separable in the range and the noise.
    """

    def __init__(self, elements: Elements, smoothness: float) -> None:
        self.elements, self.smoothness = elements, smoothness
        self.alpha = operator_power(smoothness, elements.dimension)
        self._log_determinants: dict[float, float] = {}

    def kappa_squared(self, practical_range: float) -> float:
        return 8 * self.smoothness / practical_range**2

    def variance(self, practical_range: float) -> float:
        """The marginal variance of the continuous unit field."""
        place = self.elements.dimension, self.elements.manifold == "sphere"
        return math.exp(log_unit_variance(math.log(practical_range), self.smoothness, *place))

    @cached_property
    def terms(self) -> list[sp.csr_array]:
        """The matrices that multiply the powers of kappa² in Q."""
        operator = [self.elements.stiffness, self.elements.blended_mass]
        scaled = [sp.diags_array(1 / self.elements.mass) @ part for part in operator]
        terms = operator
        for _ in range(round(self.alpha) - 1):
            terms = polynomial_product(terms, scaled)
        return terms

    @cached_property
    def structure(self) -> sp.csr_array:
        """Where Q may be non-zero."""
        links = structure_of(abs(self.elements.stiffness) + abs(self.elements.blended_mass))
        structure = links
        for _ in range(round(self.alpha) - 1):
            structure = structure @ links
        return structure

    def log_determinant(self, practical_range: float) -> float:
        """log |Q|, from the much sparser K."""
        if practical_range not in self._log_determinants:
            pattern, stiffness, mass = self._operator_pattern
            factor = pattern.factorise(stiffness + self.kappa_squared(practical_range) * mass)
            self._log_determinants[practical_range] = (
                self.alpha * factor.log_determinant
                - (self.alpha - 1) * np.log(self.elements.mass).sum()
            )
        return self._log_determinants[practical_range]

    def split(self, weights: Array, practical_range: float) -> tuple[Array, Array]:
        """U and V with U'V = weights' Q weights, without the cancellation of forming Q."""
        elements = self.elements
        operator = elements.stiffness + self.kappa_squared(practical_range) * elements.blended_mass
        mass = elements.mass[:, None]
        for _ in range(round(self.alpha) // 2):
            weights = operator @ weights / mass
        return weights, operator @ weights if round(self.alpha) % 2 else mass * weights

    @cached_property
    def _operator_pattern(self) -> tuple[Pattern, Array, Array]:
        stiffness, mass = self.elements.stiffness, self.elements.blended_mass
        pattern = Pattern(abs(stiffness) + abs(mass), self.elements.directions)
        return pattern, pattern.values_of(stiffness), pattern.values_of(mass)


def polynomial_product(
    left: Sequence[sp.sparray], right: Sequence[sp.sparray]
) -> list[sp.csr_array]:
    """Of two polynomials whose coefficients, in ascending powers, are matrices."""
    terms: dict[int, sp.csr_array] = {}
    for i, first in enumerate(left):
        for j, second in enumerate(right):
            product = sp.csr_array(first @ second)
            terms[i + j] = terms[i + j] + product if i + j in terms else product
    return list(terms.values())


def structure_of(matrix: sp.sparray) -> sp.csr_array:
    """Ones where ``matrix`` has entries, so that no product of such can cancel."""
    rows = sp.csr_array(matrix)
    ones = np.ones(rows.nnz, dtype=np.float32)
    return sp.csr_array((ones, rows.indices.copy(), rows.indptr.copy()), shape=rows.shape)
