"""The engine for complete rows of a regional grid with even columns. It equals the sparse engine.

The banded systems of `regional_system` solve the problem as if the field were reflected at the
sides. One dense system on the edge then corrects for the buffer that is there instead.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.linalg import lapack

from xspde._types import Array
from xspde.geometry.lattice import Lattice
from xspde.geometry.sites import Sites
from xspde.linalg import banded, dense
from xspde.matern.engines.base import Conditioned, Engine, paired_rows
from xspde.matern.engines.regional_system import Cosines, RegionalSystem
from xspde.matern.engines.sparse import SparseEngine, SparseSystem
from xspde.matern.observation_operator import ObservationOperator
from xspde.matern.precision import MaternPrecision, polynomial_product, structure_of

# The edge's rounding error grows as 1 / noise ratio². Below this share of the floor, everything is
# linear in the ratio to 1e-5, and is extrapolated.
_LEAST_NOISE = 3e-3
# The estimate of the rounding error, in log likelihood, past which a slower sum is taken.
_ROUNDING_ERROR = 1e-5
# The numbers in the columns that are solved at once, which should stay in cache.
_VALUES_AT_ONCE = 60_000
# Where the posterior correlation with a side has fallen below this, the variance is within 0.1% of
# what it is further in.
_NEGLIGIBLE_CORRELATION = 0.02


class _Loaded(NamedTuple):
    """For one parity: A'y; node values whose reading is exactly y; and y on the outer column."""

    projected: Array
    nodes: Array
    outer: Array


class RegionalEngine:
    """Joint draws come from the ``sparse`` engine for the same mask."""

    def __init__(
        self, system: RegionalSystem, rows_observed: Array, sparse: Callable[[], Engine]
    ) -> None:
        self.system, self.floor, self._sparse = system, system.floor, sparse
        self._rows_observed, widths = rows_observed, system.widths
        self.count = int(rows_observed.sum()) * system.columns.size
        self._seen = seen = np.zeros(system.lattice.y.size)
        seen[system.rows[rows_observed]] = 1.0
        reading = [sp.diags_array(seen) @ part for part in system.reading]
        self._transpose = banded.band_table([part.T for part in reading], 1)
        self.observed = np.repeat(rows_observed, system.columns.size)
        normal = banded.band_table(polynomial_product([part.T for part in reading], reading), 2)
        field_only = np.diag(np.arange(widths.size) == 0)[None] * 1.0
        self.normal = banded.interleaved([normal], field_only, widths[0])
        # The cosines have data on the outer column too, which the edge must take out again.
        picks = np.eye(2, widths.sum())
        self.outer = sp.kron(reading[0], picks[:1], "csr") + sp.kron(reading[1], picks[1:], "csr")
        self.outer_normal = sp.coo_array(self.outer.T @ self.outer)
        self._narrow: dict[int, SparseEngine] = {}

    @classmethod
    def of(
        cls, system: RegionalSystem | None, observed: Array, sparse: Callable[[], Engine]
    ) -> "RegionalEngine | None":
        """None unless each row of the grid is complete or empty, and some are complete."""
        if system is None or not observed.any():
            return None
        rows = observed.reshape(system.rows.size, -1)
        complete = np.asarray(rows.all(axis=1))
        return cls(system, complete, sparse) if (complete == rows.any(axis=1)).all() else None

    @cached_property
    def sparse(self) -> Engine:
        return self._sparse()

    def load(self, columns: Array) -> tuple[Array, list[_Loaded]]:
        table, loaded = banded.band_table(self.system.reading, 1) * self._seen[:, None, None], []
        table[:, 1, 0] += 1 - self._seen
        for cosines, data in zip(self.system.cosines, self.system.to_cosines(columns), strict=True):
            projected, outer = np.zeros_like(data), data @ cosines.at_edge(1)[0]
            banded.add_product(self._transpose, cosines.a, data, projected)
            banded.solve_tridiagonal(table, cosines.a, data)
            loaded.append(_Loaded(projected, data, outer))
        return columns, loaded

    def condition(self, practical_range: float, noise_ratio: float) -> "RegionalConditioned":
        return RegionalConditioned(self, practical_range, noise_ratio)

    def narrowed(self, columns: int) -> SparseEngine:
        """The sparse engine for the same rows and buffers, with only so many columns between."""
        if columns not in self._narrow:
            system, wide = self.system, self.system.precision
            manifold, nodes = system.lattice.manifold, system.nodes_along_x(columns)
            x = nodes[system.buffer.size : -system.buffer.size]
            lattice = Lattice(manifold, nodes, system.lattice.y)
            precision = MaternPrecision(lattice, wide.smoothness, wide.components - 1)
            sites = Sites(manifold, x, system.obs_operator.sites.y, True)
            obs_operator = ObservationOperator(precision, sites, None)
            key = "narrowed", columns, wide.whole, wide.components
            if key not in wide.patterns:
                wide.patterns[key] = precision.pattern_with(structure_of(obs_operator.rows))
            sparse = SparseSystem(obs_operator, True, wide.patterns[key], self.floor)
            self._narrow[columns] = SparseEngine(sparse, np.repeat(self._rows_observed, columns))
        return self._narrow[columns]


