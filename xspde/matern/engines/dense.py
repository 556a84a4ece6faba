"""The engine for scattered points that are few enough for their exact covariance matrix.

Steps with different outages share one inverse, B, of the whole network's Sigma. Taking out the
missing stations M leaves B - B[:, M] inverse(B[M, M]) B[M, :], which needs only a small factor.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial import cKDTree

from xspde._types import Array
from xspde.geometry.nonstationary import NonstationaryElements
from xspde.geometry.sites import EARTH_RADIUS_KM, Sites, embed
from xspde.linalg.dense import cholesky, inverse_factor, log_determinant, lower_inverse, whiten
from xspde.linalg.factor import symmetric
from xspde.matern.engines.base import Conditioned, Engine, Request, paired_rows
from xspde.matern.observation_operator import ObservationOperator, noise_floor
from xspde.matern.pair_covariance import correlation_spline, correlations

# Where the sparse engine becomes the faster: for one set of points, for a network with outages,
# and in points times targets.
_MOST_POINTS, _MOST_STATIONS, _MOST_PAIRS = 800, 3000, 2e7
# For one set of points squared, times the targets: where their variances begin to cost more than a
# sparse factor's, and where they cost several times as much, which outweighs the mesh's error.
_COSTLY_PRODUCTS, _MOST_PRODUCTS = 6e8, 3e9
# An inverse for n stations costs as much as sparse factors for (n / this)² steps.
_STATIONS_PER_ROOT_STEP = 250
# With more missing than this share, a step's own factor is the cheaper.
_MOST_MISSING = 0.45
# The share of the field's variance that is added to the noise's, to outweigh rounding.
_JITTER = 1e-12
_KEPT_BYTES = 200e6


class DenseSystem:
    """What all masks share. Build it with `DenseSystem.of`."""

    def __init__(self, obs_operator: ObservationOperator, predicts: bool) -> None:
        self.obs_operator, self.precision = obs_operator, obs_operator.precision
        sites, self._is_sphere = obs_operator.sites, obs_operator.sites.manifold == "sphere"
        self.known, self._predicts = obs_operator.known, predicts
        targets = obs_operator.targets or sites
        extent = np.concatenate([sites.points(), targets.points()])
        extent = np.nanmax(extent, axis=0) - np.nanmin(extent, axis=0)
        self._unit = EARTH_RADIUS_KM if self._is_sphere else float(np.hypot(*extent))
        self.positions, self.targets = self._positions(sites), self._positions(targets)
        self._latest_range: _AtRange | None = None
        self._networks: dict[tuple[float, float], _Network] = {}

    @classmethod
    def of(cls, obs_operator: ObservationOperator, predicts: bool) -> "DenseSystem | None":
        """None unless the mesh only stands in for a plain Matérn field at scattered points."""
        sites, elements = obs_operator.sites, obs_operator.precision.elements
        pairs = sites.size * (obs_operator.targets or sites).size
        if sites.rectilinear or sites.size > _MOST_STATIONS or pairs > _MOST_PAIRS:
            return None
        if elements.dimension == 1 or isinstance(elements, NonstationaryElements):
            return None
        is_sharp = not obs_operator.precision.blur
        return cls(obs_operator, predicts) if is_sharp and obs_operator.has_extra else None

    def engine(
        self, observed: Array, weights: Array | None, slices: int, sparse: Callable[[], Engine]
    ) -> "DenseEngine | None":
        """None where ``sparse`` is the faster, if so many ``slices`` share their parameters."""
        stations, count = int(self.known.sum()), int(observed.sum())
        shares = weights is None and (1 - _MOST_MISSING) * stations <= count < stations
        shares &= slices > 1 + (stations / _STATIONS_PER_ROOT_STEP) ** 2
        is_small = stations <= _MOST_POINTS and stations**2 * len(self.targets) <= _MOST_PRODUCTS
        if count and (shares or is_small):
            return DenseEngine(self, observed, weights, shares, sparse)
        return None

    @property
    def has_costly_variances(self) -> bool:
        return int(self.known.sum()) ** 2 * len(self.targets) > _COSTLY_PRODUCTS

    @cached_property
    def floor(self) -> float:
        """The mesh's, but lower for two points within a tenth of an edge, as for replicates."""
        positions = self.positions[self.known] * self._unit
        closest = cKDTree(positions).query(positions, k=[2])[0].min()
        edge = np.median(self.precision.elements.edge_lengths(self.obs_operator.sites))
        return noise_floor(self.obs_operator) * float(np.clip((10 * closest / edge) ** 2, 1e-3, 1))

    def at_range(self, practical_range: float) -> "_AtRange":
        latest = self._latest_range
        if latest is None or latest.range != practical_range:
            scaled = practical_range / self._unit
            spline = correlation_spline(scaled, self.precision.smoothness, self._is_sphere)
            latest = self._latest_range = _AtRange(self, practical_range, spline)
        return latest

    def network(self, practical_range: float, noise_ratio: float) -> "_Network":
        node = practical_range, noise_ratio
        kept = self._networks  # replaced whole, since other threads may be reading it
        if node not in kept:
            # A prediction visits each node once, and a fit comes back to many.
            room = 0 if self._predicts else int(_KEPT_BYTES / 8 / self.known.size**2)
            earlier = list(kept.items())[::-1][:room]
            network = _Network(self.at_range(practical_range), noise_ratio, self._predicts)
            kept = self._networks = dict([*earlier[::-1], (node, network)])
        return kept[node]

    def _positions(self, sites: Sites) -> Array:
        """``(sites, 3)``. An unknown one is never observed or reported, so any place will do."""
        positions = np.zeros((sites.size, 3))
        embedded = np.nan_to_num(embed(sites.points(), sites.manifold)) / self._unit
        positions[:, : embedded.shape[1]] = embedded
        return positions


