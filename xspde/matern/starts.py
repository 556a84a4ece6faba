"""Where a search begins: at fits of the plain Gaussian model, whose lattice search is global."""

from collections.abc import Callable, Sequence

import numpy as np

from xspde._types import Array
from xspde.geometry.sites import Sites
from xspde.geometry.window import window
from xspde.inference.parameters import Values
from xspde.inference.summaries import MEDIAN
from xspde.matern.pools import Pool
from xspde.matern.problem import SpatialProblem, Spec, stated
from xspde.matern.shared_factors import fit as shared_fit
from xspde.matern.shared_factors.results import Results
from xspde.models.base import fixed
from xspde.models.likelihoods import Gaussian
from xspde.models.matern import Matern

# The gain in log evidence for each observation at which the smoother of two fits is taken whole.
# It only places the start of a search.
_DECISIVE = 0.12
# A mesh of more nodes than the first starts from a window of about the second's sites.
_LARGE, _WINDOW = 30_000, 8000

# It fits ``(pools, slices, sites)`` values and their covariates under a stationary Gaussian model.
Fit = Callable[[SpatialProblem, Array, Array], Results]


def guesses(problem: SpatialProblem, pools: Sequence[Pool], free_fit: Fit) -> list[Values]:
    """A typical range and sigma, a smoothness, a noise sd and a shape for each pool.

    ``free_fit`` estimates the smoothness too.
    """
    spec, half = problem.spec, problem.elements.dimension / 2
    given = {name: fixed(value) for name, value in stated(spec).items()}
    if not pools or None not in given.values():
        return [dict.fromkeys(("range", "sigma", "smoothness", "noise_sd"), 1.0)] * len(pools)

    def fitted(
        chosen: Sequence[Pool], smoothness: float | None, sites: Sites, kept: Array | slice
    ) -> Array:
        """Each pool's range, sigma, smoothness, noise sd and log evidence."""
        known_range = None if spec.model.range_covariates else given["range"]
        model = Matern(known_range, None, smoothness, fixed(spec.model.intercept))
        plain = Spec(model, Gaussian(), covariates_vary=spec.covariates_vary)
        own = chosen if spec.covariates_vary else chosen[:1]
        results = (free_fit if smoothness is None else shared_fit.fit_block)(
            SpatialProblem(plain, sites, problem.elements if sites is problem.sites else None),
            np.array([pool.values[:, kept] for pool in chosen]),
            np.array([pool.covariates[..., kept] for pool in own]),
        )
        medians = results.summary[:, :4, MEDIAN]
        return np.column_stack([medians, results.log_evidence])

    found = np.full((len(pools), 4), np.nan)
    if problem.elements.size > _LARGE and problem.sites.size > 2 * _WINDOW:
        for number, pool in enumerate(pools):
            if problem.engines().zonal is None or np.isnan(pool.values).any():
                part = window(problem.sites, np.isfinite(pool.values).sum(axis=0) > 0, _WINDOW)
                found[number] = fitted([pool], given["smoothness"], *part)[0, :4]

    # Whole powers of the operator are several times cheaper than fractions.
    powers = [2 * half, 2 * half + 1]
    if given["smoothness"] is not None:
        powers = [min(max(round(given["smoothness"] + half), 2 * half), 3)]
    if (rest := np.flatnonzero(np.isnan(found).any(axis=1))).size:
        chosen = [pools[number] for number in rest.tolist()]
        fits = [fitted(chosen, power - half, problem.sites, slice(None)) for power in powers]
        counts = np.array([np.count_nonzero(~np.isnan(pool.values)) for pool in chosen])
        gains = np.nan_to_num(fits[-1][:, 4:] - fits[0][:, 4:]) / counts[:, None]
        share = np.clip(0.5 + 0.5 * gains / _DECISIVE, 0.1, 0.9)
        found[rest] = fits[0][:, :4] ** (1 - share) * fits[-1][:, :4] ** share
    return [_guess(problem, pool, row) for pool, row in zip(pools, found, strict=True)]


def _guess(problem: SpatialProblem, pool: Pool, found: Array) -> Values:
    fallback = [problem.diameter / 5, pool.mean.scale, 1.0, pool.mean.scale / 3]
    practical_range, sigma, smoothness, noise_sd = np.where(found > 0, found, fallback)
    if not isinstance(problem.spec.likelihood, Gaussian):
        practical_range = np.clip(practical_range, 4 * np.median(problem.edges), problem.diameter)
        sigma = np.clip(sigma, 0.2, 3)
    shape = np.clip(noise_sd**-2, 0.5, 1e4)
    names = "range", "sigma", "smoothness", "noise_sd", "shape"
    return dict(zip(names, (practical_range, sigma, smoothness, noise_sd, shape), strict=True))
