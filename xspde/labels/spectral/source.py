"""Getting runs of steps to tasks: the dask graph's inputs, and their reading inside a task."""

import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph

from xspde._types import Array
from xspde.inference.screening import find_fill_values
from xspde.labels.checks import numeric_variable
from xspde.labels.spectral.deferred import deferred
from xspde.labels.spectral.layout import Layout, Placement
from xspde.labels.spectral.windows import window_length
from xspde.labels.tasks import progress_bar
from xspde.limits import require_memory
from xspde.spectral.objective import Record
from xspde.spectral.sphere import table_bytes
from xspde.status import Status

Span = tuple[int, int]
# For the field, each covariate and any initial state: the pieces of one run of steps.
Pieces = Sequence[Sequence[Array]]

_WORKING_COPIES = 10


def new_name(verb: str) -> str:
    return f"xspde-{verb}-{uuid.uuid4().hex}"


def inputs_of(
    ds: xr.Dataset, name: Hashable, layout: Layout, covariates: Sequence[Hashable], initial: Any
) -> list[xr.Variable]:
    """The field, its covariates and then any initial state, once they are known to fit."""
    lattice = layout.lattice
    needed = (
        8 * _WORKING_COPIES * min(window_length(lattice.size), layout.times.size) * lattice.size
    )
    if lattice.latitudes is not None:
        needed += table_bytes(lattice.latitudes, lattice.shape[1])
    require_memory(needed, "One window of this record")
    variables = [ds.variables[name]]
    variables += [companion(ds, other, "covariate", layout.dims) for other in covariates]
    if initial is not None:
        spatial = [dim for dim in layout.dims if dim != layout.time.dim]
        variables.append(companion(ds, initial, "initial state", spatial))
    return variables


def companion(ds: xr.Dataset, name: Hashable, role: str, dims: Sequence[Hashable]) -> xr.Variable:
    variable = numeric_variable(ds, name, role)
    if stray := [dim for dim in variable.dims if dim not in dims]:
        raise ValueError(
            f"The {role} {name!r} may only lie along {list(dims)}. Select along {stray[0]!r}."
        )
    return variable


