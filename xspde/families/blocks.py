"""Families whose slices are independent, and so are screened and worked on in blocks."""

import contextlib
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.execution.report import StatusReport
from xspde.execution.seeds import KEY, slice_keys
from xspde.execution.slices import Arrays, Input, Job, map_slices
from xspde.families.base import COMPONENT, ROW, Family, Target, Task
from xspde.families.outliers import OutlierCheck
from xspde.inference.posterior import Posterior
from xspde.inference.screening import final_status, screen, worst_flaw
from xspde.labels.places import COVARIATE, Places, Sizes, covariates_of, stack_variables
from xspde.limits import require_memory
from xspde.progress import advance
from xspde.status import Status

FIELD = "__field__"
# A fit with one of these has no estimate to predict from, which a prediction says again.
_UNFITTED = (
    Status.TOO_FEW_VALUES,
    Status.CONSTANT,
    Status.NOT_CONVERGED,
    Status.COLLINEAR_COVARIATES,
)


def each_slice(block: Arrays) -> Iterator[Arrays]:
    """The block's arrays without their first axis. Each slice counts as progress."""
    for number in range(max(map(len, block.values()))):
        yield {key: array[number % len(array)] for key, array in block.items()}
        advance(1)


def generators(block: Arrays, *stream: int) -> list[np.random.Generator]:
    """One for each slice. ``stream`` keeps one verb's draws apart from another's."""
    return [np.random.default_rng([*key, *stream]) for key in block["keys"].reshape(-1, 3).tolist()]


