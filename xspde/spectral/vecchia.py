"""A sparse approximation to the distribution of missing cells given the observed ones.

Missing cells are put in order from coarse to fine, and each is regressed on a few cells that are
observed or come before it (Vecchia, 1988), picked greedily for the variance that they explain.
This only starts and preconditions an exact solve, so its errors cost time and not accuracy.
"""

from collections.abc import Callable

import numpy as np

from xspde._compile import kernel
from xspde._types import Array
from xspde.spectral.bases import Basis, Modes, Waves
from xspde.spectral.process import Process

# The most neighbours of a cell. It has as many candidates in its own step and in each next to it.
# Further steps do not help.
NEIGHBOURS = 28


class VecchiaPreconditioner:
    """The regressions of the ``missing`` cells. If ``causal``, none looks at a later step."""

    def __init__(
        self,
        basis: Basis,
        process_on: Callable[[Modes], Process],
        missing: Array,
        causal: bool,
        neighbours: int = NEIGHBOURS,
    ) -> None:
        self._step_size = missing[0].size
        patches = basis.flat_patches()
        coarseness = _coarseness(patches[0][1])
        parts: list[tuple[Array, Array, Array]] = []
        pattern = np.zeros(missing.shape, np.int32)
        for rows, waves in patches:
            wanted = missing & rows[:, None]
            if wanted.any():
                process = process_on(waves.modes)
                _plan(
                    waves, process, missing, wanted, coarseness, causal, neighbours, parts, pattern
                )
        cells = np.flatnonzero(missing)
        step, place = np.divmod(cells, self._step_size)
        rank = -coarseness.ravel()[place]
        self._cells = cells[np.lexsort((rank, step) if causal else (step, rank))]
        # Regressions are stored in the order of their first use, which is much kinder to the cache.
        used, first, self._pattern = np.unique(pattern.ravel()[self._cells], True, True)
        order = np.argsort(first)
        self._pattern = np.argsort(order)[self._pattern].astype(np.int32)
        tables = (np.concatenate(part)[used[order]] for part in zip(*parts, strict=True))
        self._offsets, self._weights, self._variance = tables
        self._steps_back = -int(self._offsets.min()) // self._step_size + 1
        self._bounds = np.searchsorted(step, np.arange(len(missing) + 1))

    def cells(self, first: int, stop: int) -> Array:
        """Flat indices of the missing cells of a run of steps, which is all unless causal."""
        return self._cells[self._bounds[first] : self._bounds[stop]]

    def guess(self, fields: Array, first: int, stop: int) -> None:
        """Write the approximate conditional mean into the missing cells of these steps."""
        span = slice(self._bounds[first], self._bounds[stop])
        cells, added = self._cells[span], np.zeros(span.stop - span.start)
        _regress(
            fields.reshape(-1), cells, self._pattern[span], self._offsets, self._weights, added
        )

    def covariance_times(self, values: Array, first: int, stop: int) -> Array:
        """The approximate conditional covariance times one value for each of `cells`."""
        span = slice(self._bounds[first], self._bounds[stop])
        base = max(first - self._steps_back, 0) * self._step_size
        cells, pattern = self._cells[span] - base, self._pattern[span]
        work = np.zeros(stop * self._step_size - base)
        work[cells] = values
        _regress_adjoint(work, cells, pattern, self._offsets, self._weights)
        scaled = work[cells] * self._variance[pattern]
        work[:] = 0
        _regress(work, cells, pattern, self._offsets, self._weights, scaled)
        return work[cells]


def _coarseness(waves: Waves) -> Array:
    """For each cell, the spacing of the coarsest dyadic grid that holds it."""
    y, x = (
        (np.arange(1, n + 1) & -np.arange(1, n + 1)) * step if n > 1 else np.array([np.inf])
        for n, step in zip(waves.shape, waves.spacing, strict=True)
    )
    return np.minimum.outer(y, x) * np.where(np.equal.outer(y, x), 1.001, 1)