class _Parity:
    """The factors for the even or the odd cosines."""

    def __init__(
        self, engine: RegionalEngine, cosines: Cosines, prior: Array, gain: Array, ratio: float
    ) -> None:
        self._engine, self._a, self._prior, self._gain = engine, cosines.a, prior, gain
        self._ratio, widths = ratio, engine.system.widths
        self._at_edge = cosines.at_edge(widths.max())
        self._in_edge = np.resize(
            np.arange(widths.max()) < widths[:, None], (len(prior), widths.max())
        )
        self.reflected = cosines.factorise(prior, engine.normal / ratio, widths)
        matrix, outer = dense.lower_inverse(self.reflected.edge), engine.outer_normal
        matrix += gain.T
        matrix[outer.row, outer.col] -= outer.data / ratio
        self._edge = dense.cholesky(matrix)
        self.log_determinant = self.reflected.log_determinant + dense.log_determinant(self._edge)
        self.nbytes = self.reflected.bands.nbytes + 2 * self._edge.nbytes

    def gram(self, loaded: _Loaded, shared: Array, own: Array) -> Array:
        layout, grams, edges = (shared.size, own.shape[1]), [], []
        step = max(_VALUES_AT_ONCE // self.reflected.variances.size // own.shape[1], 1)
        for start in range(0, len(own), step):
            columns = np.append(shared, own[start : start + step])
            means, edge = self._reflected_means(loaded, columns)
            # As nodes' Q means, the misfit does not cancel when the noise vanishes.
            pulls = np.zeros_like(means)
            banded.add_product(self._prior, self._a, loaded.nodes[columns], pulls)
            flat = pulls.reshape(columns.size, -1), means.reshape(columns.size, -1)
            grams.append(paired_rows(*flat, *layout))
            edges.append(edge[shared.size * (start > 0) :])
        edge = np.concatenate(edges)
        gained, misses, slope = self._at_the_edge(loaded, np.append(shared, own), edge)
        white = dense.whiten(self._edge, slope.T).T
        left = np.hstack([edge, misses, white])
        right = np.hstack([gained, -misses / self._ratio, -white])
        return np.concatenate(grams) + paired_rows(left, right, *layout)

    def means(self, loaded: _Loaded, columns: Array) -> tuple[Array, Array]:
        """On the cosines, and on the edge."""
        means, edge = self._reflected_means(loaded, columns)
        slope = self._at_the_edge(loaded, columns, edge)[2]
        shift = -lapack.dpotrs(self._edge, slope.T, lower=1)[0]
        forces = np.zeros((columns.size, *self._in_edge.shape))
        forces[:, self._in_edge] = lapack.dpotrs(self.reflected.edge, shift, lower=1)[0].T
        change = forces @ self._at_edge
        banded.solve(self.reflected.bands, change)
        return means + change, edge + shift.T

    def _reflected_means(self, loaded: _Loaded, columns: Array) -> tuple[Array, Array]:
        """On the cosines, and on the edge."""
        means = np.zeros((columns.size, *self.reflected.variances.shape))
        means[:, :: self._engine.system.widths.size] = loaded.projected[columns] / self._ratio
        banded.solve(self.reflected.bands, means)
        return means, (means @ self._at_edge.T)[:, self._in_edge]

    def _at_the_edge(self, loaded: _Loaded, columns: Array, edge: Array) -> tuple[Array, ...]:
        """The buffer's pull on these means, the outer column's residuals, and the slope of the
        misfit once the first is put in and the second taken out."""
        outer, gained = self._engine.outer, edge @ self._gain
        misses = loaded.outer[columns] - (outer @ edge.T).T
        return gained, misses, gained + misses @ outer / self._ratio


def _means(parts: list[_Parity], loaded: list[_Loaded], columns: Array) -> tuple[list, list]:
    """Each parity's, on the cosines and on the edge."""
    even, odd = (part.means(one, columns) for part, one in zip(parts, loaded, strict=True))
    return [even[0], odd[0]], [even[1], odd[1]]


class RegionalConditioned:
    def __init__(self, engine: RegionalEngine, practical_range: float, noise_ratio: float) -> None:
        self._engine, self._node = engine, (practical_range, noise_ratio)
        prior, least = engine.system.prior(practical_range), _LEAST_NOISE * engine.floor
        shares = {noise_ratio: 1.0}
        if noise_ratio < least:
            shares = {least: 2 - noise_ratio / least, 2 * least: noise_ratio / least - 1}
        both = list(zip(engine.system.cosines, prior.gains, strict=True))
        self._parts = [
            (share, ratio, [_Parity(engine, own, prior.table, gain, ratio) for own, gain in both])
            for ratio, share in shares.items()
        ]
        self.nbytes = sum(part.nbytes for *_, parts in self._parts for part in parts)
        self.log_determinant = prior.log_determinant + sum(
            share * (engine.count * math.log(ratio) + even.log_determinant + odd.log_determinant)
            for share, ratio, (even, odd) in self._parts
        )

    def gram(self, loaded: tuple[Array, list[_Loaded]], shared: Array, own: Array) -> Array:
        engine, (values, parities) = self._engine, loaded
        cancellation = engine.count * engine.system.precision.variance(self._node[0]) / engine.floor
        total = np.zeros((len(own), *(shared.size + own.shape[1],) * 2))
        for share, ratio, parts in self._parts:
            if cancellation * np.finfo(float).eps < _ROUNDING_ERROR:
                for part, one in zip(parts, parities, strict=True):
                    total += share * part.gram(one, shared, own)
                continue
            # As a minimum over the nodes' values, it feels their errors only to second order.
            step = max(4 * _VALUES_AT_ONCE // values.shape[1] // own.shape[1], 1)
            for start in range(0, len(own), step):
                columns = np.append(shared, own[start : start + step])
                means, edges = _means(parts, parities, columns)
                misses = (values[columns] - engine.system.read(means)) * engine.observed
                left, right = engine.system.energies(self._node[0], means, edges)
                both = np.hstack([left, misses]), np.hstack([right, misses / ratio])
                total[start : start + step] += share * paired_rows(*both, shared.size, own.shape[1])
        return total

    def smooth(self, loaded: tuple[Array, list[_Loaded]], columns: Array) -> Array:
        system, fields = self._engine.system, np.zeros((columns.size, loaded[0].shape[1]))
        step = max(4 * _VALUES_AT_ONCE // fields.shape[1], 1)
        for start, (share, _, parts) in itertools.product(range(0, len(fields), step), self._parts):
            means = _means(parts, loaded[1], columns[start : start + step])[0]
            fields[start : start + step] += share * system.read(means)
        return fields

    def variance(self) -> Array:
        """It varies along a row only near the sides, so a narrower grid gives all its values."""
        system, reach = self._engine.system, self._reach()
        if 2 * reach + 1 >= system.columns.size:
            return self._on_mesh.variance()
        narrow = self._engine.narrowed(2 * reach + 1).condition(*self._node).variance()
        inward = np.minimum(system.columns - 1, system.columns.size - system.columns)
        return narrow.reshape(system.rows.size, -1)[:, np.minimum(inward, reach)].ravel()

    def errors(self, generator: np.random.Generator, count: int) -> Array:
        return self._on_mesh.errors(generator, count)

    @cached_property
    def _on_mesh(self) -> Conditioned:
        return self._engine.sparse.condition(*self._node)

    def _reach(self) -> int:
        """A power of two of columns, beyond which a side is not felt."""
        system = self._engine.system
        spectrum = np.empty((system.rows.size, system.size))
        for cosines, part in zip(system.cosines, self._parts[0][2], strict=True):
            variances = part.reflected.variances[system.rows * system.widths.size]
            spectrum[:, cosines.numbers] = variances * cosines.at_edge(1)
        covariances = scipy.fft.idct(spectrum, norm="ortho")
        felt = (np.abs(covariances) > _NEGLIGIBLE_CORRELATION * covariances[:, :1]).any(axis=0)
        return 2 ** math.ceil(math.log2(max(np.flatnonzero(felt)[-1] + 1, 8)))
