"""The smoothnesses at which slices share factors, and the engines for each on one mesh."""

import numpy as np

from xspde.matern.engines.choice import Engines
from xspde.matern.fields import CovarianceCovariates, MeshedModel
from xspde.matern.problem import SpatialProblem
from xspde.models.matern import LEAST_SMOOTHNESS, MOST_SMOOTHNESS

# Sixteenths, but drawn together below a half so as to end at the least.
SMOOTHNESSES = np.interp(
    np.arange(16 * MOST_SMOOTHNESS + 1) / 16,
    [0, 0.5, MOST_SMOOTHNESS],
    [LEAST_SMOOTHNESS, 0.5, MOST_SMOOTHNESS],
)


class Smoothnesses:
    """They share the mesh of this ``level``, and its analyses."""

    def __init__(self, problem: SpatialProblem, level: int | None = None) -> None:
        stationary = CovarianceCovariates(problem.spec.model, np.empty((0, problem.sites.size)))
        self._problem, self._meshed = problem, MeshedModel(problem, stationary, level)
        self._plain = problem.engines(level)

    def engines(self, node: int | None) -> Engines:
        """None is for the smoothness that the mesh was made for, which may be the fixed one."""
        if node is None:
            return self._plain
        values = {"smoothness": float(SMOOTHNESSES[node]), "range": 1.0, "sigma": 1.0}
        return self._meshed.field(values, at_targets=True).engines

    def problem(self, node: int) -> SpatialProblem:
        return self._problem.at_smoothness(self.engines(node))
