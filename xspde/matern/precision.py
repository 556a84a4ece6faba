"""The precision of a Matérn field's weights on a mesh, as a function of its range.

With K = kappa² M + G and L = inverse(C) K, the covariance is L^-alpha inverse(C). For a whole
alpha, the precision is the sparse C L^alpha (Lindgren, Rue and Lindström 2011).

Otherwise alpha = n + p, and L^-p is approximated by k + sum of a / (L + b): the field u is a sum of
Markov fields (Bolin, Simas and Xiong). They share the factor L^-n, so the unknowns are u itself
and the *parts* v of the rougher field L^h u, with h = n // 2. The parts have narrow stencils and no
data, which makes the factor several times cheaper than that of the stacked Markov fields.

A blur b puts B u in the place of u, where B = 1 + b² (L - kappa²) is again a polynomial in L.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from xspde._compile import kernel
from xspde._types import Array
from xspde.geometry.elements import Elements
from xspde.geometry.lattice import Lattice
from xspde.geometry.sites import Sites
from xspde.linalg.factor import Factor, Pattern
from xspde.matern.covariance import log_unit_variance
from xspde.matern.mixture import log_variance_left
from xspde.matern.rational import Fractions, partial_fractions, split_power

# By dimension. A line's mesh is far finer, so that its spectrum is wider, and its factor is cheap.
_DEFAULT_ORDER = {1: 5, 2: 2}


def operator_power(smoothness: float, dimension: int) -> float:
    """alpha, the power of kappa² - Laplacian in the precision."""
    return smoothness + dimension / 2


def blur_power(blur: float, edge: float) -> float:
    """What a blur adds to alpha at the wavenumber 2 / ``edge``, where a mesh's errors matter."""
    return 2 * blur**2 / (blur**2 + edge**2 / 4)


