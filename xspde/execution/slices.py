"""Running an engine over blocks of slices, at once or lazily under dask."""

import math
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.execution.threads import single_threaded_blas
from xspde.limits import require_memory
from xspde.progress import progress_bar

# Slices in a block share factors, so blocks should not be small; but tasks should be many.
_FEWEST_SLICES, _MOST_SLICES, _MOST_EAGER_SLICES = 120, 384, 2048
_BLOCK_BYTES = 160e6

Sizes = Mapping[Hashable, int]
Arrays = dict[str, Array]
# A variable, and for each axis that it should have the dimensions that are flattened into that.
Input = tuple[xr.Variable, Sequence[Sizes]]


@dataclass(frozen=True)
class Job:
    """``function`` turns named ``(slices, ...)`` arrays into the named ``parts``, with these sizes.

    It is in a dask graph once, so it may hold a mesh. ``slice_bytes`` is its working memory.
    ``report`` is told of any "status" that it returns, and of whether the work is lazy.
    """

    name: str
    function: Callable[[Arrays], Mapping[str, Array]]
    parts: Mapping[str, Sizes]
    slice_bytes: float
    most_slices: int | None = None  # in a task; few, where slices share no work
    report: Callable[..., None] | None = None


def packed_size(parts: Mapping[str, Sizes]) -> int:
    return sum(math.prod(sizes.values()) for sizes in parts.values())


def unpacked(packed: Any, parts: Mapping[str, Sizes], loop: Sizes) -> dict[str, xr.Variable]:
    """The parts that lie end to end along the last axis."""
    variables, start = {}, 0
    for key, sizes in parts.items():
        stop = start + math.prod(sizes.values())
        values = packed[..., start:stop].reshape((*loop.values(), *sizes.values()))
        variables[key], start = xr.Variable((*loop, *sizes), values), stop
    return variables


