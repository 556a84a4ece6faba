"""The engine for any mesh and any missing values: one sparse factor serves every slice."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from xspde._compile import kernel
from xspde._types import Array
from xspde.limits import require_memory
from xspde.linalg.factor import Pattern
from xspde.matern.engines.base import FEW_SLICES, paired_products
from xspde.matern.observation_operator import ObservationOperator, noise_floor
from xspde.matern.precision import MaternPrecision, structure_of

# Right-hand sides are solved this many at a time, which keeps them in cache.
_COLUMNS = 64
# The rounding error, in log likelihood, past which a half solve gives way to a full one.
_HALF_SOLVE_ERROR = 1e-4


def require_sparse_memory(precision: MaternPrecision) -> None:
    """Refuse, before any matrix is built, a mesh whose factor and matrices would not fit."""
    nodes, reach = precision.elements.size, max(precision.whole, 2) + precision.components - 1
    # Measured on lattices: the factor grows as n log n, and the rest as the stencil.
    fill = 21 * math.log2(nodes) * (precision.elements.dimension - 1)
    require_memory(nodes * reach**2 * (fill + 350), f"A mesh of {nodes:,} nodes")


class SparseSystem:
    """What all masks share: the ordering, the symbolic factor and the terms of Q."""

    def __init__(
        self,
        obs_operator: ObservationOperator,
        predicts: bool,
        pattern: Pattern | None = None,
        floor: float | None = None,
        slices: int = 1,
    ) -> None:
        self._floor = floor
        self.obs_operator, self.precision = obs_operator, obs_operator.precision
        # The terms of Q cost as much as its values at several ranges.
        self._has_few_ranges = (predicts and slices <= FEW_SLICES) or pattern is not None
        if pattern is None:
            require_sparse_memory(self.precision)
            rows = structure_of(obs_operator.rows)
            if predicts and obs_operator.target_rows is not obs_operator.rows:
                rows = sp.vstack([rows, structure_of(obs_operator.target_rows)], format="csr")
            pattern = self.precision.pattern_with(rows)
        self.pattern = pattern
        self.ordered_transpose = obs_operator.rows.T.tocsr()[self.pattern.order]
        self._latest: tuple[float, Array] | None = None

    def prior_values(self, practical_range: float) -> Array:
        latest = self._latest
        if latest is not None and latest[0] == practical_range:
            return latest[1]
        if self._has_few_ranges or self.precision.fraction:
            values = self.precision.values(self.pattern, practical_range)
        else:
            powers = self.precision.kappa_squared(practical_range) ** np.arange(len(self._terms))
            values = powers @ self._terms
        self._latest = practical_range, values
        return values

    @cached_property
    def _terms(self) -> Array:
        return np.array([self.pattern.values_of(term) for term in self.precision.terms])

    @cached_property
    def floor(self) -> float:
        return self._floor or noise_floor(self.obs_operator)


@dataclass(frozen=True)
class Loaded:
    """Each position's mean value; deviations of replicates; and, if they do not depend on the
    parameters, A'y and the plain products of the sets of columns met so far."""

    means: Array
    deviations: Array | None
    projected: Array | None
    squares: dict[tuple[int, ...], Array] = field(default_factory=dict)

    def plain_gram(self, columns: Array, shared: int, each: int) -> Array:
        common = columns[:shared].tolist()
        keys = [(*common, *own) for own in columns[shared:].reshape(-1, each).tolist()]
        if not all(key in self.squares for key in keys):
            values = _gather(self.means, columns, 1.0)
            products = paired_products(values, values, shared, each)
            self.squares.update(zip(keys, products, strict=True))
        return np.array([self.squares[key] for key in keys])


class SparseEngine:
    def __init__(self, system: SparseSystem, observed: Array) -> None:
        self.system, self.obs_operator, self._observed = system, system.obs_operator, observed
        obs_operator = self.obs_operator
        self._sites_at = np.bincount(obs_operator.position[observed], minlength=obs_operator.size)
        self.replicates = (
            np.minimum(self._sites_at, 1) if obs_operator.sites.rectilinear else self._sites_at
        )
        self.count = int(self.replicates.sum())
        self.has_replicates = bool(self.replicates.max() > 1)
        self.is_uniform = not (self.has_replicates or obs_operator.has_extra)
        self.floor = system.floor * (1e-3 if self.has_replicates else 1.0)

    @cached_property
    def normal_values(self) -> Array:
        return self.system.pattern.normal_values(self.obs_operator.rows, self.replicates)

    def load(self, columns: Array) -> Loaded:
        means, deviations = np.ascontiguousarray(columns.T), None
        if not self.obs_operator.is_one_to_one:
            values = means
            means = self.obs_operator.sums @ values / np.maximum(self._sites_at, 1)[:, None]
            if self.has_replicates:
                position = self.obs_operator.position
                sites = np.flatnonzero(self._observed & (self.replicates[position] > 1))
                deviations = values[sites] - means[position[sites]]
        projected = self.system.ordered_transpose @ means if self.is_uniform else None
        return Loaded(means, deviations, projected)

    def condition(self, practical_range: float, noise_ratio: float) -> "SparseConditioned":
        return SparseConditioned(self, practical_range, noise_ratio)