class Source:
    """Dask arrays of ``variables`` in time order, cut so that each of ``spans`` is whole pieces.

    Reading waits for ``after``, or idle workers would load the whole record while that is computed.
    """

    def __init__(
        self,
        variables: Sequence[xr.Variable],
        layout: Layout,
        spans: Sequence[Span],
        after: Any = None,
    ) -> None:
        order = np.argsort(layout.step_of, kind="stable")
        self._first_row = np.searchsorted(layout.step_of[order], np.arange(layout.times.size + 1))
        self._cuts = np.unique([0, order.size, *self._first_row[np.ravel(spans)]])
        self._axis = len(layout.loop)
        self.arrays = [self._arranged(v, layout, order, after) for v in variables]

    def _arranged(self, variable: xr.Variable, layout: Layout, order: Array, after: Any) -> Any:
        dim = layout.time.dim
        if variable.chunks is not None and after is not None:
            variable = xr.Variable(variable.dims, deferred(variable.data, after))
        pieces = {d: 1 if d in layout.loop else -1 for d in variable.dims}
        if dim in variable.dims:
            pieces[dim] = tuple(np.diff(self._cuts).tolist())  # type: ignore[assignment]
            if np.array_equal(order, np.arange(order.size)[::-1]):
                variable = variable.isel({dim: slice(None, None, -1)})
            elif not np.array_equal(order, np.arange(order.size)):
                variable = variable.isel({dim: order})
        array = variable.chunk(pieces, name=new_name("input")).data
        own = [d for d in layout.dims if d in variable.dims]
        array = array.transpose([variable.dims.index(d) for d in own])
        return array[tuple(slice(None) if d in own else None for d in layout.dims)]

    def keys(self, index: Sequence[int], span: Span) -> list[list[tuple[Any, ...]]]:
        """The keys of the `Pieces` of one slice."""
        first, stop = np.searchsorted(self._cuts, self._first_row[list(span)])
        keys = []
        for array in self.arrays:
            place = [int(i) if n > 1 else 0 for i, n in zip(index, array.shape, strict=False)]
            numbers = range(first, stop) if array.shape[self._axis] > 1 else [0]
            keys.append([(array.name, *place, number, 0, 0) for number in numbers])
        return keys


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns `Pieces` into a `Record`. ``steps`` holds the step of each row, in time order."""

    placement: Placement
    times: Array
    steps: Array
    coefficients: tuple[str, ...]
    has_initial: bool

    @classmethod
    def of(cls, layout: Layout, covariates: Sequence[Hashable], initial: Any) -> "Reader":
        names = tuple(f"beta_{name}" for name in covariates)
        return cls(
            layout.placement, layout.times, np.sort(layout.step_of), names, initial is not None
        )

    def read(self, pieces: Pieces, span: Span) -> tuple[Record, Status]:
        """Infinities and undeclared fill values become missing, and the status tells of them."""
        steps = self.steps[slice(*np.searchsorted(self.steps, span))] - span[0]
        status, arrays = Status.OK, []
        for parts in pieces:
            values = np.concatenate([part.reshape(part.shape[-3:]) for part in parts], dtype=float)
            for flaw, bad in (
                (Status.FILL_VALUES_IGNORED, find_fill_values(values)),
                (Status.INFINITE_VALUES, np.isinf(values)),
            ):
                if bad.any():
                    values[bad], status = np.nan, flaw
            shape = (len(values), self.placement.rows.size, self.placement.columns.size)
            values = values if values.shape == shape else np.broadcast_to(values, shape).copy()
            values = self.placement.gather(values, steps[: len(values)])
            arrays.append(values)
        values, *others = arrays
        exact_start = self.has_initial and span[0] == 0 and not np.isnan(others[-1]).all()
        if exact_start:
            values[0] = others[-1][0]
        covariates = {
            name: np.broadcast_to(array, values.shape)
            for name, array in zip(self.coefficients, others, strict=False)
        }
        for array in covariates.values():
            values[np.isnan(array)] = np.nan
        return Record(self.times[slice(*span)], values, covariates, exact_start), status


def array_of(
    name: str, tasks: Mapping[Any, Any], inputs: Sequence[Any], chunks: Sequence[Sequence[int]]
) -> Any:
    graph = HighLevelGraph.from_collections(name, dict(tasks), dependencies=inputs)
    return da.Array(graph, name, tuple(map(tuple, chunks)), meta=np.empty((0,) * len(chunks)))


def in_order(array: Any, steps: Array) -> Any:
    """The ``steps`` of (..., time, y, x). Chunks are made equal, or Zarr would not take them."""
    sizes = [max(chunks) for chunks in array.chunks] if isinstance(array, da.Array) else None
    if not np.array_equal(steps, np.arange(array.shape[-3])):
        array = array[..., steps, :, :]
    return array if sizes is None else array.rechunk(sizes, method="tasks")


def compute(arrays: Sequence[Any], verb: str) -> Sequence[Array]:
    """For data in memory: run on this machine's threads, whatever scheduler is the default."""
    needed = 2 * sum(array.nbytes for array in arrays)
    require_memory(needed, "The result", "Work lazily: .chunk() the data, and write it to disk.")

    def is_work(key: Any) -> bool:
        return isinstance(key, tuple) and f"xspde-{verb}" in key[0]

    total = sum(1 for array in arrays for key in array.dask if is_work(key))
    with progress_bar(total, verb, "window") as bar:
        callback = Callback(posttask=lambda key, *_: bar.update(is_work(key)))
        options = {"optimize_graph": False, "callbacks": [callback._callback]}
        return dask.compute(*arrays, scheduler=dask.threaded.get, **options)