class MaternPrecision:
    """This is the *unit* field, with tau = 1. Its fine structure does not depend on the range,
    which leaves the likelihood nearly separable in the range and the noise.

    The unknowns are ``components`` blocks of one value for each node; the first is the field.
    Precisions on meshes with the same links may share the analyses in ``patterns``.
    """

    def __init__(
        self,
        elements: Elements,
        smoothness: float,
        order: int | None = None,
        patterns: dict | None = None,
        blur: float = 0.0,
        edge: float = math.inf,
    ) -> None:
        """``edge`` is the mesh's usual one, where there is a ``blur``."""
        self.elements, self.smoothness, self.blur = elements, smoothness, blur
        self._matern_whole, self.fraction = split_power(
            operator_power(smoothness, elements.dimension)
        )
        # The degree of the polynomial part of Q, and the power that Q has at the mesh's own scale.
        self.whole = self._matern_whole + 2 * (blur > 0)
        self.alpha = operator_power(smoothness, elements.dimension) + blur_power(blur, edge)
        self.components = 1 + (order or _DEFAULT_ORDER[elements.dimension]) * (self.fraction > 0)
        self.patterns = {} if patterns is None else patterns
        self._log_determinants: dict[float, float] = {}

    def kappa_squared(self, practical_range: float) -> float:
        return 8 * self.smoothness / practical_range**2

    def variance(self, practical_range: float) -> float:
        """The marginal variance of the continuous unit field."""
        place = self.elements.dimension, self.elements.manifold == "sphere"
        sharp = log_unit_variance(math.log(practical_range), self.smoothness, *place)
        left = log_variance_left(
            self.elements.manifold, practical_range, self.smoothness, self.blur
        )
        return math.exp(sharp + left)

    def projector(self, sites: Sites, *, smooth: bool = False) -> sp.csr_array:
        """A, with a column for each unknown."""
        rows = self.elements.projector(sites, self.alpha, smooth=smooth)
        shape = rows.shape[0], self.components * rows.shape[1]
        return sp.csr_array((rows.data, rows.indices, rows.indptr), shape=shape)

    def operator(self, practical_range: float) -> sp.csr_array:
        """K."""
        mass = self.kappa_squared(practical_range) * self.elements.blended_mass
        return sp.csr_array(self.elements.stiffness + mass)

    def spectrum(self, practical_range: float) -> tuple[float, float]:
        """The interval that holds the eigenvalues of L, but for those of the few finest cells."""
        low = self.kappa_squared(practical_range)
        return low, low + self._top_eigenvalue

    def fractions(self, practical_range: float) -> Fractions:
        if not self.fraction:
            return partial_fractions(0.0, 0, 1.0, 1.0)
        return partial_fractions(
            self.fraction, self.components - 1, *self.spectrum(practical_range)
        )

    def blur_shift(self, practical_range: float) -> float:
        """B is blur² times L plus this."""
        return self.blur**-2 - self.kappa_squared(practical_range)

    def couplings(self, practical_range: float) -> Array:
        """Block (i, j) of Q is the sum over powers of ``couplings[power, i, j]`` C L^power."""
        constant, weights, shifts = self.fractions(practical_range)
        half, odd = divmod(self._matern_whole, 2)
        table = np.zeros((max(self.whole, odd + 1) + 1, self.components, self.components))
        sharpen = (
            self.blur**2 * np.array([self.blur_shift(practical_range), 1]) if self.blur else [1]
        )
        table[self._matern_whole : self.whole + 1, 0, 0] = np.convolve(sharpen, sharpen) / constant
        table[odd, 1:, 1:] = 1 / constant
        for power, factor in enumerate(sharpen, start=half + odd):
            table[power, 0, 1:] = table[power, 1:, 0] = -factor / constant
        table[odd, 1:, 1:] += np.diag(shifts / weights)
        table[odd + 1, 1:, 1:] += np.diag(1 / weights)
        return table if self.fraction else table[: self.whole + 1]

    @cached_property
    def terms(self) -> list[sp.csr_array]:
        """For a whole alpha and no blur, the matrices that multiply the powers of kappa² in Q."""
        operator = [self.elements.stiffness, self.elements.blended_mass]
        return operator_powers(operator, self.elements.mass, self.whole)[-1]

    def values(self, pattern: Pattern, practical_range: float) -> Array:
        """The entries of Q, as ``pattern`` lays them out."""
        couplings, values = self.couplings(practical_range), np.zeros(pattern.indices.size)
        operator = [self.operator(practical_range)]
        powers = operator_powers(operator, self.elements.mass, len(couplings) - 1)
        block, node = np.divmod(pattern.order.astype(np.int32), self.elements.size)
        for (matrix,), coupling in zip(powers, couplings, strict=True):
            if coupling.any():
                _add_blocks(
                    matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data,
                    coupling, pattern.indptr, pattern.indices, block, node, values,
                    np.zeros(self.elements.size),
                )  # fmt: skip
        return values

    def pattern_with(self, rows: sp.csr_array) -> Pattern:
        """The analysis of Q + rows' rows, whatever the range."""
        links, coupled = self.elements.links, self.couplings(np.pi * self.blur or 1.0) != 0
        reach = [sp.eye_array(links.shape[0], dtype=links.dtype, format="csr"), links]
        while len(reach) < len(coupled):
            reach.append(structure_of(reach[-1] @ links))
        # A power of L reaches all that a lower one does, so each block needs only its highest.
        highest = np.where(coupled.T, np.arange(len(coupled)), 0).max(axis=2)
        blocks = [[reach[power] for power in row] for row in highest]
        structure = sp.block_array(blocks, format="csr") + rows.T.tocsr() @ rows
        return Pattern(structure, np.tile(self.elements.directions, self.components))

    def log_determinant(self, practical_range: float) -> float:
        """log |Q|, from the much sparser K."""
        if practical_range not in self._log_determinants:
            self._log_determinants[practical_range] = self.log_determinant_from(
                practical_range,
                partial(self._shifted_log_determinant, practical_range),
                np.log(self.elements.mass).sum(),
                self.elements.size,
            )
        return self._log_determinants[practical_range]

    def log_determinant_from(
        self, practical_range: float, shifted: Callable[[float], float], log_mass: float, size: int
    ) -> float:
        """log |Q| for ``size`` nodes, given log |C| and the function log |K + shift C|."""
        constant, weights, shifts = self.fractions(practical_range)
        power = self._matern_whole + self._matern_whole % 2 * shifts.size
        total = power * (shifted(0.0) - log_mass) + log_mass + sum(map(shifted, shifts))
        if self.blur:
            total += 2 * (shifted(self.blur_shift(practical_range)) - log_mass)
            total += 4 * size * math.log(self.blur)
        return total - size * (math.log(constant) + np.log(weights).sum())

    def shifted_factor(self, practical_range: float, shift: float) -> Factor:
        """The factor of K + shift C."""
        pattern, (stiffness, blended, lumped) = self._operator_pattern
        kappa_squared = self.kappa_squared(practical_range)
        return pattern.factorise(stiffness + kappa_squared * blended + shift * lumped)

    def split(self, weights: Array, practical_range: float) -> tuple[Array, Array]:
        """U and V with U'V = weights' Q weights, without the cancellation of forming Q."""
        operator, mass = self.operator(practical_range), self.elements.mass[:, None]
        constant, sizes, shifts = self.fractions(practical_range)
        rest, *parts = np.split(weights, self.components)
        half, odd = divmod(self._matern_whole, 2)
        if self.blur:
            rest = self.blur**2 * (operator @ rest / mass + self.blur_shift(practical_range) * rest)
        for _ in range(half):
            rest = operator @ rest / mass
        if not parts:
            return rest, operator @ rest if odd else mass * rest
        rest = rest - sum(parts)
        left, right = [rest], [(operator @ rest if odd else mass * rest) / constant]
        for part, size, shift in zip(parts, sizes, shifts, strict=True):
            applied = operator @ part
            left.append(applied / mass if odd else part)
            right.append((applied + shift * mass * part) / size)
        return np.vstack(left), np.vstack(right)

    def _shifted_log_determinant(self, practical_range: float, shift: float) -> float:
        if shift == 0 and isinstance(self.elements, Lattice) and self.elements.separates:
            return self.elements.log_determinant(self.kappa_squared(practical_range))
        return self.shifted_factor(practical_range, shift).log_determinant

    @cached_property
    def _top_eigenvalue(self) -> float:
        # Towards a pole the cells narrow without bound, and no order could follow them.
        share = 0.85 if getattr(self.elements, "periodic", False) else 0.98
        local = self.elements.stiffness.diagonal() / self.elements.mass
        # The top eigenvalue is 1.5 times the diagonal for bilinear elements, and 2 for linear ones.
        return 1.8 * float(np.quantile(local, share))

    @cached_property
    def _operator_pattern(self) -> tuple[Pattern, list[Array]]:
        elements = self.elements
        if "operator" not in self.patterns:
            self.patterns["operator"] = Pattern(elements.links, elements.directions)
        pattern = self.patterns["operator"]
        matrices = elements.stiffness, elements.blended_mass, sp.diags_array(elements.mass)
        return pattern, [pattern.values_of(matrix) for matrix in matrices]


def operator_powers(
    operator: Sequence[sp.csr_array], mass: Array, highest: int
) -> list[list[sp.csr_array]]:
    """C L^power from 0 to ``highest``, each a polynomial in whatever ``operator``, K, is one in."""
    scaled = [sp.diags_array(1 / mass) @ part for part in operator] if highest > 1 else []
    powers = [[sp.diags_array(mass, format="csr")], list(operator)]
    while len(powers) <= highest:
        powers.append(polynomial_product(powers[-1], scaled))
    return powers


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


@kernel
def _add_blocks(
    indptr: Array, indices: Array, data: Array, coupling: Array,
    starts: Array, rows: Array, block: Array, node: Array, values: Array, dense: Array,
) -> None:  # fmt: skip
    """Add the Kronecker product of ``coupling`` and a symmetric matrix to a pattern's values."""
    for column in range(node.size):
        own, weights = node[column], coupling[block[column]]
        for entry in range(indptr[own], indptr[own + 1]):
            dense[indices[entry]] = data[entry]
        for place in range(starts[column], starts[column + 1]):
            values[place] += weights[block[rows[place]]] * dense[node[rows[place]]]
        for entry in range(indptr[own], indptr[own + 1]):
            dense[indices[entry]] = 0.0