class SparseConditioned:
    """The factor of P = Q + A'WA, where W holds the precision of each position's mean."""

    def __init__(self, engine: SparseEngine, practical_range: float, noise_ratio: float) -> None:
        self._engine, self._range, self._ratio = engine, practical_range, noise_ratio
        self._obs_operator, self._precision = engine.obs_operator, engine.system.precision
        pattern, replicates = engine.system.pattern, engine.replicates
        if engine.is_uniform:
            self._weights, normal = replicates / noise_ratio, engine.normal_values / noise_ratio
        else:
            extra = self._obs_operator.extra_variance(practical_range)
            self._weights = replicates / (noise_ratio + replicates * extra)
            normal = pattern.normal_values(self._obs_operator.rows, self._weights)
        self._factor = pattern.factorise(engine.system.prior_values(practical_range) + normal)
        self.nbytes = pattern.factor_bytes

    @property
    def log_determinant(self) -> float:
        replicates = self._engine.replicates
        noise = self._engine.count * math.log(self._ratio)
        if not self._engine.is_uniform:
            seen = replicates > 0
            noise += np.log(replicates[seen] / self._weights[seen] / self._ratio).sum()
        return self._factor.log_determinant - self._precision.log_determinant(self._range) + noise

    def gram(self, loaded: Loaded, shared: Array, own: Array) -> Array:
        step = max(_COLUMNS // own.shape[1], 1)
        parts = np.array_split(own, -(-len(own) // step))
        layout = shared.size, own.shape[1]
        return np.concatenate(
            [self._gram(loaded, np.append(shared, part), layout) for part in parts]
        )

    def smooth(self, loaded: Loaded, columns: Array) -> Array:
        smoothed = np.empty((columns.size, self._obs_operator.smooth_target_rows.shape[0]))
        for start in range(0, columns.size, _COLUMNS):
            part = columns[start : start + _COLUMNS]
            values = self._obs_operator.smooth_target_rows @ self._node_means(loaded, part)
            if self._obs_operator.has_extra:
                data = _gather(loaded.means, part, 1.0)[self._obs_operator.target_position]
                values += self._trust[:, None] * (data - values)
            smoothed[start : start + _COLUMNS] = values.T
        return smoothed

    def variance(self) -> Array:
        from_nodes = np.maximum(self._factor.variances(self._obs_operator.target_rows), 0)
        extra = self._obs_operator.target_extra_variance(self._range)
        return (1 - self._trust) ** 2 * from_nodes + (1 - self._trust) * extra

    def errors(self, generator: np.random.Generator, count: int) -> Array:
        rows = self._obs_operator.smooth_target_rows
        white = generator.standard_normal((rows.shape[1], count))
        errors = (rows @ self._factor.colour(white)).T * (1 - self._trust)
        extra = (1 - self._trust) * self._obs_operator.target_extra_variance(self._range)
        between = generator.standard_normal(errors.shape)
        if self._obs_operator.has_extra:  # targets at one position share their value
            position = self._obs_operator.target_position
            common = generator.standard_normal((count, self._obs_operator.size))
            between = np.where(position >= 0, common[:, position], between)
        return errors + np.sqrt(extra) * between

    def variance_of_sum(self, weights: Array) -> float:
        """That of `errors` summed over the targets with these weights."""
        obs_operator, share = self._obs_operator, 1 - self._trust
        half = self._factor.whiten(obs_operator.smooth_target_rows.T @ (weights * share)[:, None])
        between = weights * np.sqrt(share * obs_operator.target_extra_variance(self._range))
        if obs_operator.has_extra:
            position = obs_operator.target_position
            common = np.bincount(position[position >= 0], between[position >= 0])
            between = np.append(between[position < 0], common)
        return float((half**2).sum() + between @ between)

    @cached_property
    def _trust(self) -> Array:
        """At a target that is an observed position, the share of its residual that is field."""
        if not self._obs_operator.has_extra:
            return np.zeros(1)
        shares = self._weights * self._obs_operator.extra_variance(self._range)
        return np.append(shares, 0.0)[self._obs_operator.target_position]

    def _half_solve(self, loaded: Loaded, columns: Array) -> Array:
        if loaded.projected is None:
            weighted = _gather(loaded.means, columns, 1.0) * self._weights[:, None]
            rhs = self._engine.system.ordered_transpose @ weighted
        else:
            rhs = _gather(loaded.projected, columns, 1 / self._ratio)
        return self._factor.whiten_ordered(rhs)

    def _node_means(self, loaded: Loaded, columns: Array) -> Array:
        return self._factor.finish(self._half_solve(loaded, columns))

    def _gram(self, loaded: Loaded, columns: Array, layout: tuple[int, int]) -> Array:
        cancellation = self._weights.sum() * self._precision.variance(self._range)
        if cancellation * np.finfo(float).eps < _HALF_SOLVE_ERROR:
            half = self._half_solve(loaded, columns)
            if self._engine.is_uniform:
                gram = loaded.plain_gram(columns, *layout) / self._ratio
            else:
                values = _gather(loaded.means, columns, 1.0)
                gram = paired_products(values, values * self._weights[:, None], *layout)
            gram -= paired_products(half, half, *layout)
        else:
            # As a minimum over the nodes' values, it feels their errors only to second order.
            nodes = self._node_means(loaded, columns)
            values = _gather(loaded.means, columns, 1.0) - self._obs_operator.rows @ nodes
            gram = paired_products(values, values * self._weights[:, None], *layout)
            gram += paired_products(*self._precision.split(nodes, self._range), *layout)
        if loaded.deviations is not None:
            deviations = loaded.deviations[:, columns]
            gram += paired_products(deviations, deviations, *layout) / self._ratio
        return gram


@kernel
def _gather(matrix: Array, columns: Array, scale: float) -> Array:
    """Some columns, scaled, in one pass."""
    picked = np.empty((len(matrix), columns.size))
    for row in range(len(matrix)):
        for column in range(columns.size):
            picked[row, column] = scale * matrix[row, np.uint64(columns[column])]
    return picked
