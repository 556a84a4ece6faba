"""What a fit reports around a mode: a normal approximation, or draws from the posterior."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xspde._types import Array
from xspde.inference import mcmc
from xspde.inference.parameters import ParameterSpace, Values
from xspde.inference.summaries import normal_summary, point_summary, summarise
from xspde.status import Status

# The data say nothing of a parameter whose log is less certain, and its moments would overflow.
_WIDEST_LOG_SD = 12.0


@dataclass
class Posterior:
    """One pool's fit. With MCMC, ``draws`` holds each parameter's (chain, draw) values."""

    status: int
    summaries: dict[str, Array] = field(default_factory=dict)
    log_evidence: float = np.nan
    draws: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def exact(cls, status: int, values: Values) -> "Posterior":
        """For values that are known without a search."""
        return cls(status, {name: point_summary(value) for name, value in values.items()})

    def parts(self, names: Iterable[str]) -> dict[str, Any]:
        """As a fit stores it, with the parameters in the order of ``names``. NaN if unknown."""
        summary = [self.summaries.get(name, point_summary(np.nan)) for name in names]
        parts = {"status": self.status, "log_evidence": self.log_evidence, "summary": summary}
        if self.draws:
            draws = np.stack([self.draws[name] for name in names], axis=-1)
            parts["draws"], (parts["r_hat"], parts["ess"]) = draws, mcmc.diagnose(draws)
        return parts


def posterior_around(
    space: ParameterSpace,
    log_density: Callable[[Array], float],
    mode: Array,
    covariance: Array,
    log_likelihood: float,
    converged: bool,
) -> Posterior:
    """``mode`` and ``covariance`` are in the space's ``x``. ``log_likelihood`` is at the mode."""
    values, evidence, draws = space.values(mode), log_likelihood, {}
    if space.method != "ml":
        evidence += space.log_prior(values) + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    if space.method == "mcmc":
        chains = mcmc.sample(log_density, mode, covariance)
        rows = [space.values(x) for chain in chains.draws for x in chain]
        shape, converged = chains.draws.shape[:2], chains.converged
        draws = {name: np.reshape([row[name] for row in rows], shape) for name in values}
        summaries = {name: summarise(chain.ravel()) for name, chain in draws.items()}
    else:
        centre = space.positions(values)
        moved = [space.positions(space.values(mode + h)) for h in 1e-6 * np.eye(mode.size)]
        slopes = (np.reshape(moved, covariance.shape) - centre) / 1e-6
        sds = np.sqrt(np.einsum("ji,jk,ki->i", slopes, covariance, slopes))
        summaries = {name: point_summary(value) for name, value in values.items()}
        for (name, scale), x, sd in zip(space.scales.items(), centre, sds, strict=True):
            sd = min(sd, _WIDEST_LOG_SD) if scale.is_log else sd
            summaries[name] = normal_summary(x, sd, scale.value)
    is_good = converged and np.isfinite(evidence)
    return Posterior(Status.OK if is_good else Status.NOT_CONVERGED, summaries, evidence, draws)
