"""The coordinates in which a model's parameters are searched for, and their priors there."""

import math
from typing import Any

import numpy as np

from xspde import priors
from xspde._types import Array
from xspde.inference.newton import Box
from xspde.inference.parameters import Values, free_names
from xspde.inference.prior_terms import log_prior, prior_terms
from xspde.matern.covariance import log_unit_variance
from xspde.matern.fields import MeshedModel
from xspde.matern.mixture import log_variance_left
from xspde.matern.problem import stated
from xspde.matern.shared_factors.density import NO_NOISE
from xspde.matern.shared_factors.search import LONGEST_RANGE
from xspde.models.base import Parameter, Prior, fixed
from xspde.models.likelihoods import StudentT
from xspde.models.matern import LEAST_SMOOTHNESS, MOST_ANISOTROPY, MOST_SMOOTHNESS

SMOOTHNESS_PRIOR = priors.LogNormal(1.0, 1.0)
_DEFAULTS = {
    "smoothness": SMOOTHNESS_PRIOR,
    "anisotropy": priors.LogNormal(1.0, 1.0),
    "shape": priors.LogNormal(10.0, 3.0),
    "df": priors.LogNormal(4.0, 1.0),
    "direction": priors.Uniform(-90, 90),
}
# The least noise variance that is searched, as a share of the field's on the finest scale.
_LEAST_NOISE = 1e-5
# In edges. A mesh cannot tell a smaller blur from none.
_LEAST_BLUR = 0.02
_log_variance_left = np.vectorize(log_variance_left, otypes=[float], excluded={0})
_log_unit_variance = np.vectorize(log_unit_variance, otypes=[float])
_log_prior = np.vectorize(log_prior, otypes=[float], excluded={0})