class _AtRange:
    """Correlations. Noise and results are scaled by the unit field's ``variance`` to match."""

    def __init__(self, system: DenseSystem, practical_range: float, spline: Array) -> None:
        self.system, self.range, self._spline = system, practical_range, spline
        self.variance = system.precision.variance(practical_range)

    def factor(self, sites: Array, noise: Array | float) -> Array:
        """Of Sigma over the variance, at the ``sites`` that are true."""
        if sites.all():
            matrix = self._among_sites.copy().T
        else:
            matrix = correlations(self._spline, self.system.positions[sites]).T
        matrix[np.diag_indices(len(matrix))] += noise / self.variance + _JITTER
        return cholesky(matrix, is_triangle=True)

    @cached_property
    def _among_sites(self) -> Array:
        return correlations(self._spline, self.system.positions)

    @cached_property
    def _to_targets(self) -> Array:
        return correlations(self._spline, self.system.positions, self.system.targets)

    def to_targets(self, sites: Array, targets: Array | None = None) -> Array:
        """``(sites, targets)``."""
        cross = self._to_targets if targets is None else self._to_targets.take(targets, axis=1)
        return cross if sites.all() else cross[sites]


class _Network:
    """Every station observed, at one range and one noise ratio."""

    def __init__(self, at_range: _AtRange, noise_ratio: float, predicts: bool) -> None:
        self.variance = at_range.variance
        self._noise = noise_ratio / at_range.variance + _JITTER
        factor = at_range.factor(at_range.system.known, noise_ratio)
        self.log_determinant = log_determinant(factor)
        self.inverse = symmetric(lower_inverse(factor))
        if predicts:  # a fit keeps many networks, and needs neither
            self._at_range, self._factor = at_range, factor

    @cached_property
    def kriging(self) -> tuple[Array, Array]:
        """The ``(stations, targets)`` weights, and the share of the variance that they leave."""
        system = self._at_range.system
        if system.obs_operator.targets is None and system.known.all():
            weights = np.eye(len(self.inverse)) - self._noise * self.inverse
            return weights, self._noise * weights.diagonal()
        white = whiten(self._factor, self._at_range.to_targets(system.known))
        left = 1 - np.einsum("ij,ij->j", white, white)
        return blas.dtrsm(1.0, self._factor, white.T, side=1, lower=1, overwrite_b=1).T, left


class DenseEngine:
    """If it ``shares``, it works from the whole network's inverse. Joint draws, which are wanted
    at more targets than a dense matrix could hold, come from the ``sparse`` engine."""

    def __init__(
        self,
        system: DenseSystem,
        observed: Array,
        weights: Array | None,
        shares: bool,
        sparse: Callable[[], Engine],
    ) -> None:
        self.system, self.shares, self._sparse = system, shares, sparse
        self.count, self.floor = int(observed.sum()), system.floor
        self.sites = system.known if shares else observed.copy()
        self.missing = np.flatnonzero(~observed[self.sites])
        self.weights = 1.0 if weights is None else weights[observed]

    @cached_property
    def sparse(self) -> Engine:
        return self._sparse()

    @cached_property
    def missing_pairs(self) -> Array:
        """Where their block lies in a flattened matrix of the network."""
        return self.missing[:, None] * np.count_nonzero(self.sites) + self.missing

    def load(self, columns: Array) -> Array:
        return np.compress(self.sites, columns, axis=1)

    def condition(self, practical_range: float, noise_ratio: float) -> "_Alone | _Shared":
        return (_Shared if self.shares else _Alone)(self, practical_range, noise_ratio)


class _Conditioned:
    def __init__(self, engine: DenseEngine, practical_range: float, noise_ratio: float) -> None:
        self._engine, self._node = engine, (practical_range, noise_ratio)

    def errors(self, generator: np.random.Generator, count: int) -> Array:
        return self._on_mesh.errors(generator, count)

    @cached_property
    def _on_mesh(self) -> Conditioned:
        return self._engine.sparse.condition(*self._node)


