"""The engine for complete rows of a grid that is periodic in longitude. It is exact on the sphere,
and equals the sparse engine, at a cost that is linear in the number of cells."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xspde._compile import kernel
from xspde._types import Array
from xspde.linalg import banded
from xspde.matern.engines.zonal_system import ZonalSystem
from xspde.matern.precision import polynomial_product

# Columns in one sweep; their latest rows should stay in cache.
_COLUMNS = 8


@dataclass(frozen=True)
class _Loaded:
    """For each of the system's waves, node values whose reading is exactly the data."""

    nodes: list[Array]
    is_zonal: Array


class SeparableEngine:
    def __init__(self, system: ZonalSystem, rows_observed: Array) -> None:
        self.system, self.floor = system, system.floor
        lattice = system.lattice
        seen = np.zeros(lattice.y.size)
        seen[system.rows[rows_observed]] = 1.0
        # A pole is one observation, however many cells hold it.
        weights = seen / np.where(lattice.pole_rows, lattice.x.size, 1)
        self.count = round(weights.sum() * lattice.x.size)
        self.normals, self._inverses = [], []
        field_only = np.diag(np.arange(system.components) == 0)[None] * 1.0
        for waves in system.waves:
            weighted = [part.T @ sp.diags_array(weights) for part in waves.reading]
            normal = polynomial_product(weighted, waves.reading)
            self.normals.append(system.interleaved([normal], field_only))
            table = banded.band_table(waves.reading, 1) * seen[:, None, None]
            table[:, 1, 0] += 1 - seen * waves.free
            self._inverses.append(table)

    @classmethod
    def of(cls, system: ZonalSystem | None, observed: Array) -> "SeparableEngine | None":
        """None unless each row of the grid is complete or empty."""
        if system is None:
            return None
        rows = observed.reshape(system.rows.size, -1)
        complete = np.asarray(rows.all(axis=1))
        return cls(system, complete) if (complete == rows.any(axis=1)).all() else None

    def load(self, columns: Array) -> _Loaded:
        system = self.system
        nodes = [np.zeros((len(columns), system.lattice.y.size, 2, w.a.size)) for w in system.waves]
        is_zonal = np.zeros(len(columns), dtype=bool)
        for number, values in enumerate(columns):
            grid = values.reshape(system.rows.size, -1)
            is_zonal[number] = (grid == grid[:, :1]).all()
            if is_zonal[number]:
                nodes[0][number, system.rows, 0, 0] = grid[:, 0] * math.sqrt(system.lattice.x.size)
            else:
                system.to_waves(values, [part[number] for part in nodes])
        varying = int(is_zonal.argmin()) if not is_zonal.all() else len(columns)
        for waves, table, part in zip(
            system.waves, self._inverses, (nodes[0], nodes[1][varying:]), strict=True
        ):
            banded.solve_tridiagonal(table, waves.a, part)
        if system.components > 1:  # the parts of a fractional field are not read
            padding = ((0, 0), (0, 0), (0, system.components - 1), (0, 0), (0, 0))
            padded = (np.pad(part[:, :, None], padding) for part in nodes)
            nodes = [part.reshape(len(columns), -1, *part.shape[3:]) for part in padded]
        return _Loaded(nodes, is_zonal)

    def condition(self, practical_range: float, noise_ratio: float) -> "SeparableConditioned":
        return SeparableConditioned(self, practical_range, noise_ratio)


