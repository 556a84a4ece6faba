"""Where a search begins: at fits of the plain Gaussian model, whose lattice search is global."""

from collections.abc import Callable, Sequence

import numpy as np

from xspde._types import Array
from xspde.inference import matern_fit
from xspde.inference.general.hyperparameters import stated
from xspde.inference.general.terms import Values
from xspde.inference.regression import Unit
from xspde.inference.spatial_problem import SpatialProblem, Spec, fixed
from xspde.inference.summaries import STATISTICS
from xspde.models.likelihoods import Gaussian
from xspde.models.matern import Matern

# The gain in log evidence for each observation at which the smoother of two fits is taken whole.
_DECISIVE = 0.12


def guesses(
    problem: SpatialProblem, units: Sequence[Unit], tick: Callable[[], None]
) -> list[Values]:
    """A typical range and sigma, a smoothness, a noise sd and a shape for each unit."""
    spec, half = problem.spec, problem.elements.dimension / 2
    given = {name: fixed(value) for name, value in stated(spec).items()}
    if not units or None not in given.values():
        return [dict.fromkeys(("range", "sigma", "smoothness", "noise_sd"), 1.0)] * len(units)
    # Whole powers of the operator are several times cheaper than fractions.
    powers = [2 * half, 2 * half + 1]
    if given["smoothness"] is not None:
        powers = [np.clip(round(given["smoothness"] + half), 2 * half, 3)]
    fits = np.array([_plain_fits(problem, units, float(power - half), tick) for power in powers])

    found = []
    for unit, (rough, smooth) in zip(units, fits[[0, -1]].swapaxes(0, 1), strict=True):
        gain = (smooth[-1] - rough[-1]) / np.count_nonzero(~np.isnan(unit.values))
        share = np.clip(0.5 + 0.5 * np.nan_to_num(gain) / _DECISIVE, 0.1, 0.9)
        with np.errstate(divide="ignore", invalid="ignore"):
            blend = rough[:4] ** (1 - share) * smooth[:4] ** share
        fallback = [problem.diameter / 5, unit.scale, powers[0] - half, unit.scale / 3]
        practical_range, sigma, smoothness, noise_sd = np.where(blend > 0, blend, fallback)
        if not isinstance(spec.likelihood, Gaussian):
            practical_range = np.clip(
                practical_range, 4 * np.median(problem.edges), problem.diameter
            )
            sigma = np.clip(sigma, 0.2, 3)
        found.append({
            "range": practical_range, "sigma": sigma, "smoothness": smoothness,
            "noise_sd": noise_sd, "shape": np.clip(noise_sd**-2, 0.5, 1e4),
        })  # fmt: skip
    return found


def _plain_fits(
    problem: SpatialProblem, units: Sequence[Unit], smoothness: float, tick: Callable[[], None]
) -> Array:
    """Each unit's range, sigma, smoothness, noise sd and log evidence."""
    spec = problem.spec
    known_range = None if spec.model.range_covariates else fixed(spec.model.range)
    model = Matern(known_range, None, smoothness, fixed(spec.model.intercept))
    plain = Spec(model, Gaussian(), covariates_vary=spec.covariates_vary)
    results = matern_fit.fit_block(
        SpatialProblem(plain, problem.sites, problem.elements),
        np.array([unit.values for unit in units]),
        np.array([unit.covariates for unit in units[: len(units) if spec.covariates_vary else 1]]),
        lambda count: tick(),
    )
    medians = results.summary[:, :4, STATISTICS.index("median")]
    return np.column_stack([medians, results.log_evidence])