def _plan(
    waves: Waves,
    process: Process,
    missing: Array,
    wanted: Array,
    coarseness: Array,
    causal: bool,
    neighbours: int,
    parts: list[tuple[Array, Array, Array]],
    pattern: Array,
) -> None:
    """Append the regressions of the ``wanted`` cells to ``parts``, and index them in ``pattern``.

    A cell whose surroundings repeat those at the step before, as on land, keeps its regression.
    """
    seen = np.flatnonzero(np.isfinite(process.noise_scale))
    search = _offsets_by_distance(waves)
    periodic = np.array(waves.periodic)
    total = sum(len(part[0]) for part in parts)
    known: dict[tuple[int, ...], Array] = {}
    last_key = None
    signature = np.zeros(waves.shape, np.uint64)
    latest = np.zeros(waves.shape, np.int32)
    for position, step in enumerate(seen):
        if not wanted[step].any():
            continue
        near = seen[max(position - 1, 0) : position + (1 if causal else 2)]
        paths = {
            (i, j): tuple(process.kind[near[j] + 1 : near[i] + 1])
            for i in range(near.size)
            for j in range(i + 1)
        }
        key = (tuple(near - step), tuple(paths.values()), missing[near].tobytes())
        if key == last_key:
            pattern[step][wanted[step]] = latest[wanted[step]]
            continue
        if last_key is None or key[:2] != last_key[:2]:
            signature[:] = 0
            known = {path: known[path] for path in paths.values() if path in known}
            for (i, j), path in paths.items():
                if path not in known:
                    known[path] = _lag_table(waves, process, near[i], near[j])
            tables = np.stack(list(known.values()))
            peaks = np.array([np.unravel_index(t.argmax(), t.shape) for t in tables]) * periodic
            which = np.zeros((near.size, near.size), np.intp)
            for (i, j), path in paths.items():
                which[i, j] = which[j, i] = list(known).index(path)
        cells = np.argwhere(wanted[step])
        grid = (missing[near], coarseness, periodic, search)
        fresh, *part = _select(
            cells, near - step, *grid, tables, which, peaks, causal, neighbours, signature
        )
        parts.append((part[0], part[1], part[2]))
        latest[tuple(cells[fresh].T)] = total + np.arange(fresh.size)
        pattern[step][wanted[step]] = latest[wanted[step]]
        total, last_key = total + fresh.size, key


def _lag_table(waves: Waves, process: Process, later: int, earlier: int) -> Array:
    value, target = process.table[process.kind[0], 2:4].astype(process.turn.dtype)
    for kind in process.kind[earlier + 1 : later + 1]:
        (decay, coupling), turn = process.table[kind, :2], process.turn[kind]
        value, target = turn * (decay * value + coupling * target), turn * decay * target
    value = value + (process.design[later] * process.design[earlier]) @ process.prior
    if later == earlier:
        value = value + process.noise
    return waves.lag_covariance(value)[0]


def _offsets_by_distance(waves: Waves) -> Array:
    ranges = [
        np.arange(n) - n // 2 if periodic else np.arange(1 - n, n)
        for n, periodic in zip(waves.shape, waves.periodic, strict=True)
    ]
    dy, dx = (a.ravel() for a in np.meshgrid(*ranges, indexing="ij"))
    order = np.argsort(np.hypot(dy * waves.spacing[0], dx * waves.spacing[1]), kind="stable")
    return np.column_stack([dy[order], dx[order]])


@kernel
def _covariances(
    out: Array, points: Array, count: int, to: int, tables: Array, which: Array, is_open: Array
) -> None:
    """Between point ``to`` and each of the first ``count``. A point is (step, row, column).

    An axis that is not open has mirror images.
    """
    step, y, x = points[to, 0], points[to, 1], points[to, 2]
    for c in range(count):
        table = which[step, points[c, 0]]
        sign = 1 if step >= points[c, 0] else -1
        dy, dx = sign * (y - points[c, 1]), sign * (x - points[c, 2])
        mirror_y, mirror_x = y + points[c, 1] + 1, x + points[c, 2] + 1
        total = tables[table, dy, dx]
        if not is_open[0]:
            total += tables[table, mirror_y, dx]
        if not is_open[1]:
            total += tables[table, dy, mirror_x]
            if not is_open[0]:
                total += tables[table, mirror_y, mirror_x]
        out[c] = total


@kernel
def _gather(
    points: Array,
    missing: Array,
    coarseness: Array,
    periodic: Array,
    search: Array,
    shifts: Array,
    causal: bool,
    neighbours: int,
) -> int:
    """List after point 0 the nearest cells that it may be regressed on, and count all."""
    own, y0, x0 = points[0, 0], points[0, 1], points[0, 2]
    steps, ny, nx = missing.shape
    level, count, limit = coarseness[y0, x0], 1, len(search)
    for turn in range(steps):
        step = (own + turn) % steps
        sign = 1 if step > own else -1
        yc, xc = y0 + sign * shifts[step, 0], x0 + sign * shifts[step, 1]
        enough = count + neighbours
        for s in range(limit):
            y, x = yc + search[s, 0], xc + search[s, 1]
            if not 0 <= y < ny:
                if not periodic[0]:
                    continue
                y %= ny
            if not 0 <= x < nx:
                if not periodic[1]:
                    continue
                x %= nx
            if missing[step, y, x]:
                if step != own and (causal or coarseness[y, x] == level):
                    earlier = step < own
                elif coarseness[y, x] == level:
                    earlier = y * nx + x < y0 * nx + x0
                else:
                    earlier = coarseness[y, x] > level
                if not earlier:
                    continue
            points[count, 0], points[count, 1], points[count, 2] = step, y, x
            count += 1
            if count == enough:
                limit = s + 1 if step == own else limit
                break
    return count


