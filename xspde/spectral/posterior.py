"""The uncertainty of a fit: a normal approximation at the mode, or draws from the posterior."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from xspde._types import Array
from xspde.inference import mcmc
from xspde.inference.summaries import NORMAL_SCORES, point_summary, summarise
from xspde.spectral.estimate import Estimator, Mode
from xspde.spectral.objective import Objective
from xspde.spectral.search import sandwich

_SCORES = ndtri((np.arange(2001) + 0.5) / 2001)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Each parameter's summary, and with MCMC its (chain, draw) values."""

    summaries: dict[str, Array]
    log_evidence: float
    converged: bool
    draws: dict[str, Array]


def posterior(estimator: Estimator, mode: Mode) -> Posterior:
    parameters, summit, values = mode.parameters, mode.summit, mode.values
    terms = partial(mode.objective.terms, parameters)
    covariance = sandwich(terms, summit, mode.objective.repeats) if summit.x.size else np.eye(0)
    evidence = _log_likelihood(estimator, mode)
    if estimator.task.method != "ml":
        evidence += parameters.log_prior(values) + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2

    if estimator.task.method == "mcmc":
        chains = mcmc.sample(lambda x: terms(x).sum(), summit.x, covariance)
        rows = [parameters.values(x) for chain in chains.draws for x in chain]
        shape = chains.draws.shape[:2]
        draws = {name: np.reshape([row[name] for row in rows], shape) for name in values}
        summaries = {name: summarise(chain.ravel()) for name, chain in draws.items()}
        return Posterior(summaries, evidence, chains.converged, draws)

    centre = parameters.unsheared(values)
    moved = [
        parameters.unsheared(parameters.values(summit.x + h)) for h in 1e-6 * np.eye(centre.size)
    ]
    slopes = (np.reshape(moved, covariance.shape) - centre) / 1e-6
    sds = np.sqrt(np.einsum("ji,jk,ki->i", slopes, covariance, slopes))
    summaries = {name: point_summary(value) for name, value in values.items()}
    for (name, scale), x, sd in zip(parameters.scales.items(), centre, sds, strict=True):
        sd = min(sd, 12.0) if scale.is_log else sd
        spread = scale.value(x + sd * _SCORES)
        low, high = scale.value(x + sd * ndtri([0.025, 0.975]))
        head = [spread.mean(), spread.std(), low, values[name], high, values[name]]
        summaries[name] = np.concatenate([head, scale.value(x + sd * NORMAL_SCORES)])
    return Posterior(summaries, evidence, summit.converged, {})


def _log_likelihood(estimator: Estimator, mode: Mode) -> float:
    """Of all the modes with equal weight, in the data's own units."""
    records, unit = mode.objective.records, estimator.unit
    whole = Objective(records, estimator.setting, unit, mode.opened, budget=np.inf, balanced=False)
    count = sum(record.values[int(record.exact_start) :].size for record in records)
    total = whole.modes.count @ whole.by_mode(mode.values) - count * np.log(unit)
    return float(estimator.share * total)
