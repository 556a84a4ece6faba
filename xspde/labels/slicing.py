"""Running an engine over blocks of slices, at once or lazily under dask."""

import math
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.labels.tasks import progress_bar, single_threaded_blas
from xspde.limits import require_memory

# Slices in a block share factors, so blocks should not be small; but tasks should be many.
_FEWEST_SLICES, _MOST_SLICES, _MOST_EAGER_SLICES = 120, 384, 2048
_BLOCK_BYTES = 160e6

# It takes one array for each input and a function to tell of finished slices, or None under dask.
BlockFunction = Callable[[list[Array], Callable[[int], None] | None], Array]


@dataclass(frozen=True)
class Job:
    """``function`` turns ``(slices, ...)`` arrays into one of ``(slices, *shape)``.

    It is in a dask graph once, so it may hold a mesh. ``slice_bytes`` is its working memory.
    """

    name: str
    function: BlockFunction
    shape: tuple[int, ...]
    slice_bytes: float
    most_slices: int = _MOST_EAGER_SLICES  # in a task; few, where slices share no work


def map_slices(
    job: Job, inputs: Sequence[tuple[xr.Variable, Sequence[Hashable]]], loop: Mapping[Hashable, int]
) -> Any:
    """Run ``job`` over the ``loop`` dimensions, giving an array of ``(*loop, *job.shape)``.

    Each input comes with its other dimensions, in the order wanted. One with no loop dimension
    reaches the function whole, as a single slice. The result is lazy if any input is.
    """
    arrays = []
    for variable, core in inputs:
        own = {dim: variable.sizes[dim] for dim in core}
        is_looped = any(dim in loop for dim in variable.dims)
        arrays.append((variable.set_dims({**loop, **own} if is_looped else own).data, is_looped))
    shape = tuple(loop.values())
    if math.prod(shape) == 0:
        empty = [dim for dim, size in loop.items() if size == 0]
        raise ValueError(f"The data are empty along {empty}. Check the selection that made them.")
    require_memory(job.slice_bytes, "One slice, or one pool of slices,")
    affordable = min(max(int(_BLOCK_BYTES // job.slice_bytes), 1), job.most_slices)
    if any(variable.chunks is not None for variable, _ in inputs):
        return _lazily(job, arrays, shape, affordable)
    return _eagerly(job, arrays, shape, affordable)


def _eagerly(
    job: Job, arrays: list[tuple[Array, bool]], shape: tuple[int, ...], most: int
) -> Array:
    count = math.prod(shape)
    require_memory(
        8 * count * math.prod(job.shape), "The result", "Work lazily: .chunk() the data."
    )
    result = np.empty((count, *job.shape))
    with progress_bar(count, job.name) as bar, single_threaded_blas():
        for block in np.array_split(np.arange(count), -(-count // most)):
            index = np.unravel_index(block, shape) if shape else None
            parts = [array[index] if is_looped else array[None] for array, is_looped in arrays]
            result[block] = job.function(parts, bar.update)
    return result.reshape(*shape, *job.shape)


def _lazily(
    job: Job, arrays: list[tuple[Any, bool]], shape: tuple[int, ...], affordable: int
) -> Any:
    import dask
    import dask.array as da

    given = next((a.chunks for a, looped in arrays if looped and hasattr(a, "chunks")), None)
    chunks = _plan_chunks(shape, given[: len(shape)] if given else None, affordable)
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
    new_axes = {f"output{axis}": size for axis, size in enumerate(job.shape)}
    name = f"xspde-{job.name}-{uuid.uuid4().hex}"
    runner = _BlockRunner(job, len(shape), tuple(is_looped for _, is_looped in arrays))
    return da.blockwise(
        _run_block,
        (*looped_axes, *new_axes),
        dask.delayed(runner, name=f"xspde-mesh-{uuid.uuid4().hex}", traverse=False),
        None,
        *arguments,
        new_axes=new_axes,
        concatenate=True,
        align_arrays=False,
        name=name,
        meta=np.empty((0,) * (len(shape) + len(new_axes))),
    )


class _BlockRunner:
    def __init__(self, job: Job, loop_count: int, looped: tuple[bool, ...]) -> None:
        self.job, self.loop_count, self.looped = job, loop_count, looped


def _run_block(runner: _BlockRunner, *blocks: Array) -> Array:
    shape: tuple[int, ...] = ()
    parts = []
    for block, is_looped in zip(blocks, runner.looped, strict=True):
        if is_looped:
            shape = block.shape[: runner.loop_count]
            parts.append(block.reshape(math.prod(shape), *block.shape[runner.loop_count :]))
        else:
            parts.append(np.asarray(block)[None])
    with single_threaded_blas():
        return runner.job.function(parts, None).reshape(*shape, *runner.job.shape)


def _plan_chunks(shape: tuple[int, ...], given: tuple | None, affordable: int) -> tuple:
    """Keep the input's chunks if they hold a good number of slices; else merge or split them."""
    most = min(_MOST_SLICES, affordable)
    fewest = min(_FEWEST_SLICES, most)
    chunks = list(given or ((size,) for size in shape))

    def slices() -> int:
        return math.prod(max(sizes) for sizes in chunks)

    for axis in range(len(shape)):
        factor = min(-(-fewest // slices()), most // slices())
        if factor > 1:
            old = chunks[axis]
            chunks[axis] = tuple(sum(old[i : i + factor]) for i in range(0, len(old), factor))
    for axis in sorted(range(len(shape)), key=lambda axis: -max(chunks[axis])):
        if slices() > most:
            longest = max(max(chunks[axis]) * most // slices(), 1)
            chunks[axis] = tuple(
                part.size
                for size in chunks[axis]
                for part in np.array_split(np.arange(size), -(-size // longest))
            )
    return tuple(chunks)