class BlockFamily(Family):
    """Override the three methods for one slice, or those for a block if its slices share work.

    A block is a dict of arrays. Their first axis is of slices, and has length 1 if all share it:

    - ``values``, ``(slices, members, entries)``, screened, with NaN where missing. Members are the
      slices of a pool. Entries are the flattened places, for one component after another.
    - ``covariates``, ``(slices, members or 1, covariates, places)``.
    - To condition: ``target_covariates``, ``(slices, covariates, targets)``, the fit's
      `needed_parts`, and the task's inputs. To condition or simulate: ``keys``, for `generators`.
    """

    # Slices in a task, if they should be few, and copies of a slice's values held while it runs.
    most_slices: int | None = 1
    working_copies = 6

    def fit_one(self, one: Arrays, prepared: Any) -> Posterior:
        """The posterior of one pool's parameters."""
        raise NotImplementedError

    def condition_one(self, one: Arrays, prepared: Any, task: Task) -> tuple[Array, int]:
        """One slice's ``(rows, outputs * targets)``, and a status."""
        raise NotImplementedError

    def simulate_one(self, one: Arrays, prepared: Any, values: dict[str, float]) -> Array:
        """One draw, of ``(outputs * places,)``."""
        raise NotImplementedError

    def prepare(self, data: xr.Dataset, targets: Places, verb: str) -> Any:
        """What all blocks share, such as a mesh. It is built, and may refuse, before any runs."""
        return targets

    def own_inputs(
        self, data: xr.Dataset, pooled: Sizes, target: Target | None
    ) -> dict[str, Input]:
        """Further arrays for the blocks."""
        return {}

    def fit_block(self, block: Arrays, prepared: Any) -> Mapping[str, Array]:
        """`fit_parts` for each pool."""
        names = self.reported()
        found = [self.fit_one(one, prepared).parts(names) for one in each_slice(block)]
        return {
            key: np.array([one.get(key, np.full(tuple(sizes.values()), np.nan)) for one in found])
            for key, sizes in self.fit_parts().items()
        }

    def condition_block(self, block: Arrays, prepared: Any, task: Task, out: Array) -> Array:
        """Fill ``out``, ``(slices, rows, outputs * targets)`` of NaN. Give each slice's status."""
        status = np.full(len(out), Status.NOT_CONVERGED)
        for number, one in enumerate(each_slice(block)):
            with contextlib.suppress(np.linalg.LinAlgError):
                out[number], status[number] = self.condition_one(one, prepared, task)
        return status

    def simulate_block(self, block: Arrays, prepared: Any, values: dict[str, float]) -> Array:
        return np.array([self.simulate_one(one, prepared, values) for one in each_slice(block)])

    def map_fit(self, data: xr.Dataset, report: StatusReport) -> list[dict[str, xr.Variable]]:
        loop = self._loop(data)
        pooled = {dim: loop.pop(dim) for dim in list(loop) if dim in self.recipe.options["pool"]}
        inputs = self._data(data, pooled) | self.own_inputs(data, pooled, None)
        check = OutlierCheck(self, data, inputs, loop, pooled, report)
        function = partial(self._fit, self.prepare(data, self.places, "fit"), check)
        inputs |= check.inputs
        job = self._job("fit", function, self.fit_parts(), math.prod(pooled.values()), 0, report)
        parts = map_slices(job, inputs, loop)
        return [{key: part[i] for key, part in parts.items()} for i in range(loop[FIELD])]

    def map_condition(
        self,
        data: xr.Dataset,
        fits: Sequence[xr.Dataset],
        target: Target,
        task: Task,
        report: StatusReport,
    ) -> list[xr.Variable]:
        loop, places, names = self._loop(data), target.places, self.recipe.covariates
        prepared = self.prepare(data, places, task.verb)
        for name in names if target.source is data and target.labels is not None else ():
            is_elsewhen = not np.array_equal(places.times, self.places.times)  # type: ignore[arg-type]
            if is_elsewhen and self.time.dim in data.variables[name].dims:
                raise ValueError(
                    f"The covariate {name!r} is unknown at other times. Give it in at=, or extend "
                    "the data to those times, with the covariate given and the field NaN."
                )
        where = "the data" if target.source is data else "at="
        covariates = covariates_of(target.source, names, loop | places.sizes, where)
        inputs = self._data(data, {}) | self.own_inputs(data, {}, target)
        inputs["target_covariates"] = covariates, [{COVARIATE: len(names)}, places.sizes]
        inputs["keys"] = self._keys(data, task.entropy), [{KEY: 3}]
        inputs |= {key: (variable, [places.sizes]) for key, variable in task.inputs.items()}
        parts, count = self.fit_parts(), self.components
        for key in ("status", *self.needed_parts):
            each = [one.variables[key] for one in fits]
            if COMPONENT in parts.get(key, parts["summary"]):
                starts = range(0, len(each), count)
                each = [stack_variables(each[i : i + count], COMPONENT) for i in starts]
            else:
                each = each[::count]
            stored = stack_variables(each, FIELD).astype(float)
            own = [dim for dim in parts.get(key, [COMPONENT]) if dim in stored.dims]
            inputs[key] = stored, [{dim: stored.sizes[dim]} for dim in own]
        sizes = {ROW: task.rows, COMPONENT: len(self.outputs(data, self.fields[0]))} | places.sizes
        check = OutlierCheck(self, data, inputs, loop, {}, report)
        inputs |= check.inputs
        function = partial(self._condition, prepared, check, replace(task, inputs={}), sizes)
        job = self._job(task.verb, function, {"rows": sizes}, 1, math.prod(sizes.values()), report)
        return _by_output(map_slices(job, inputs, loop)["rows"])

    def map_simulate(
        self, data: xr.Dataset, values: dict[str, float], entropy: int
    ) -> list[xr.Variable]:
        keys, first = self._keys(data, entropy), data.variables[self.names[0]]
        if first.chunks is not None:
            keys = keys.chunk({dim: first.chunksizes.get(dim, -1) for dim in keys.dims})
        inputs: dict[str, Input] = {"keys": (keys, [{KEY: 3}]), **self.own_inputs(data, {}, None)}
        function = partial(self._simulate, self.prepare(data, self.places, "simulate"), values)
        sizes = {COMPONENT: len(self.outputs(data, self.fields[0])), **self.places.sizes}
        job = Job("simulate", function, {"draws": sizes}, 64 * math.prod(sizes.values()))
        return _by_output(map_slices(job, inputs, self._loop(data))["draws"])

    def slices_in_task(self, verb: str) -> int | None:
        return self.most_slices

    def _loop(self, data: xr.Dataset) -> dict[Hashable, int]:
        return {FIELD: len(self.fields), **self.places.loop(data.variables[self.names[0]])}

    def _keys(self, data: xr.Dataset, entropy: int) -> xr.Variable:
        loop = self.places.loop(data.variables[self.names[0]])
        keys = [slice_keys(entropy, own[0], loop, data[own[0]]) for own in self.fields]
        return stack_variables(keys, FIELD)

    def _data(self, data: xr.Dataset, pooled: Sizes) -> dict[str, Input]:
        fields = [[data.variables[name] for name in names] for names in self.fields]
        if loaded := sum(part.nbytes for own in fields for part in own if part.chunks is None):
            require_memory(2 * loaded, "Loading the data", "Open the file lazily, with chunks={}.")
        values = stack_variables([stack_variables(own, COMPONENT) for own in fields], FIELD)
        sizes, names = self.places.sizes, self.recipe.covariates
        covariates = covariates_of(data, names, fields[0][0].sizes)
        members = pooled if set(covariates.dims) - {COVARIATE, *sizes} else {}
        return {
            "values": (values, [pooled, {COMPONENT: self.components, **sizes}]),
            "covariates": (covariates, [members, {COVARIATE: len(names)}, sizes]),
        }

    def _job(
        self, verb: str, function: Any, parts: Any, members: int, out: int, report: StatusReport
    ) -> Job:
        values = members * self.components * self.places.size * self.working_copies
        working = 8 * (values + 3 * out) * (1 + len(self.recipe.covariates) / 2)
        tell = partial(report.add, names=self.names)
        return Job(verb, function, parts, working, self.slices_in_task(verb), tell)

    def _screened(self, block: Arrays) -> tuple[Arrays, Array]:
        """With each pool's flaw. A slice with an infinite value is left out of its pool."""
        shape = block["values"].shape
        values, flaws = screen(block["values"].reshape(*shape[:2], self.components, -1))
        values[(flaws == Status.INFINITE_VALUES).any(axis=2)] = np.nan
        covariates, bad = screen(block["covariates"])
        if covariates.size:
            np.copyto(values, np.nan, where=np.isnan(covariates).any(axis=2, keepdims=True))
        ignored = Status.FILL_VALUES_IGNORED * bad.any(axis=(1, 2))
        flaw = worst_flaw(flaws, (1, 2))
        screened = block | {"values": values.reshape(shape), "covariates": covariates}
        return screened, np.where(flaw, flaw, ignored)

    def _fit(self, prepared: Any, check: OutlierCheck, block: Arrays) -> Arrays:
        block, flaw = self._screened(block)
        found = dict(self.fit_block(block, prepared))
        return found | {"status": check.status(block, final_status(found["status"], flaw))}

    def _condition(
        self, prepared: Any, check: OutlierCheck, task: Task, sizes: Sizes, block: Arrays
    ) -> Arrays:
        block, flaw = self._screened(block)
        block["target_covariates"] = screen(block["target_covariates"])[0]
        out = np.full((len(flaw), task.rows, math.prod(sizes.values()) // task.rows), np.nan)
        status = self.condition_block(block, prepared, task, out)
        out[flaw == Status.INFINITE_VALUES] = np.nan
        status = np.where(np.isin(block["status"], _UNFITTED), block["status"], status)
        return {"rows": out, "status": check.status(block, final_status(status, flaw))}

    def _simulate(self, prepared: Any, values: dict[str, float], block: Arrays) -> Arrays:
        return {"draws": self.simulate_block(block, prepared, values)}


def _by_output(results: xr.Variable) -> list[xr.Variable]:
    pairs = np.ndindex(results.sizes[FIELD], results.sizes[COMPONENT])
    return [results.isel({FIELD: field, COMPONENT: output}) for field, output in pairs]
