"""Choosing where to factorise, so that slices can share the factors.

The candidates form a fixed lattice of ranges and noise ratios. Each fit walks on it by its own
likelihood alone, so its result does not depend on which others it is fitted with.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from xspde._types import Array
from xspde.matern.shared_factors import density, quadrature
from xspde.matern.shared_factors.density import Setting
from xspde.matern.shared_factors.quadrature import STENCIL

Node = tuple[int, int]
# A walk ends with a window of nodes around the best. A "rough" one has only the best's neighbours,
# and may miss the tails. A "cross" has those and the window's row and column through the best, and
# is filled in along any axis on which the posterior reaches beyond the neighbours.
Detail = Literal["rough", "cross", "full"]
Key = TypeVar("Key")
Found = TypeVar("Found")

LONGEST_RANGE = 12.0  # domain diameters
_STEP = 0.62  # in the log of the noise ratio
_LEAST_NOISE = 0.02  # of the floor; the likelihood is extrapolated from there to zero
_LEAST_SIGNAL = 1e-4  # variance, against the noise's
_SCALE_SCORES = np.array([-4.0, -1.5, 0.0, 1.5, 4.0])


@dataclass(frozen=True)
class Nodes:
    """The lattice, in the coordinates of `density`, and the node at which walks start."""

    u: Array
    b: Array
    start: Node


class PosteriorGrid(NamedTuple):
    """A posterior on the cells of its box, with its peak and the node nearest to that."""

    box: Array
    log_density: Array
    statistics: Array
    peak: Array
    mode_statistics: Array
    node: Node


def lattice(
    setting: Setting,
    count: int,
    fixed_range: float | None,
    edges: Array,
    diameter: float,
    range_steps: float,
) -> Nodes:
    """Nodes for ``count`` observations on a mesh with these edge lengths. The steps between
    ranges are ``range_steps`` times the usual.

    Interpolation errs by step⁴ times the number of modes that respond, against a posterior sd of
    one over its square root. So steps are longer where fewer respond: at long ranges, high noise.
    """
    step = _STEP * min((5000 / count) ** 0.125, 1)
    shortest_step = 0.6 * range_steps * step / max((setting.smoothness + 1) / 2, 1) ** 0.7
    is_tied = setting.noise_sd > 0 and not density.noise_is_free(setting)

    def range_step(u: float) -> float:
        if is_tied:  # the noise ratio moves with the range
            return 0.7 * range_steps * step / (2 * max(setting.smoothness, 1))
        return shortest_step * min(max((6 * math.exp(u) / diameter) ** 0.36, 1), 2.6)

    middle = math.log(diameter / 4)
    u = [middle] if fixed_range is None else [math.log(fixed_range)]
    if fixed_range is None:
        while u[-1] < math.log(LONGEST_RANGE * diameter):
            u.append(u[-1] + range_step(u[-1]))
        while u[0] > math.log(min(np.quantile(edges, 0.1) / 2, diameter / 20)):
            u.insert(0, u[0] - range_step(u[0] - 0.3))

    v = [math.log1p(_LEAST_NOISE)]
    if density.noise_is_free(setting):
        spacing = max(float(np.median(edges)), diameter / count ** (1 / setting.dimension))
        drowned, most = (
            density.log_variance(setting, log_range) - math.log(share * setting.floor)
            for log_range, share in ((math.log(8 * spacing), 1.0), (u[-1], _LEAST_SIGNAL))
        )
        while v[-1] < most or len(v) < STENCIL:
            v.append(v[-1] + step * min(math.exp(max(v[-1] - drowned, 0) / 10), 2.5))
    b = np.arccosh(np.exp(np.array(v) / 2))
    return Nodes(
        np.array(u), b, (u.index(middle) if fixed_range is None else 0, min(1, b.size - 1))
    )


def walk_together(
    walks: Mapping[int, Generator[list[Key], None, Found]],
    known: Mapping[int, dict[Key, Any]],
    evaluate: Callable[[Key, Array], Iterable[Any]],
    urgency: Callable[[Key], Any] = lambda _: 0,
) -> Iterator[tuple[int, Found]]:
    """Run each fit's walk, which yields the nodes that it needs in its part of ``known``. Yields
    each one's number and result. ``evaluate`` gives the entries of some fits at one node.
    Nodes of a higher ``urgency`` go first."""
    waiting: dict[Key, list[int]] = defaultdict(list)
    missing = dict.fromkeys(walks, 0)
    ready = list(walks)
    while ready or waiting:
        for fit in ready:
            try:
                while not (wanted := {node for node in next(walks[fit]) if node not in known[fit]}):
                    pass
            except StopIteration as finished:
                yield fit, finished.value
                known[fit].clear()
                continue
            missing[fit] = len(wanted)
            for node in sorted(wanted):  # type: ignore[type-var]
                waiting[node].append(fit)
        ready = []
        if waiting:
            # The most wanted first, so that the rarely wanted gather more fits meanwhile.
            node = max(waiting, key=lambda node: (urgency(node), len(waiting[node])))
            fits = waiting.pop(node)
            for fit, entry in zip(fits, evaluate(node, np.array(fits)), strict=True):
                known[fit][node] = entry
                missing[fit] -= 1
                if missing[fit] == 0:
                    ready.append(fit)


def walk(
    nodes: Nodes, setting: Setting, known: dict[Node, Array], start: Array | None, detail: Detail
) -> Generator[list[Node], None, PosteriorGrid | None]:
    """One fit's posterior, or None if it fails, from the default or from ``start`` = (u, b)."""
    first = nodes.start
    if start is not None:
        first = int(np.abs(nodes.u - start[0]).argmin()), int(np.abs(nodes.b - start[1]).argmin())
        yield [first]
    is_sound = start is not None and np.isfinite(known[first]).all()
    best = yield from _climb(nodes, setting, known, first if is_sound else nodes.start)
    ends, width = [nodes.u.size, nodes.b.size], 3 if detail == "rough" else STENCIL
    low = [
        max(min(centre - width // 2, end - width), 0)
        for centre, end in zip(best, ends, strict=True)
    ]
    high = [min(first + width, end) for first, end in zip(low, ends, strict=True)]
    is_narrow = np.full(2, detail == "cross" and min(ends) >= STENCIL)
    while True:
        rows, columns = (np.arange(*span) for span in zip(low, high, strict=True))
        if is_narrow.any():
            table, inside = yield from _from_cross(nodes, known, best, rows, columns, is_narrow)
        else:
            yield (window := list(itertools.product(rows.tolist(), columns.tolist())))
            table = np.array([known[node] for node in window]).reshape(rows.size, columns.size, -1)
        failed = ~np.isfinite(table).all(axis=(1, 2))
        if failed.any() and is_narrow.any():
            is_narrow[:] = False
            continue
        if failed.any():
            # Precision runs out first at the longest ranges, so make those the end of the lattice.
            high[0] = ends[0] = low[0] + int(failed.argmax())
            low[0] = min(low[0], high[0] - width)
            if low[0] < 0 or high[0] <= best[0]:
                return None
            continue
        u, b = nodes.u[low[0] : high[0]], nodes.b[low[1] : high[1]]
        b_low = 0.0 if low[1] == 0 and b.size > 1 else b[0]
        found, overflows, box, log_density, statistics, peak = quadrature.grid(
            setting, u, b, table, b_low
        )
        if is_narrow.any():
            bulk = box[:2] @ [[0.75, 0.25], [0.25, 0.75]]  # a little over two sds each way
            is_inside = (bulk[:, 0] >= inside[:, 0]) & (bulk[:, 1] <= inside[:, 1])
            if (is_narrow & ~is_inside).any():
                is_narrow &= is_inside
                continue
        before = [*low, *high]
        for axis in range(0 if detail == "rough" else 2):
            growth = 1 + (high[axis] - low[axis]) // 10
            low[axis] = max(low[axis] - growth * int(overflows[axis, 0]), 0)
            high[axis] = min(high[axis] + growth * int(overflows[axis, 1]), ends[axis])
        if before == [*low, *high]:
            at_peak = quadrature.interpolate(u, b, table, peak[:1], peak[1:2])
            node = (
                low[0] + int(np.abs(u - peak[0]).argmin()),
                low[1] + int(np.abs(b - peak[1]).argmin()),
            )
            return (
                PosteriorGrid(box, log_density, statistics, peak, at_peak, node) if found else None
            )


def _from_cross(
    nodes: Nodes,
    known: dict[Node, Array],
    best: Node,
    rows: Array,
    columns: Array,
    is_narrow: Array,
) -> Generator[list[Node], None, tuple[Array, Array]]:
    """A window's table from as few as 13 of its 25 nodes, and the box of (u, b) where it holds.

    The range and the noise act on different scales. So along an axis on which the posterior
    ``is_narrow``, their interaction needs only a quadratic.
    """
    i, j = best
    near = [
        own[np.sort(np.abs(own - at).argsort()[:3])] if narrow else own
        for own, at, narrow in zip((rows, columns), best, is_narrow, strict=True)
    ]
    square = list(itertools.product(near[0].tolist(), near[1].tolist()))
    down, across = [(row, j) for row in rows.tolist()], [(i, other) for other in columns.tolist()]
    yield square + down + across
    joint = np.array([known[k, m] - known[k, j] - known[i, m] + known[best] for k, m in square])
    u, b = nodes.u[near[0]], nodes.b[near[1]]
    joint = joint.reshape(u.size, b.size, -1)
    table = quadrature.interpolate(u, b, joint, nodes.u[rows], nodes.b[columns])
    table += np.array([known[node] - known[best] for node in down])[:, None]
    table += [known[node] for node in across]
    return table, np.array([u[[0, -1]], [b[0] * (near[1][0] > 0), b[-1]]])


def _climb(
    nodes: Nodes, setting: Setting, known: dict[Node, Array], start: Node
) -> Generator[list[Node], None, Node]:
    """Search along one axis after the other, in doubling strides, for the best node."""
    z = _SCALE_SCORES if density.scale_is_free(setting) else np.zeros(1)
    scores: dict[Node, float] = {}

    def score(node: Node) -> float:
        if node not in scores:
            u, b = nodes.u[node[0] : node[0] + 1], nodes.b[node[1] : node[1] + 1]
            scores[node] = density.log_density(setting, u, b, z, known[node][None, None]).max()
        return scores[node]

    def moved(node: Node, axis: int, stride: int) -> Node:
        place = min(max(node[axis] + stride, 0), (nodes.u, nodes.b)[axis].size - 1)
        return (node[0], place) if axis else (place, node[1])

    best, axis, stalled = start, 1, 0
    while stalled < 2:
        neighbours = [best, moved(best, axis, -1), moved(best, axis, 1)]
        yield neighbours
        better = max(neighbours, key=score)
        stride = better[axis] - best[axis]
        if stride == 0:
            axis, stalled = 1 - axis, stalled + 1
            continue
        stalled = 0
        while score(better) > score(best):
            best, stride = better, 2 * stride
            better = moved(best, axis, stride if axis else int(np.clip(stride, -2, 2)))
            yield [better]
    return best
