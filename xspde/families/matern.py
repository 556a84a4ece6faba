"""The family of `Matern`."""

import contextlib
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.execution.slices import Arrays, Input
from xspde.families.base import Target, Task
from xspde.families.blocks import BlockFamily, generators
from xspde.geometry.elements import Elements
from xspde.inference.scores import spatial_blocks
from xspde.labels.fit_format import FIELD_UNITS, Recipe
from xspde.labels.places import COVARIATE, Places, Sizes, companion, covariates_of
from xspde.limits import MAX_MESH_NODES, require_count
from xspde.matern import fit, simulate, terms, validation
from xspde.matern.averages import weighted_mean
from xspde.matern.conditional import SlicePosterior, conditionals
from xspde.matern.fields import CovarianceCovariates
from xspde.matern.local_posterior import LocalPosterior
from xspde.matern.multiscale import fit as multiscale
from xspde.matern.multiscale.check import flag_contradictions
from xspde.matern.poles import add_polar_waves
from xspde.matern.precision import operator_power
from xspde.matern.problem import SpatialProblem, Spec, stated
from xspde.matern.shared_factors import fit as shared_fit
from xspde.matern.shared_factors import predict as shared_predict
from xspde.matern.shared_factors import smoothness
from xspde.matern.shared_factors.results import DESIGN_POINTS
from xspde.models.base import ParameterInfo
from xspde.models.likelihoods import ADDITIVE, Binomial, Gaussian, Poisson, StudentT
from xspde.progress import advance
from xspde.status import Status

# The slices in one task, where they share no factors.
_UNSHARED_SLICES = 8
# Where the smoothness is shared, each slice of a task keeps its draws at several.
_MOST_SHARING = 384


