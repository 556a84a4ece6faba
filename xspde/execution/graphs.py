"""Dask graphs over runs of steps: overlapping windows, and chains that hand on a state.

Neither is blockwise, which is why they are built by hand and not by `map_slices`.
"""

import operator
import threading
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

from xspde._types import Array
from xspde.execution.deferred import deferred
from xspde.execution.threads import single_threaded_blas
from xspde.limits import require_memory
from xspde.progress import advance, listen, progress_bar

Span = tuple[int, int]
# For each variable of a `Source`: the pieces of one run of steps.
Pieces = Sequence[Sequence[Array]]


def new_name(verb: str) -> str:
    return f"xspde-{verb}-{uuid.uuid4().hex}"


@dataclass(frozen=True, eq=False)
class Steps:
    """Records along ``loop``, ``dim`` and ``space``, whose row ``i`` is step ``step_of[i]``."""

    loop: Mapping[Hashable, int]
    dim: Hashable
    space: Mapping[Hashable, int]
    step_of: Array

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return (*self.loop, self.dim, *self.space)

    def chunks(self, lengths: Sequence[int]) -> list[Sequence[int]]:
        """One slice and one run of steps in each."""
        return [
            *((1,) * n for n in self.loop.values()),
            lengths,
            *([n] for n in self.space.values()),
        ]


class Source:
    """Dask arrays of ``variables`` in time order, cut so that each of ``spans`` is whole pieces.

    Reading waits for ``after``, or idle workers would load the whole record while that is computed.
    """

    def __init__(
        self,
        variables: Sequence[xr.Variable],
        steps: Steps,
        spans: Sequence[Span],
        after: Any = None,
    ) -> None:
        order = np.argsort(steps.step_of, kind="stable")
        self._first_row = np.searchsorted(steps.step_of[order], np.arange(steps.step_of.max() + 2))
        self._cuts = np.unique([0, order.size, *self._first_row[np.ravel(spans)]])
        self._axis, self._corner = len(steps.loop), (0,) * len(steps.space)
        self.arrays = [self._arranged(v, steps, order, after) for v in variables]

    def _arranged(self, variable: xr.Variable, steps: Steps, order: Array, after: Any) -> Any:
        dim = steps.dim
        if variable.chunks is not None and after is not None:
            variable = xr.Variable(variable.dims, deferred(variable.data, after))
        pieces = {d: 1 if d in steps.loop else -1 for d in variable.dims}
        if dim in variable.dims:
            pieces[dim] = tuple(np.diff(self._cuts).tolist())  # type: ignore[assignment]
            if np.array_equal(order, np.arange(order.size)[::-1]):
                variable = variable.isel({dim: slice(None, None, -1)})
            elif not np.array_equal(order, np.arange(order.size)):
                variable = variable.isel({dim: order})
        array = variable.chunk(pieces, name=new_name("input")).data
        own = [d for d in steps.dims if d in variable.dims]
        array = array.transpose([variable.dims.index(d) for d in own])
        return array[tuple(slice(None) if d in own else None for d in steps.dims)]

    def keys(self, index: Sequence[int], span: Span) -> list[list[tuple[Any, ...]]]:
        """The keys of the `Pieces` of one slice."""
        first, stop = np.searchsorted(self._cuts, self._first_row[list(span)])
        keys = []
        for array in self.arrays:
            place = [int(i) if n > 1 else 0 for i, n in zip(index, array.shape, strict=False)]
            numbers = range(first, stop) if array.shape[self._axis] > 1 else [0]
            keys.append([(array.name, *place, number, *self._corner) for number in numbers])
        return keys


def array_of(
    name: str, tasks: Mapping[Any, Any], inputs: Sequence[Any], chunks: Sequence[Sequence[int]]
) -> Any:
    graph = HighLevelGraph.from_collections(name, dict(tasks), dependencies=inputs)
    return da.Array(graph, name, tuple(map(tuple, chunks)), meta=np.empty((0,) * len(chunks)))


def work(function: Callable[..., Any], *arguments: Any) -> Any:
    """A task that counts as one step of the progress bar."""
    with single_threaded_blas():
        result = function(*arguments)
    advance(1)
    return result


def map_chain(
    run: Callable[..., tuple[Array, Any]], steps: Steps, length: int, keys: Array, start: Source
) -> Any:
    """For each slice, a chain of tasks of ``length`` steps. Each starts where the last ended.

    ``run(key, first, stop, pieces, state)`` gives its fields, shaped as one chunk, and the state.
    The first of a chain has the ``pieces`` of ``start`` and no state. ``keys`` seed the slices.
    """
    count = int(steps.step_of.max()) + 1
    spans = [(first, min(first + length, count)) for first in range(0, count, length)]
    link, name, job = (new_name(kind) for kind in ("simulate", "fields", "job"))
    tasks: dict[Any, Any] = {job: run}
    for index in np.ndindex(*steps.loop.values()):
        state = None
        for n, span in enumerate(spans):
            pieces = start.keys(index, (0, 1)) if n == 0 else []
            tasks[(link, *index, n)] = (work, job, keys[index], *span, pieces, state)
            tasks[(name, *index, n, *(0,) * len(steps.space))] = (
                operator.getitem, (link, *index, n), 0
            )  # fmt: skip
            state = (f"{name}-state", *index, n)
            tasks[state] = (operator.getitem, (link, *index, n), 1)
    return array_of(name, tasks, start.arrays, steps.chunks([b - a for a, b in spans]))


def in_order(array: Any, steps: Array, axis: int = -3) -> Any:
    """The ``steps`` along ``axis``. Chunks are made equal, or Zarr would not take them."""
    sizes = [max(chunks) for chunks in array.chunks] if isinstance(array, da.Array) else None
    if not np.array_equal(steps, np.arange(array.shape[axis])):
        array = array[(slice(None),) * (axis % array.ndim) + (steps,)]
    return array if sizes is None else array.rechunk(sizes, method="tasks")


def compute(arrays: Sequence[Any], verb: str) -> Sequence[Array]:
    """For data in memory: run on this machine's threads, whatever scheduler is the default."""
    needed = 2 * sum(array.nbytes for array in arrays)
    require_memory(needed, "The result", "Work lazily: .chunk() the data, and write it to disk.")
    tasks = (task for array in arrays for task in array.dask.values())
    total = sum(isinstance(task, tuple) and task[0] is work for task in tasks)
    stopped = threading.Event()

    def tell(count: int) -> None:
        if stopped.is_set():
            raise CancelledError
        update(count)

    threads = dask.config.get("num_workers", None) or CPU_COUNT
    with (
        progress_bar(total, verb, "window") as update,
        ThreadPoolExecutor(threads, initializer=listen, initargs=(tell,)) as pool,
    ):
        try:
            get = dask.threaded.get
            return dask.compute(*arrays, scheduler=get, pool=pool, optimize_graph=False)
        finally:
            stopped.set()  # After Ctrl-C or an error, running tasks end at their next `advance`.
