"""The sparse engine for observations whose noise variances are the noise ratio over a weight."""

import numpy as np

from xspde._types import Array
from xspde.matern.engines.sparse import Loaded, SparseConditioned, SparseEngine, SparseSystem


class WeightedEngine(SparseEngine):
    """A site of weight w is as good as w replicates. Every observed site counts, on a grid too."""

    def __init__(self, system: SparseSystem, observed: Array, weights: Array) -> None:
        super().__init__(system, observed)
        self._site_weights = np.where(observed, weights, 0.0)
        self.replicates = self.obs_operator.sums @ self._site_weights
        self.count, self.is_uniform = int(observed.sum()), False
        self.log_weights = float(np.log(weights[observed]).sum())

    def load(self, columns: Array) -> Loaded:
        values, weights = columns.T, self._site_weights[:, None]
        totals = np.where(self.replicates > 0, self.replicates, 1.0)[:, None]
        means, deviations = self.obs_operator.sums @ (weights * values) / totals, None
        if self.has_replicates:
            position = self.obs_operator.position
            sites = np.flatnonzero(self._observed & (self._sites_at[position] > 1))
            deviations = np.sqrt(weights[sites]) * (values[sites] - means[position[sites]])
        return Loaded(means, deviations, None)

    def condition(self, practical_range: float, noise_ratio: float) -> SparseConditioned:
        return _WeightedConditioned(self, practical_range, noise_ratio)


class _WeightedConditioned(SparseConditioned):
    _engine: WeightedEngine

    @property
    def log_determinant(self) -> float:
        return super().log_determinant - self._engine.log_weights