class _Alone(_Conditioned):
    """From the factor of the observed points' own Sigma."""

    def __init__(self, engine: DenseEngine, practical_range: float, noise_ratio: float) -> None:
        super().__init__(engine, practical_range, noise_ratio)
        self._at_range = engine.system.at_range(practical_range)
        self._variance = self._at_range.variance
        self._factor = self._at_range.factor(engine.sites, noise_ratio / engine.weights)
        self.log_determinant = engine.count * math.log(self._variance)
        self.log_determinant += log_determinant(self._factor)
        self.nbytes = self._factor.nbytes

    def gram(self, loaded: Array, shared: Array, own: Array) -> Array:
        white = whiten(self._factor, loaded[np.append(shared, own)].T).T
        return paired_rows(white, white, shared.size, own.shape[1]) / self._variance

    def smooth(self, loaded: Array, columns: Array) -> Array:
        solved = lapack.dpotrs(self._factor, loaded[columns].T, lower=1)[0]
        return solved.T @ self._at_range.to_targets(self._engine.sites)

    def variance(self) -> Array:
        engine = self._engine
        root = inverse_factor(self._factor)
        if engine.system.obs_operator.targets is not None:
            return self._left(root, self._at_range.to_targets(engine.sites))
        # At an observed point, this form does not cancel as the noise vanishes.
        noise = self._node[1] / engine.weights / self._variance + _JITTER
        variance = np.empty(engine.sites.size)
        variance[engine.sites] = noise * (1 - noise * np.einsum("ij,ij->j", root, root))
        variance *= self._variance
        if not engine.sites.all():
            cross = self._at_range.to_targets(engine.sites)
            variance[~engine.sites] = self._left(root, cross[:, ~engine.sites])
        return np.maximum(variance, 0)

    def variance_at(self, targets: Array) -> Array:
        """`variance` at a few of the targets, given by their indices."""
        white = whiten(self._factor, self._at_range.to_targets(self._engine.sites, targets))
        return self._variance * np.maximum(1 - np.einsum("ij,ij->j", white, white), 0)

    def _left(self, root: Array, cross: Array) -> Array:
        white = blas.dtrmm(1.0, root, cross.T, side=1, lower=1, trans_a=1)
        return self._variance * np.maximum(1 - np.einsum("ij,ij->i", white, white), 0)


class _Shared(_Conditioned):
    """From the whole network's inverse, and the factor of its block at the missing stations."""

    def __init__(self, engine: DenseEngine, practical_range: float, noise_ratio: float) -> None:
        super().__init__(engine, practical_range, noise_ratio)
        self.network = engine.system.network(*self._node)
        self._variance = self.network.variance
        self._factor = cholesky(self.network.inverse.take(engine.missing_pairs).T)
        self.log_determinant = engine.count * math.log(self._variance)
        self.log_determinant += self.network.log_determinant + log_determinant(self._factor)
        self.nbytes = self.network.inverse.nbytes

    def gram(self, loaded: Array, shared: Array, own: Array) -> Array:
        values = loaded[np.append(shared, own)]
        return self.gram_from(values, values @ self.network.inverse, shared.size, own.shape[1])

    def gram_from(self, values: Array, solved: Array, shared: int, each: int) -> Array:
        """Given the rows of ``values`` times the network's inverse."""
        white = whiten(self._factor, solved.take(self._engine.missing, axis=1).T).T
        whole = paired_rows(values, solved, shared, each)
        return (whole - paired_rows(white, white, shared, each)) / self._variance

    def smooth(self, loaded: Array, columns: Array) -> Array:
        # Filling each gap with its conditional mean changes no other.
        values, missing = loaded[columns], self._engine.missing
        pulls = self.network.inverse[missing] @ values.T
        values[:, missing] = -lapack.dpotrs(self._factor, pulls, lower=1)[0].T
        return values @ self.network.kriging[0]

    def variance(self) -> Array:
        weights, left = self.network.kriging
        white = whiten(self._factor, weights[self._engine.missing])
        return self._variance * (np.maximum(left, 0) + np.einsum("ij,ij->j", white, white))


def shares_network(engine: Engine) -> bool:
    """Whether it shares its factors with the engines of other masks."""
    return isinstance(engine, DenseEngine) and engine.shares


def grams(
    requests: Sequence[Request], practical_range: float, noise_ratio: float
) -> list[tuple[float, Array]]:
    """log |Sigma| and the grams of each request. A network's inverse is read once for all."""
    values = {
        number: loaded[np.concatenate([shared, own.ravel()])]
        for number, (engine, loaded, shared, own) in enumerate(requests)
        if shares_network(engine)
    }
    found, solved = [], None
    for number, (engine, loaded, shared, own) in enumerate(requests):
        conditioned = engine.condition(practical_range, noise_ratio)
        if isinstance(conditioned, _Shared):
            if solved is None:
                solved = np.concatenate(list(values.values())) @ conditioned.network.inverse
            rows, solved = solved[: len(values[number])], solved[len(values[number]) :]
            gram = conditioned.gram_from(values[number], rows, shared.size, own.shape[1])
        else:
            gram = conditioned.gram(loaded, shared, own)
        found.append((conditioned.log_determinant, gram))
    return found