class Hyperparameters:
    """For data of about this ``spread``. Positive parameters are searched in logs, except that:

    - "log_fine_scale_sd" is of the field on the finest scale, which the data fix far better than
      sigma. If `integrates_scale`, it is no axis but is integrated at each point.
    - "noise" is the log of one plus the noise's variance over that one. The likelihood is smooth
      in it down to no noise at all, which is the normal case for reanalysis.
    - "stretch_x" and "stretch_y" are the log anisotropy along twice its direction.
    """

    def __init__(self, meshed: MeshedModel, spread: float) -> None:
        self._meshed, self._shaping, problem = meshed, meshed.shaping, meshed.problem
        self._stated = given = stated(problem.spec)
        self._place = problem.elements.dimension, problem.sites.manifold == "sphere"
        self._free = free_names(given)
        shortest = min(np.quantile(problem.edges, 0.1) / 2, problem.diameter / 20)
        defaults = _DEFAULTS | problem.default_priors(spread)
        defaults["blur"] = priors.LogNormal(problem.usual_edge / 2, 1.5)
        for name, sd in self._shaping.spreads.items():
            defaults[name] = priors.Normal(0, 1 / (sd or 1))
        self._priors: dict[str, Any] = {name: given[name] or defaults[name] for name in self._free}
        self.integrates_scale = given["sigma"] is None and given.get("noise_sd", 1) in (None, 0)
        self.integrates_scale &= "df" not in given

        self.axes: dict[str, tuple[float, float]] = {}
        self._add("range", *((shortest, LONGEST_RANGE * problem.diameter) * (not given["range"])))
        self._add("smoothness", LEAST_SMOOTHNESS, MOST_SMOOTHNESS)
        self._add("blur", _LEAST_BLUR * problem.usual_edge, problem.diameter)
        self._add_anisotropy()
        for name in self._shaping.spreads:
            if name in self._free:
                self.axes[name] = self._signed(given[name], self._shaping.spreads[name])
        if isinstance(given["sigma"], priors.Uniform):
            self._add("sigma")
        elif "sigma" in self._free and not self.integrates_scale:
            self.axes["log_fine_scale_sd"] = math.log(1e-9 * spread), math.log(100 * spread)
        if "df" in given:  # any outlier rules out no noise at all
            self._add("noise_sd", 1e-9 * spread, 100 * spread)
            self._add("df", StudentT.PARAMETERS["df"].low, StudentT.PARAMETERS["df"].high)
        elif "noise_sd" in self._free and isinstance(self._priors["noise_sd"], priors.PCSd):
            self.axes["noise"] = _LEAST_NOISE, 50.0
        else:
            self._add("noise_sd")
        self._add("shape", 1e-3, 1e7)

    def values(self, x: Array, log_fine_scale_sd: Any = 0.0) -> dict[str, Any]:
        """The parameters at ``(axes, ...)`` coordinates, and some of what they imply."""
        at = dict(zip(self.axes, x, strict=True))
        values: dict[str, Any] = {n: v for n, v in self._stated.items() if n not in self._free}
        for name in at.keys() & self._stated.keys():
            unit = self._unit(name)
            values[name] = np.exp(at[name]) if unit is None else at[name] / unit
        if "stretch_x" in at:
            values["anisotropy"] = np.exp(np.hypot(at["stretch_x"], at["stretch_y"]))
            values["direction"] = np.degrees(np.arctan2(at["stretch_y"], at["stretch_x"])) / 2
        to_typical = {
            of: np.exp(self._shaping.log_typical(of, values)) for of in ("range", "sigma")
        }
        if self._stated["range"] is None:
            values["range"] = values["range"] / to_typical["range"]
        values["typical_range"] = values["range"] * to_typical["range"]
        smoothness = values["smoothness"]
        log_unit = _log_unit_variance(np.log(values["typical_range"]), smoothness, *self._place)
        if "blur" in values:
            shape = values["typical_range"], smoothness, values["blur"]
            log_unit = log_unit + _log_variance_left(self._meshed.elements.manifold, *shape)
        log_floor = self._meshed.log_floor(values)
        if "sigma" not in values:
            log_sigma = at.get("log_fine_scale_sd", log_fine_scale_sd) + (log_unit - log_floor) / 2
            values["sigma"] = np.exp(log_sigma) / to_typical["sigma"]
        values["typical_sigma"] = values["sigma"] * to_typical["sigma"]
        values["scale"] = values["typical_sigma"] * np.exp(-log_unit / 2)
        values["fine_scale_sd"] = values["scale"] * np.exp(log_floor / 2)
        if "noise" in at:
            values["noise_sd"] = values["fine_scale_sd"] * np.sqrt(np.expm1(at["noise"]))
        return values

    def start(self, guess: Values) -> Array:
        """Coordinates near a typical range and sigma, a smoothness, a noise sd and a shape."""
        smoothness = fixed(self._stated["smoothness"]) or guess["smoothness"]
        log_unit = log_unit_variance(math.log(guess["range"]), smoothness, *self._place)
        edge = self._meshed.problem.usual_edge
        blur = edge / 3 if "blur" in self._free else fixed(self._stated.get("blur", 0.0))
        log_floor = self._meshed.log_floor({"smoothness": smoothness, "blur": blur})
        log_fine_scale_sd = math.log(guess["sigma"]) + (log_floor - log_unit) / 2
        wanted = {name: math.log(value) for name, value in guess.items()}
        wanted |= {
            "log_fine_scale_sd": log_fine_scale_sd,
            "noise": math.log1p(guess["noise_sd"] ** 2 / math.exp(2 * log_fine_scale_sd)),
        }
        wanted |= {"anisotropy": 0.5, "df": math.log(4), "blur": math.log(edge / 3)}
        if "df" in self._stated:  # outliers keep the scale from falling far below the field's own
            wanted["noise_sd"] = max(wanted["noise_sd"] - 0.15, log_fine_scale_sd + 0.2)
        for name, prior in self._priors.items():
            if isinstance(prior, priors.Normal) and (unit := self._unit(name)) is not None:
                wanted[name] = prior.mean * unit
        return self.box.clip(np.array([wanted.get(name, 0.0) for name in self.axes]))

    @property
    def box(self) -> Box:
        return Box(*np.reshape(list(self.axes.values()), (-1, 2)).T)

    def log_prior(self, x: Array, values: dict[str, Any]) -> Any:
        """The density of the coordinates, with "log_fine_scale_sd", but for `log_singularity`."""
        at, total = dict(zip(self.axes, x, strict=True)), 0.0
        if "stretch_x" in at:
            total -= (at["stretch_x"] ** 2 + at["stretch_y"] ** 2) / 2 + math.log(2 * math.pi)
        if "noise" in at:
            total += _log_coth(at["noise"]) - math.log(2)
        for name, prior in self._priors.items():
            if "stretch_x" not in at or name not in ("anisotropy", "direction"):
                total = total + self._log_prior_of(name, prior, values)
        return total

    def log_singularity(self, x: Array) -> Array | float:
        """A prior that is flat in a small noise sd is infinite at no noise variance."""
        return _log_coth(x[list(self.axes).index("noise")]) if "noise" in self.axes else 0.0

    def _log_prior_of(self, name: str, prior: Prior, values: dict[str, Any]) -> Any:
        is_default = self._stated[name] is None
        value = values.get(f"typical_{name}", values[name]) if is_default else values[name]
        if (unit := self._unit(name)) is not None:
            if isinstance(prior, priors.Uniform):
                return -math.log((prior.high - prior.low) * unit)
            return prior.log_density(value) - math.log(unit)
        if isinstance(prior, priors.LogNormalKappa):
            return prior.log_density(value, np.sqrt(8 * values["smoothness"])) + np.log(value)
        if isinstance(prior, priors.LogNormalTau):
            return prior.log_density(value, value / values["scale"]) + np.log(value)
        table = prior_terms(prior, self._place[0])
        total = _log_prior(table, np.log(value))
        if name in ("smoothness", "anisotropy", "df"):  # its bounds cut the prior
            logs = np.linspace(*self.axes[name], 401)
            total = (
                total - np.logaddexp.reduce(_log_prior(table, logs)) - math.log(logs[1] - logs[0])
            )
        return total

    def _unit(self, name: str) -> float | None:
        """The coordinate for one unit of a signed parameter. None for a positive one."""
        return math.pi / 180 if name == "direction" else self._shaping.spreads.get(name)

    def _add(self, name: str, low: float = 1e-100, high: float = 1e100) -> None:
        if name in self._free:
            if isinstance(prior := self._stated[name], priors.Uniform):
                low = max(low, prior.low if prior.low > 0 else 1e-4 * prior.high)
                high = min(high, prior.high)
            self.axes[name] = math.log(low), math.log(high)

    def _add_anisotropy(self) -> None:
        if "anisotropy" not in self._stated:
            return
        ratio, direction = self._stated["anisotropy"], self._stated["direction"]
        most = math.log(MOST_ANISOTROPY)
        if ratio is None and direction is None:
            self.axes |= {"stretch_x": (-most, most), "stretch_y": (-most, most)}
            return
        # Across a given direction, the range may turn out the longer.
        self._add("anisotropy", 1.0 if direction is None else 1 / MOST_ANISOTROPY, MOST_ANISOTROPY)
        if "direction" in self._free:
            self.axes["direction"] = self._signed(direction, math.pi / 180)

    @staticmethod
    def _signed(prior: Parameter, unit: float) -> tuple[float, float]:
        if isinstance(prior, priors.Uniform):
            return prior.low * unit, prior.high * unit
        return (-100.0, 100.0) if prior else (-4.0, 4.0)


def _log_coth(noise: Any) -> Any:
    return -np.log(-np.expm1(-noise)) / 2


def noise_variance(values: Values, floor: float) -> float:
    """What `FactoredBatch` takes, where ``floor`` is the field's variance on the finest scale."""
    return max(values["noise_sd"] ** 2, NO_NOISE * floor) if "noise_sd" in values else 1.0
