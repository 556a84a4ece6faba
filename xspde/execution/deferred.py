"""Holding back the reading of a dask array until something else has been computed.

`dask.graph_manipulation.bind` is meant for this, but it loses the dependencies of tasks that are
objects, such as a rechunk's, so this copies the graph by running each task in a wrapper.
"""

import uuid
from dataclasses import dataclass
from typing import Any

import dask.array as da
from dask import core
from dask.highlevelgraph import HighLevelGraph


@dataclass(frozen=True, eq=False)
class _Copy:
    """A task of the original graph, called with its inputs after the one that it waits for."""

    key: Any
    task: Any
    needs: tuple[Any, ...]

    def __call__(self, _: Any, *inputs: Any) -> Any:
        given = {need: (core.literal(x),) for need, x in zip(self.needs, inputs, strict=True)}
        return core.get({self.key: self.task, **given}, [self.key])[0]


def _done(_: Any) -> None:
    return None


def deferred(array: Any, after: Any) -> Any:
    """A copy of ``array`` none of whose tasks starts before the dask array ``after`` is ready."""
    # A peer-to-peer rechunk keeps state outside its tasks, under their names.
    if any("p2p" in str(layer) for layer in array.dask.layers):
        return array
    outputs = list(core.flatten(array.__dask_keys__()))
    graph = dict(array.__dask_optimize__(array.__dask_graph__(), outputs))
    needs = {key: tuple(core.get_dependencies(graph, key)) for key in graph}
    held = {key for key, task in graph.items() if needs[key] or core.istask(task)}
    is_outside = any(
        need not in graph for task in graph.values() for need in getattr(task, "dependencies", ())
    )
    if is_outside or not held.issuperset(outputs):  # in memory already, here or on a cluster
        return array

    name = f"xspde-read-{uuid.uuid4().hex}"
    gate = f"{name}-gate"
    renamed = {key: (f"{name}-step", number) for number, key in enumerate(held)}
    renamed |= {key: (name, *key[1:]) for key in outputs}
    tasks = {key: task for key, task in graph.items() if key not in held}
    tasks[gate] = (_done, list(core.flatten(after.__dask_keys__())))
    for key in held:
        inputs = (renamed.get(need, need) for need in needs[key])
        tasks[renamed[key]] = (_Copy(key, graph[key], needs[key]), gate, *inputs)
    layers = HighLevelGraph.from_collections(name, tasks, dependencies=[after])
    return da.Array(layers, name, array.chunks, meta=array._meta)