class MaternFamily(BlockFamily):
    supports = frozenset(
        {"fit", "simulate", "covariates", "mesh", "places", "likelihoods", "variogram"}
        | {"spde_priors", "multiscale"}
    )
    cures: ClassVar = {
        "mcmc": "Its posterior is integrated directly, and more exactly. Use method='bayes'.",
        "smooth": "It has no time. Use predict(fit), or leave out model=.",
        "filter": "It has no time. Use predict(fit), or leave out model=.",
    }
    joins_variables = True
    # It knows its mixture over the parameters, and leaves one value out without a new factor.
    shortcuts = frozenset({"exceedance", "cross_validate", "area_mean"})

    @cached_property
    def stated(self) -> dict[str, Any]:
        given = stated(Spec(self.model, self.recipe.likelihood))
        return given | {"intercept": self.model.intercept} | dict.fromkeys(self.betas)

    @property
    def needed_parts(self) -> list[str]:
        return ["design", "design_weight", "design_covariance"]

    @property
    def shares_factors(self) -> bool:
        return terms.shares_factors(self.model, self.recipe.likelihood, self.recipe.method)

    @property
    def shares_smoothnesses(self) -> bool:
        return terms.shares_smoothnesses(self.model, self.recipe.likelihood, self.recipe.method)

    @property
    def discounts(self) -> bool:
        return isinstance(self.recipe.likelihood, StudentT)

    def slices_in_task(self, verb: str) -> int | None:
        if self.recipe.method == "multiscale" and verb == "fit":
            return None
        if self.shares_smoothnesses and verb in ("fit", "predict"):
            return _MOST_SHARING
        return None if self.shares_factors and verb in ("fit", "predict") else _UNSHARED_SLICES

    def parameters(self, field_units: str = FIELD_UNITS) -> dict[str, ParameterInfo]:
        # Under another likelihood the field is a log or a log odds.
        is_additive = isinstance(self.recipe.likelihood, ADDITIVE)
        return super().parameters(field_units if is_additive else "1")

    def undeclared(self, name: str) -> ParameterInfo:
        of, _, covariate = name.partition("_beta_")
        return self.coefficient(covariate, f" in log {of}", "1")

    def fit_parts(self) -> dict[str, Sizes]:
        count = fit.layout(Spec(self.model, self.recipe.likelihood, self.recipe.method))[1]
        points: Sizes = {"design_point": DESIGN_POINTS if self.shares_factors else count}
        linear: Sizes = dict.fromkeys(("coefficient", "other_coefficient"), 1 + len(self.betas))
        return super().fit_parts() | {
            "design": points | {"parameter": len(self.stated)},
            "design_weight": points,
            "design_covariance": points | linear,
        }

    def remembered(self) -> tuple[Recipe, dict[str, Any]]:
        options = {**self.recipe.options, "length_units": self.space.length_units}
        return replace(self.recipe, options=options), {}

    def outputs(self, data: xr.Dataset, names: Sequence[Hashable]) -> list[xr.DataArray]:
        """A rate or a probability is not the count that was observed, and is labelled so."""
        likelihood, field = self.recipe.likelihood, data[names[0]].copy(deep=False)
        name = field.attrs.get("long_name", field.name)
        if isinstance(likelihood, Binomial):
            field.attrs = {"long_name": f"probability of {name}", "units": "1"}
        elif isinstance(likelihood, Poisson) and likelihood != Poisson():
            field.attrs = {"long_name": f"{name} for each unit of exposure"}
        return [field]

    def prepare(self, data: xr.Dataset, targets: Places, verb: str) -> Any:
        if self.recipe.method == "multiscale" and verb == "fit":
            spec = Spec(self.model, self.recipe.likelihood, "multiscale")
            return multiscale.MultiscaleProblem(spec, self.space.sites, len(self.space.dims) > 1)
        return self._meshed(data, targets, verb)

    def _meshed(self, data: xr.Dataset, targets: Places, verb: str) -> SpatialProblem:
        recipe, space = self.recipe, self.space
        require_count(space.sites.size, MAX_MESH_NODES, "mesh nodes")
        covariates = covariates_of(data, recipe.covariates, data.sizes)
        varies = bool(set(covariates.dims) - {COVARIATE, *space.dims})
        likelihood = Gaussian(1.0) if verb == "simulate" else recipe.likelihood
        slices = math.prod(self._loop(data).values())
        return SpatialProblem(
            Spec(self.model, likelihood, recipe.method, varies, slices),
            space.sites,
            self.user_elements,
            targets=None if targets.space in (space, None) else targets.space.sites,  # type: ignore[union-attr]
            predicts=verb not in ("fit", "simulate"),
        )

    def elements(self, data: xr.Dataset) -> Elements:
        return self._meshed(data, self.places, "fit").elements

    def own_inputs(
        self, data: xr.Dataset, pooled: Sizes, target: Target | None
    ) -> dict[str, Input]:
        sizes = self.places.sizes
        allowed = data.variables[self.names[0]].sizes
        given = companion(data, self.recipe.likelihood.companion, "variable", allowed)
        inputs: dict[str, Input] = {
            "companion": (given, [pooled if set(given.dims) - set(sizes) else {}, sizes]),
            "shaping": shaping_input(data, self.inputs, sizes),
        }
        if target is not None:
            names = terms.covariate_names(self.model, "sigma")
            inputs["target_shaping"] = shaping_input(
                target.source, names, target.places.sizes, "at="
            )
        return inputs

    def fit_block(self, block: Arrays, problem: Any) -> Mapping[str, Array]:
        values, covariates = block["values"], block["covariates"]
        if self.recipe.method == "multiscale":
            results = multiscale.fit_block(problem, values, covariates)
            return dict(zip(self.fit_parts(), results, strict=True))
        if self.shares_factors:
            results = shared_fit.fit_block(problem, values, covariates)
        elif self.shares_smoothnesses and smoothness.pays(problem, values.shape[1]):
            results = smoothness.fit_block(problem, values, covariates, fit.layout(problem.spec)[1])
        else:
            shaping = CovarianceCovariates(self.model, block["shaping"][0])
            results = fit.fit_block(problem, shaping, values, covariates, block["companion"])
        flag_contradictions(problem, results, values, covariates)
        return dict(zip(self.fit_parts(), results, strict=True))

    def condition_block(
        self, block: Arrays, problem: SpatialProblem, task: Task, out: Array
    ) -> Array:
        fitted = shared_predict.Fitted(
            *(block["values"][:, 0], block["covariates"][:, 0], block["target_covariates"]),
            *(np.ascontiguousarray(block[key]) for key in self.needed_parts),
        )
        status = np.zeros(len(out), dtype=int)
        if self.shares_factors and task.verb == "predict":
            out[:] = shared_predict.predict_block(problem, fitted)
        else:
            if self.shares_smoothnesses and task.verb == "predict":
                fitted = shared_predict.predict_narrow(problem, fitted, out)
            shaping = CovarianceCovariates(
                self.model, block["shaping"][0], block["target_shaping"][0]
            )
            rngs = generators(block, *[2] * (task.verb == "exceedance"))
            for number, one in enumerate(
                conditionals(problem, shaping, fitted, block["companion"][:, 0])
            ):
                status[number] = one if isinstance(one, Status) else Status.NOT_CONVERGED
                if isinstance(one, SlicePosterior):
                    with contextlib.suppress(np.linalg.LinAlgError):
                        given = {key: a[number % len(a)] for key, a in block.items()}
                        out[number], status[number] = self._rows(one, task, given, rngs[number]), 0
                advance(1)
        is_field = task.verb in ("predict", "sample") and problem.targets is None
        if is_field and isinstance(self.recipe.likelihood, Gaussian):
            fields = out[:, :1] if task.verb == "predict" else out
            add_polar_waves(problem.sites, fitted.values, fields)
        _blank_unplaced(problem, out)
        return status

    def _rows(
        self, one: SlicePosterior, task: Task, given: Arrays, rng: np.random.Generator
    ) -> Array:
        options, is_pooled = task.options, bool(self.recipe.options["pool"])
        one = LocalPosterior.if_suited(one, task.verb, is_pooled)
        if task.verb == "predict":
            return validation.with_weights(one, given["values"][0], one.mean_and_sd(), task.rows)
        if task.verb == "sample":
            return one.sample(rng, task.rows)
        if task.verb == "exceedance":
            return one.exceedance(given["threshold"], options["sign"], options["joint"], rng)
        if task.verb == "area_mean" and isinstance(one, LocalPosterior):
            return one.weighted_mean(given["weights"])[:, None]
        if task.verb == "area_mean":
            return weighted_mean(one, given["target_covariates"], given["weights"])[:, None]
        folds = given.get("folds")
        if isinstance(options["blocks"], int):
            folds = spatial_blocks(self.space.sites, one.batch.observed, options["blocks"])
        if isinstance(one, LocalPosterior):
            rows = one.held_out(folds, options["level"])
        else:
            rows = validation.held_out(one, folds, is_pooled, options["level"])
        validation.fill_copies(one, given["values"][0], rows[:2])  # each is scored only once
        return validation.with_weights(one, given["values"][0], rows, task.rows)

    def simulate_block(
        self, block: Arrays, problem: SpatialProblem, values: dict[str, float]
    ) -> Array:
        rngs = generators(block, 1)
        is_markov = operator_power(problem.spec.smoothness, problem.elements.dimension) % 1 == 0
        if (draws := simulate.unresolved_draws(problem, rngs)) is not None:
            advance(len(rngs))
        elif self.shares_factors and (is_markov or problem.engines().zonal is not None):
            draws = shared_predict.simulate_block(problem, rngs)
        else:
            shaping = CovarianceCovariates(self.model, block["shaping"][0])
            draws = simulate.simulate_block(problem, shaping, rngs)
            advance(len(rngs))
        _blank_unplaced(problem, draws)
        return draws


def _blank_unplaced(problem: SpatialProblem, results: Array) -> None:
    targets = problem.targets or problem.sites
    if np.isnan(targets.x).any() or np.isnan(targets.y).any():
        results[..., np.isnan(targets.points()).any(axis=1)] = np.nan


def shaping_input(
    ds: xr.Dataset, names: Sequence[str], sizes: Sizes, where: str = "the data"
) -> Input:
    """The variables that shape the covariance, which all slices share."""
    for name in names:
        own = ds.variables[name].sizes if name in ds.variables else {}
        others = [dim for dim in own if dim not in sizes]
        if stray := [dim for dim in others if own[dim] > 1]:
            raise ValueError(
                f"{name!r} shapes the covariance, so it cannot vary along {stray[0]!r}. Take one "
                f"slice of it, as in ds.assign({name}=ds[{name!r}].isel({stray[0]}=0, drop=True))."
            )
        if others:
            ds = xr.Dataset({**ds.variables, name: ds.variables[name].squeeze(others)})
    return covariates_of(ds, names, sizes, where, "variable"), [{COVARIATE: len(names)}, sizes]
