"""The contract between the verbs and a model."""

import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xspde.execution.report import StatusReport
from xspde.geometry.elements import Elements
from xspde.geometry.mesh import Mesh
from xspde.geometry.meshing import user_elements
from xspde.inference import mcmc
from xspde.inference.summaries import SUMMARY_SIZE
from xspde.labels.fit_format import FIELD_UNITS, Recipe
from xspde.labels.places import Places, Sizes
from xspde.labels.space import Space, find_space
from xspde.labels.time import NoTimeError, Time, find_time
from xspde.limits import MAX_SITES, require_count
from xspde.models.base import INTERCEPT, ParameterInfo

# The dimension of a task's results: the mean and the sd, the draws, or the scores.
ROW = "__row__"
# The dimension of a field's components, or of its outputs.
COMPONENT = "__component__"


@dataclass(frozen=True)
class Task:
    """What is wanted of each slice's posterior. ``inputs`` lie at the targets.

    The ``verb`` is "predict" or "filter" for a mean and an sd, or "sample" for ``rows`` draws. A
    family that lists "exceedance", "cross_validate" or "area_mean" among its `Family.shortcuts`
    gets those too, and one that supports "drift" gives its rows along y and x.
    """

    verb: str
    rows: int = 2
    entropy: int = 0
    options: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, xr.Variable] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Target:
    """Where results are wanted. ``source`` holds the covariates there.

    ``carried`` are the result's own coordinates, and ``replaced`` those of the data that it lacks.
    """

    places: Places
    source: xr.Dataset
    carried: dict[Hashable, xr.Variable]
    replaced: tuple[Hashable, ...] = ()
    labels: Any = None  # the times as the user gave them, if they are not the data's