def map_slices(job: Job, inputs: Mapping[str, Input], loop: Sizes) -> dict[str, xr.Variable]:
    """Run ``job`` over the ``loop`` dimensions. The result is lazy if any input is.

    An input with no loop dimension reaches the function whole, as a single slice.
    """
    require_memory(job.slice_bytes, "One slice, or one pool of slices,")
    arrays, shapes = [], {}
    for key, (variable, axes) in inputs.items():
        core = {dim: size for sizes in axes for dim, size in sizes.items()}
        is_looped = any(dim in loop for dim in variable.dims)
        arrays.append((variable.set_dims({**loop, **core} if is_looped else core).data, is_looped))
        shapes[key] = tuple(math.prod(sizes.values()) for sizes in axes)
    is_lazy = any(variable.chunks is not None for variable, _ in inputs.values())
    runner = _Runner(job, shapes, [is_looped for _, is_looped in arrays], len(loop), is_lazy)
    most = min(max(int(_BLOCK_BYTES // job.slice_bytes), 1), job.most_slices or _MOST_EAGER_SLICES)
    result = (_lazily if is_lazy else _eagerly)(runner, arrays, tuple(loop.values()), most)
    if len(job.parts) > 1:
        return unpacked(result, job.parts, loop)
    return {key: xr.Variable((*loop, *sizes), result) for key, sizes in job.parts.items()}


class _Runner:
    def __init__(
        self, job: Job, shapes: Mapping[str, tuple], looped: list[bool], axes: int, is_lazy: bool
    ) -> None:
        self.job, self.shapes, self.looped, self.axes = job, shapes, looped, axes
        self.is_lazy, (first, *others) = is_lazy, job.parts.values()
        self.shape = (packed_size(job.parts),) if others else tuple(first.values())

    def run(self, arrays: Sequence[Array]) -> Array:
        """From ``(slices or 1, ...)`` arrays to one of ``(slices, *shape)``."""
        pairs = zip(self.shapes.items(), arrays, strict=True)
        with single_threaded_blas():
            found = self.job.function({k: a.reshape(len(a), *shape) for (k, shape), a in pairs})
        if self.job.report is not None and "status" in found:
            self.job.report(found["status"], is_lazy=self.is_lazy)
        parts = [found[key].reshape(len(found[key]), -1) for key in self.job.parts]
        return (np.hstack(parts) if len(parts) > 1 else parts[0]).reshape(-1, *self.shape)


def _eagerly(runner: _Runner, arrays: list[tuple[Array, bool]], shape: tuple, most: int) -> Array:
    count = math.prod(shape)
    needed = 8 * count * math.prod(runner.shape)
    require_memory(needed, "The result", "Work lazily: .chunk() the data.")
    result = np.empty((count, *runner.shape))
    with progress_bar(count, runner.job.name):
        for block in np.array_split(np.arange(count), -(-count // most)):
            index = np.unravel_index(block, shape) if shape else None
            result[block] = runner.run([a[index] if looped else a[None] for a, looped in arrays])
    return result.reshape((*shape, *runner.shape))


def _lazily(runner: _Runner, arrays: list[tuple[Any, bool]], shape: tuple, most: int) -> Any:
    import dask
    import dask.array as da

    given = next((a.chunks for a, looped in arrays if looped and hasattr(a, "chunks")), None)
    chunks = _plan_chunks(shape, given[: len(shape)] if given else None, most)
    looped_axes = tuple(f"loop{axis}" for axis in range(len(shape)))
    arguments: list[Any] = []
    for number, (array, is_looped) in enumerate(arrays):
        leading = chunks if is_looped else ()
        wanted = (*leading, *(-1,) * (array.ndim - len(leading)))
        array = (
            array.rechunk(wanted)
            if hasattr(array, "chunks")
            else da.from_array(array, wanted, name=False)
        )
        core = tuple(f"input{number}_{axis}" for axis in range(array.ndim - len(leading)))
        arguments += [array, (*looped_axes[: len(leading)], *core)]
    new_axes = {f"output{axis}": size for axis, size in enumerate(runner.shape)}
    return da.blockwise(
        _run_block,
        (*looped_axes, *new_axes),
        dask.delayed(runner, name=f"xspde-mesh-{uuid.uuid4().hex}", traverse=False),
        None,
        *arguments,
        new_axes=new_axes,
        concatenate=True,
        align_arrays=False,
        name=f"xspde-{runner.job.name}-{uuid.uuid4().hex}",
        meta=np.empty((0,) * (len(shape) + len(new_axes))),
    )


def _run_block(runner: _Runner, *blocks: Array) -> Array:
    shape: tuple[int, ...] = ()
    arrays = []
    for block, is_looped in zip(blocks, runner.looped, strict=True):
        if is_looped:
            shape = block.shape[: runner.axes]
            arrays.append(block.reshape(math.prod(shape), *block.shape[runner.axes :]))
        else:
            arrays.append(np.asarray(block)[None])
    return runner.run(arrays).reshape((*shape, *runner.shape))


def _plan_chunks(shape: tuple[int, ...], given: tuple | None, affordable: int) -> tuple:
    """Keep the input's chunk size if it holds a good number of slices; else merge or split it."""
    most = min(_MOST_SLICES, affordable)
    fewest = min(_FEWEST_SLICES, most)
    sizes = [max(chunks) for chunks in given] if given else list(shape)
    for axis, whole in enumerate(shape):
        factor = min(-(-fewest // math.prod(sizes)), most // math.prod(sizes))
        sizes[axis] = min(sizes[axis] * max(factor, 1), whole)
    for axis in sorted(range(len(shape)), key=lambda axis: -sizes[axis]):
        if math.prod(sizes) > most:
            longest = max(sizes[axis] * most // math.prod(sizes), 1)
            sizes[axis] = math.ceil(sizes[axis] / math.ceil(sizes[axis] / longest))
    return tuple(sizes)