class SeparableConditioned:
    """It keeps no factor: factorising again costs less than reading one back from memory."""

    nbytes = 0

    def __init__(self, engine: SeparableEngine, practical_range: float, noise_ratio: float) -> None:
        self._system, self._range = engine.system, practical_range
        priors = [waves.prior(practical_range) for waves in self._system.waves]
        self._blocks = [
            (waves, prior, normal / noise_ratio)
            for waves, (prior, _), normal in zip(
                self._system.waves, priors, engine.normals, strict=True
            )
        ]
        self._offset = engine.count * math.log(noise_ratio) - sum(log for _, log in priors)
        self._log_factors: dict[int, float] = {}

    @property
    def log_determinant(self) -> float:
        for block, (waves, prior, normal) in enumerate(self._blocks):
            if block not in self._log_factors:
                self._log_factors[block] = waves.sweep(prior, normal)[0]
        return self._offset + sum(self._log_factors.values())

    def gram(self, loaded: _Loaded, shared: Array, own: Array) -> Array:
        index = np.hstack([np.broadcast_to(shared, (len(own), shared.size)), own])
        gram = np.zeros((len(own), index.shape[1], index.shape[1]))
        first, second = np.triu_indices(index.shape[1])
        for start in range(0, len(own), _COLUMNS):
            part = slice(start, start + _COLUMNS)
            pairs = np.stack([index[part, first], index[part, second]], axis=-1)
            for block, (waves, prior, normal) in enumerate(self._blocks):
                active = ~(loaded.is_zonal[pairs].any(axis=-1) & (block > 0))
                columns, local = np.unique(pairs[active], return_inverse=True)
                products = np.zeros(active.shape)
                self._log_factors[block], products[active], *_ = waves.sweep(
                    prior, normal, loaded.nodes[block], columns, local.reshape(-1, 2)
                )
                gram[part, first, second] += products
        gram[:, second, first] = gram[:, first, second]
        return gram

    def smooth(self, loaded: _Loaded, columns: Array) -> Array:
        fields = []
        for start in range(0, columns.size, _COLUMNS):
            means = []
            for (waves, prior, normal), nodes in zip(self._blocks, loaded.nodes, strict=True):
                *_, factor, half = waves.sweep(
                    prior, normal, nodes, columns[start : start + _COLUMNS], keep=True
                )
                banded.backward(factor, half)
                means.append(half)
            fields += [self._read(parts) for parts in zip(*means, strict=True)]
        return np.array(fields)

    def variance(self) -> Array:
        system, obs_operator = self._system, self._system.obs_operator
        size = system.lattice.x.size
        # The covariance of two nodes depends on their rows and on the lag between their columns.
        covariances = np.zeros((system.lattice.y.size, 3, 3))
        for waves, prior, normal in self._blocks:
            inverse = banded.banded_inverse(waves.sweep(prior, normal, keep=True)[2])
            inverse = inverse[:: system.components, :: system.components][:, :3]
            numbers = np.arange(waves.numbers.start, waves.numbers.stop)
            cosines = np.cos(2 * np.pi * np.outer(numbers, np.arange(3)) / size)
            covariances += waves.free[:, None, None] * (
                inverse @ (cosines * waves.multiplicity[:, None] / size)
            )
        rows = system.meridian_rows if obs_operator.targets is None else obs_operator.target_rows
        places = system.lattice.directions.astype(np.int64)
        variances = _row_variances(
            rows.indptr.astype(np.int64), places[:, rows.indices], rows.data, covariances, size
        )
        if obs_operator.targets is None:
            return np.repeat(np.maximum(variances, 0), system.columns.size)
        return np.maximum(variances, 0) + obs_operator.target_extra_variance(self._range)

    def errors(self, generator: np.random.Generator, count: int) -> Array:
        obs_operator = self._system.obs_operator
        factors = [
            waves.sweep(prior, normal, keep=True)[2] for waves, prior, normal in self._blocks
        ]
        fields = []
        for _ in range(count):
            parts = []
            for factor in factors:
                white = generator.standard_normal((1, len(factor), 2, factor.shape[2]))
                white /= np.sqrt(factor[:, :1])
                banded.backward(factor, white)
                parts.append(white[0])
            fields.append(self._read(parts))
        errors = np.array(fields)
        if obs_operator.targets is None:
            return errors
        between = np.sqrt(obs_operator.target_extra_variance(self._range))
        return errors + between * generator.standard_normal(errors.shape)

    def _read(self, nodes: tuple[Array, ...] | list[Array]) -> Array:
        """The field at the targets, from the waves of its nodes."""
        system = self._system
        nodes = [part[:: system.components] for part in nodes]
        if system.obs_operator.targets is not None:
            values = np.zeros(system.lattice.size * system.components)
            values[system.lattice.node] = system.from_waves(nodes)
            return system.obs_operator.smooth_target_rows @ values
        read = []
        for waves, part in zip(system.waves, nodes, strict=True):
            plain, curved = (
                (m @ part.reshape(len(part), -1)).reshape(part.shape) for m in waves.reading
            )
            read.append(plain + waves.a * curved)
        return system.from_waves(read)[system.rows].take(system.columns, axis=1).ravel()


@kernel
def _row_variances(
    indptr: Array, places: Array, weights: Array, covariances: Array, size: int
) -> Array:
    variances = np.zeros(indptr.size - 1)
    for target in range(variances.size):
        for i in range(indptr[target], indptr[target + 1]):
            for j in range(indptr[target], indptr[target + 1]):
                lag = abs(places[1, i] - places[1, j])
                # Only a pole, which has no column, can be further off than two.
                lag = min(lag, size - lag, 2)
                row = min(places[0, i], places[0, j])
                variances[target] += (
                    weights[i]
                    * weights[j]
                    * covariances[row, abs(places[0, i] - places[0, j]), lag]
                )
    return variances