class Family(ABC):
    """A model bound to variables that have the same places. It travels to dask's workers."""

    # Any of "fit", "simulate", "smooth", "filter", and the options in `registry.FEATURES`.
    supports: ClassVar[frozenset[str]]
    # For what it does not support, what to do instead.
    cures: ClassVar[Mapping[str, str]] = {}
    spans: ClassVar[tuple[str, ...]] = ("space",)
    # How many variables make one field: two for a wind.
    components: ClassVar[int] = 1
    # What `simulate` calls them in a Dataset that has only coordinates.
    blank_names: ClassVar[tuple[str, ...]] = ("field",)
    # Whether variables are worked on together, since they share factors or threads.
    joins_variables: ClassVar[bool] = False
    # Whether `cross_validate` holds out steps, though it can predict at new places.
    holds_out_steps: ClassVar[bool] = False
    shortcuts: ClassVar[frozenset[str]] = frozenset()
    # What None stands for where there are no data to estimate from.
    neutral: ClassVar[Mapping[str, float]] = {"intercept": 0.0}

    def __init__(
        self, ds: xr.Dataset, names: Sequence[Hashable], recipe: Recipe, mesh: Mesh | None
    ) -> None:
        self.names, self.recipe, self.mesh = list(names), recipe, mesh
        self.model: Any = recipe.model
        space = time = None
        if "space" in self.spans:
            space = find_space(ds, names[0], recipe.coords, recipe.geometry)
            require_count(space.sites.size, MAX_SITES, "positions")
        if self.spans_time(self.model):
            try:
                time = find_time(ds, names[0], recipe.coords)
            except NoTimeError as error:
                kind = type(self.model).__name__
                raise NoTimeError(
                    f"This {kind} spans time. {error} Or fit each step on its own with "
                    "ds.spde.predict(ds.spde.fit())."
                ) from None
            if not np.isfinite(time.values).all():
                raise ValueError(f"{time.name!r} holds an infinite time: drop that step first.")
        self.time: Time = time  # type: ignore[assignment]
        self.space: Space = space  # type: ignore[assignment]
        self.places = Places(space, *((time.dim, time.values) if time else ()))
        variables = {name: ds.variables.get(name) for name in (*recipe.covariates, *self.inputs)}
        self._units_of = {k: v.attrs.get("units") for k, v in variables.items() if v is not None}

    @classmethod
    def spans_time(cls, model: Any) -> bool:
        return "time" in cls.spans

    @classmethod
    def arrange(cls, ds: xr.Dataset, names: Sequence[Hashable], is_named: bool) -> list[Hashable]:
        """The variables to use, with each field's components in order. The user may have chosen."""
        return list(names)

    @classmethod
    def simulator(cls, ds: xr.Dataset, name: Hashable, recipe: Recipe) -> type["Family"]:
        """The family that draws the model on these coordinates."""
        return cls

    @classmethod
    def blank_field(cls, ds: xr.Dataset, sizes: Sizes, recipe: Recipe) -> xr.Variable:
        """What `simulate` fills in a Dataset that has only coordinates, of these ``sizes``."""
        return xr.Variable(tuple(sizes), np.broadcast_to(0.0, tuple(sizes.values())))

    @property
    def inputs(self) -> list[str]:
        return self.model.inputs

    @property
    def fields(self) -> list[list[Hashable]]:
        """The names of each field's components."""
        count = self.components
        return [self.names[start : start + count] for start in range(0, len(self.names), count)]

    @property
    def betas(self) -> list[str]:
        return [f"beta_{name}" for name in self.recipe.covariates]

    @property
    def user_elements(self) -> Elements | None:
        if self.mesh is None:
            return None
        return user_elements(self.mesh, self.space.sites.manifold, self.space.scale or (1.0, 1.0))

    @cached_property
    def stated(self) -> dict[str, Any]:
        """The number, prior or None of each parameter that plays a part, in a fit's order."""
        own = {name: getattr(self.model, name) for name in self.model.PARAMETERS}
        mean = {"intercept": own.pop("intercept")} if "intercept" in own else {}
        noise = {"noise_sd": getattr(self.recipe.likelihood, "noise_sd", None)}
        return own | noise | mean | dict.fromkeys(self.betas)

    @property
    def is_metric(self) -> bool:
        """Whether speeds can be in m/s."""
        space, is_placed = self.space, self.space.frame != "cartesian"
        is_placed |= space.pair.kind == "meridian"
        return is_placed and self.time.in_seconds and space.length_units == "km"

    @property
    def units(self) -> dict[str, str]:
        """What a fit's numbers mean, and so must be the same wherever it is used."""
        units = {"length": self.space.length_units} if self.space else {}
        if self.space and self.time:
            units["motion"] = "m" if self.is_metric else self.space.length_units
        return units | ({"time": "s" if self.time.in_seconds else ""} if self.time else {})

    def parameters(self, field_units: str = FIELD_UNITS) -> dict[str, ParameterInfo]:
        """Those of `stated`, with these data's units."""
        known = self.model.PARAMETERS | self.recipe.likelihood.PARAMETERS
        for name, beta in zip(self.recipe.covariates, self.betas, strict=True):
            known[beta] = self.coefficient(name, "", "{field}")
        units, found = self.units | {"field": field_units}, {}
        for name in self.stated:
            info = known.get(name) or self.undeclared(name)
            is_known = all(units.get(key, key) for key in re.findall(r"{(\w+)}", info.units))
            text = re.sub(r"{(\w+)}", lambda key: units.get(key[1], key[0]), info.units)
            found[name] = info._replace(units=text if is_known else "")
        return found

    def reported(self, field_units: str = FIELD_UNITS) -> dict[str, ParameterInfo]:
        """What a fit summarises: the `parameters`, and anything derived from them."""
        return self.parameters(field_units)

    def undeclared(self, name: str) -> ParameterInfo:
        """A parameter of `stated` that is not among the model's ``PARAMETERS``."""
        raise KeyError(f"Declare {name!r} in {type(self.model).__name__}.PARAMETERS.")

    def coefficient(self, name: str, within: str, units: str) -> ParameterInfo:
        per = self._units_of.get(name)
        units = f"{units} / ({per})" if per and per != "1" else units
        return INTERCEPT._replace(long_name=f"coefficient of {name}{within}", units=units)

    def fit_parts(self) -> dict[str, Sizes]:
        """What a fit holds for each pool. Parts along `COMPONENT` differ between its variables."""
        each: Sizes = {"parameter": len(self.reported())}
        parts = {"status": {}, "log_evidence": {}, "summary": each | {"summary": SUMMARY_SIZE}}
        if self.recipe.method == "mcmc":
            draws: Sizes = {"chain": mcmc.CHAINS, "draw": mcmc.DRAWS}
            parts |= {"draws": draws | each, "r_hat": each, "ess": each}
        return parts

    @property
    def needed_parts(self) -> list[str]:
        """The variables of a fit, beside its status, that its predictions are made from."""
        return list(self.stated)

    def remembered(self) -> tuple[Recipe, dict[str, Any]]:
        """The recipe that a fit stores, and any coordinates that go with it."""
        return replace(self.recipe, options={**self.recipe.options, "units": self.units}), {}

    def recall(self, fit: xr.Dataset) -> None:  # noqa: B027  (most have nothing to recall)
        """Take back the coordinates of `remembered`."""

    def check_fit(self) -> None:  # noqa: B027
        """Refuse or warn of whatever is stated that a fit cannot honour."""

    def outputs(self, data: xr.Dataset, names: Sequence[Hashable]) -> list[xr.DataArray]:
        """What is predicted for one field, components first, as arrays to label results like."""
        return [data[name] for name in names]

    def result_attrs(self, name: Hashable) -> dict[str, str]:
        """What `smooth` or `filter` says of how it made the output ``name``, once that has run."""
        return {}

    @property
    def discounts(self) -> bool:
        """Whether "cross_validate", and "predict" at the data's places, take one more row, of the
        weight that each value had."""
        return False

    def elements(self, data: xr.Dataset) -> Elements:
        """The mesh of a fit, for a family that supports "mesh"."""
        raise NotImplementedError

    @abstractmethod
    def map_fit(self, data: xr.Dataset, report: StatusReport) -> list[dict[str, xr.Variable]]:
        """For each field, `fit_parts` over the dimensions that are neither spanned nor pooled."""

    @abstractmethod
    def map_condition(
        self,
        data: xr.Dataset,
        fits: Sequence[xr.Dataset],
        target: Target,
        task: Task,
        report: StatusReport,
    ) -> list[xr.Variable]:
        """For each output of each field, the task's rows along `ROW`.

        ``fits`` has one for each variable. It is empty if the family has the shortcut "smooth".
        """

    @abstractmethod
    def map_simulate(
        self, data: xr.Dataset, values: dict[str, float], entropy: int
    ) -> list[xr.Variable]:
        """A draw for each output of each field, given each parameter's value."""
