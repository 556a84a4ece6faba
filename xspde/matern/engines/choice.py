"""The one place where an engine is chosen."""

import threading
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from xspde._types import Array
from xspde.linalg.factor import Pattern
from xspde.matern.engines.base import Engine
from xspde.matern.engines.dense import DenseSystem
from xspde.matern.engines.regional import RegionalEngine
from xspde.matern.engines.regional_system import RegionalSystem
from xspde.matern.engines.separable import SeparableEngine
from xspde.matern.engines.sparse import SparseEngine, SparseSystem
from xspde.matern.engines.weighted import WeightedEngine
from xspde.matern.engines.zonal_system import ZonalSystem
from xspde.matern.observation_operator import ObservationOperator
from xspde.matern.precision import MaternPrecision


class Engines:
    """The engines for one precision on one mesh, and what they share whatever is missing.

    A search over several precisions gives them a common ``pattern_of`` and noise ``floor``.
    """

    def __init__(
        self,
        obs_operator: ObservationOperator,
        predicts: bool,
        pattern_of: Callable[[MaternPrecision], Pattern] | None = None,
        floor: float | None = None,
        slices: int = 1,
    ) -> None:
        self.obs_operator, self.precision = obs_operator, obs_operator.precision
        self.zonal = ZonalSystem.of(obs_operator)
        self._regional = RegionalSystem.of(obs_operator)
        self._dense = DenseSystem.of(obs_operator, predicts)
        self._latest: tuple[Array, Engine] | None = None
        lock = threading.Lock()

        @cache
        def build() -> SparseSystem:
            pattern = pattern_of(obs_operator.precision) if pattern_of else None
            return SparseSystem(obs_operator, predicts, pattern, floor, slices)

        def system() -> SparseSystem:
            with lock:
                return build()

        self._system = system  # An engine may keep it, and makes no cycle that holds memory.

    def choose(self, observed: Array, weights: Array | None = None, slices: int = 1) -> Engine:
        """The fastest that is exact for these ``(sites,)`` missing values and noise precisions,
        if it is asked for the same ranges and noise ratios by so many ``slices``."""
        if self._dense is not None:
            sparse = partial(self._on_mesh, observed.copy(), weights)
            if dense := self._dense.engine(observed, weights, slices, sparse):
                return dense
        return self._on_mesh(observed, weights)

    def _on_mesh(self, observed: Array, weights: Array | None) -> Engine:
        if weights is not None:
            return WeightedEngine(self.system, observed, weights)
        latest = self._latest  # Slices and design points in a row mostly have the same gaps.
        if latest is None or not np.array_equal(latest[0], observed):
            mask, system = observed.copy(), self._system

            def sparse() -> Engine:
                return SparseEngine(system(), mask)

            engine = SeparableEngine.of(self.zonal, mask) or RegionalEngine.of(
                self._regional, mask, sparse
            )
            latest = self._latest = mask, engine or sparse()
        return latest[1]

    @property
    def system(self) -> SparseSystem:
        return self._system()