@kernel
def _select(
    cells: Array,
    lags: Array,
    missing: Array,
    coarseness: Array,
    periodic: Array,
    search: Array,
    tables: Array,
    which: Array,
    peaks: Array,
    causal: bool,
    neighbours: int,
    signature: Array,
) -> tuple[Array, Array, Array, Array]:
    """The cells whose candidates no longer hash to their ``signature``, with their neighbours as
    flat offsets, the weights of those, and the variance that is left."""
    _, ny, nx = missing.shape
    own = np.argmin(np.abs(lags))
    shifts = peaks[which[own]]
    offsets = np.zeros((len(cells), neighbours), np.int32)
    weights = np.zeros((len(cells), neighbours), np.float32)
    variance = np.empty(len(cells))
    most = 3 * neighbours + 1
    points, factor = np.empty((most, 3), np.intp), np.empty((NEIGHBOURS, most))
    shared, left = np.empty(most), np.empty(most)
    chosen, solved = np.empty(NEIGHBOURS, np.intp), np.empty(NEIGHBOURS)
    is_open = periodic.copy()
    fresh, n = np.empty(len(cells), np.intp), 0
    for cell in range(len(cells)):
        y0, x0 = cells[cell, 0], cells[cell, 1]
        points[0, 0], points[0, 1], points[0, 2] = own, y0, x0
        count = _gather(points, missing, coarseness, periodic, search, shifts, causal, neighbours)
        digest = np.uint64(count)
        for c in range(count):
            place = (points[c, 0] * ny + points[c, 1]) * nx + points[c, 2]
            digest = digest * np.uint64(0x100000001B3) + np.uint64(place)
        if digest == signature[y0, x0]:
            continue
        signature[y0, x0], fresh[n] = digest, cell
        # Far from an edge, mirror images add only a smooth part, which hardly moves the weights.
        for axis in range(2):
            at = points[0, axis + 1]
            spread = 0
            for c in range(count):
                spread = max(spread, abs(points[c, axis + 1] - at))
            is_open[axis] = periodic[axis] or min(at, missing.shape[axis + 1] - 1 - at) > 2 * spread
        _covariances(shared, points, count, 0, tables, which, is_open)
        for c in range(count):  # The cycles' variance is the same at every step.
            left[c] = shared[0]
        for c in range(0 if is_open[0] and is_open[1] else count):
            _covariances(left[c:], points[c:], 1, 0, tables, which, is_open)
        floor = 1e-12 * left[0]
        used = 0
        # A Cholesky factorisation that pivots on the candidate most informative about point 0.
        while used < neighbours:
            best, gain = 0, 1e-5 * left[0]
            for c in range(1, count):
                if left[c] > floor and shared[c] ** 2 > gain * left[c]:
                    best, gain = c, shared[c] ** 2 / left[c]
            if best == 0 or gain > left[0] - floor:
                break
            column = factor[used]
            _covariances(column, points, count, best, tables, which, is_open)
            for k in range(used):
                earlier, weight = factor[k], factor[k, best]
                for c in range(count):
                    column[c] -= weight * earlier[c]
            scale = 1 / np.sqrt(left[best])
            loading = shared[best] * scale
            for c in range(count):
                column[c] *= scale
                shared[c] -= loading * column[c]
                left[c] -= column[c] ** 2
            left[best], chosen[used] = 0, best
            used += 1
        variance[n] = left[0]
        for k in range(used - 1, -1, -1):
            total = factor[k, 0]
            for j in range(k + 1, used):
                total -= factor[k, chosen[j]] * solved[j]
            solved[k] = total / factor[k, chosen[k]]
            step, y, x = points[chosen[k]]
            offsets[n, k] = (lags[step] * ny + y - y0) * nx + x - x0
            weights[n, k] = solved[k]
        n += 1
    return fresh[:n], offsets[:n].copy(), weights[:n].copy(), variance[:n].copy()


@kernel
def _regress(
    work: Array, cells: Array, pattern: Array, offsets: Array, weights: Array, added: Array
) -> None:
    for n in range(cells.size):
        cell, row, total = cells[n], pattern[n], added[n]
        for k in range(offsets.shape[1]):
            total += weights[row, k] * work[np.uintp(cell + offsets[row, k])]
        work[cell] = total


@kernel
def _regress_adjoint(
    work: Array, cells: Array, pattern: Array, offsets: Array, weights: Array
) -> None:
    for n in range(cells.size - 1, -1, -1):
        cell, row = cells[n], pattern[n]
        value = work[cell]
        for k in range(offsets.shape[1]):
            work[np.uintp(cell + offsets[row, k])] += weights[row, k] * value
