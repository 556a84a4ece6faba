"""How a variable's cells map onto an even grid."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial import KDTree

from xspde._types import Array
from xspde.geometry.axes import Axis, longitude_axis, ordered_axis
from xspde.geometry.sites import EARTH_RADIUS_KM, Sites, embed
from xspde.geometry.sizing import KM_PER_DEGREE
from xspde.labels.space import Space
from xspde.limits import require_memory
from xspde.spectral.grid import Grid
from xspde.spectral.sphere import table_bytes
from xspde.spectral.transport import interpolate
from xspde.status import warn

# Spacings within this share of their mean count as even. It admits rounded coordinates.
_EVEN_ENOUGH = 0.15


@dataclass(frozen=True, eq=False)
class Placement:
    """Entry ``(i, j)`` of the input lies at ``(rows[i], columns[j])`` of the grid.

    ``sizes`` holds the cells' true lengths along y and x, broadcastable to the grid.
    """

    grid: Grid
    rows: Array
    columns: Array
    sizes: tuple[Array | float, Array | float]

    def gather(self, values: Array, steps: Array) -> Array:
        """(time, y, x) on the grid, with entry ``i`` at ``steps[i]``. Repeats are averaged."""
        sizes = (int(steps.max()) + 1, *self.grid.shape)
        for axis, index in enumerate((steps, self.rows, self.columns)):
            values = _place(values, index, sizes[axis], axis)
        return values

    def scatter(self, fields: Array) -> Array:
        """Fields on the grid, in the input's own order."""
        for axis, index in ((-2, self.rows), (-1, self.columns)):
            if not np.array_equal(index, np.arange(fields.shape[axis])):
                fields = fields.take(index, axis)
        return fields

    def locate(self, own: Sites, targets: Sites) -> Array:
        """The (2, target) fractional rows and columns. Both sites are in one frame."""
        points = targets.points()
        if not own.rectilinear:
            return self._search(own, points)
        y, x = own.y, own.x
        if own.manifold == "sphere":
            west, east = x[self.columns.argmin()], x[self.columns.argmax()]
            seam = east + (west - east) % 360 / 2  # in the middle of what the grid leaves out
            x, points[:, 0] = (x - seam) % 360, (points[:, 0] - seam) % 360
        rows, columns = _along(points[:, 1], y, self.rows), _along(points[:, 0], x, self.columns)
        return np.array([rows, columns])

    def cartesian(self, own: Sites) -> Array:
        """The (coordinate, y, x) positions of the grid's cells."""
        cells = embed(own.points(), own.manifold).T.reshape(-1, self.rows.size, self.columns.size)
        maps = self.gather(cells, np.arange(len(cells)))
        for axis, index in ((1, self.rows), (2, self.columns)):  # Dropped ones come back as NaN.
            kept = np.unique(index)
            line = make_interp_spline(kept, maps.take(kept, axis), 1, axis=axis)
            maps = line(np.arange(kept[-1] + 1))
        return maps

    def _search(self, own: Sites, points: Array) -> Array:
        """From the nearest cell, by Gauss-Newton steps on the cells' Cartesian positions."""
        cells, wanted = embed(own.points(), own.manifold), embed(points, own.manifold)
        known = np.isfinite(wanted.sum(axis=1))
        wanted = np.where(known[:, None], wanted, cells[0])
        row, column = np.divmod(KDTree(cells).query(wanted)[1], self.columns.size)
        found = np.array([self.rows[row], self.columns[column]], float)
        maps = self.cartesian(own)
        layers = np.concatenate([maps, *np.gradient(maps, axis=(1, 2))])
        for _ in range(3):
            found = np.clip(found.T, 0, np.subtract(self.grid.shape, 1)).T
            here, *slopes = interpolate(layers, found, self.grid, linear=True).reshape(
                3, len(maps), -1
            )
            # A grid's axes are at right angles, or nearly.
            found = found + [np.sum(s * (wanted.T - here), 0) / np.sum(s * s, 0) for s in slopes]
        is_near = np.linalg.norm(wanted.T - here, axis=0) < 3 * max(self.grid.spacing)
        return np.where(known & is_near, found, np.nan)


def _along(wanted: Array, coordinates: Array, index: Array) -> Array:
    """Linear between the ``coordinates`` of an axis and beyond them."""
    places, first = np.unique(index, return_index=True)
    return make_interp_spline(coordinates[first], places, 1)(wanted)


def _place(values: Array, index: Array, size: int, axis: int) -> Array:
    if np.array_equal(index, np.arange(size)):
        return values
    places, first = np.unique(index, return_index=True)
    values = np.moveaxis(values, axis, 0)
    out = np.full((size, *values.shape[1:]), np.nan)
    out[places] = values[first]
    for place in np.flatnonzero(np.bincount(index) > 1):
        repeats = values[index == place]
        with np.errstate(invalid="ignore"):
            out[place] = np.nansum(repeats, axis=0) / np.sum(~np.isnan(repeats), axis=0)
    return np.ascontiguousarray(np.moveaxis(out, 0, axis))


def place_on_grid(space: Space, name: Hashable, periodic: bool) -> Placement:
    if thin := [d for d, n in zip(space.dims, space.shape, strict=True) if n < 2]:
        raise _too_thin(thin[0])
    if space.grid is None or len(space.dims) != 2:
        kind = "a curvilinear grid" if len(space.dims) == 2 else "scattered points or a line"
        raise ValueError(
            f"The spectral method needs a rectilinear grid, and the positions of {name!r} are "
            f"{kind}. Smooth with model=xspde.Heat(), or each series on its own with "
            "model=xspde.RandomWalk2(). Fit each step on its own with "
            "ds.spde.predict(ds.spde.fit())."
        )
    placement = _placement(space.grid, space.dims, periodic)
    if space.sites.rectilinear or not np.isfinite(space.sites.points()).all():
        return placement
    # A projection that stretches too much to pass for a plane.
    y, x = np.linalg.norm(np.gradient(placement.cartesian(space.sites), axis=(1, 2)), axis=1)
    return replace(placement, sizes=(y, x))


def _too_thin(dim: Hashable) -> ValueError:
    return ValueError(
        f"The spectral method needs two or more cells along {dim!r}. Select a wider region, or "
        "smooth each series on its own with model=xspde.RandomWalk2()."
    )


def _placement(sites: Sites, dims: tuple[Hashable, ...], periodic: bool) -> Placement:
    on_sphere = sites.manifold == "sphere"
    if np.isnan(sites.x).any() or np.isnan(sites.y).any():
        raise ValueError(f"A position along {list(dims)} is missing. Drop that row or column.")
    y, x = ordered_axis(sites.y), (longitude_axis if on_sphere else ordered_axis)(sites.x)
    for axis, dim in zip((y, x), dims, strict=True):
        if axis.values.size < 2:
            raise _too_thin(dim)
    columns, nx, dx = _even(x, dims[1])
    ends = np.diff(y.values)[[0, -1]]
    # A global grid may leave out the poles, or the row of cells around them. 2 / pi is the mean
    # cosine of latitude.
    if x.periodic and y.values[0] - 1.6 * ends[0] < -90 and y.values[-1] + 1.6 * ends[1] > 90:
        require_memory(table_bytes(y.values, nx), "The spherical harmonics of this grid")
        dy = float(np.mean(np.diff(y.values)))
        spacing = (dy * KM_PER_DEGREE, dx * KM_PER_DEGREE * 2 / np.pi)
        grid = Grid((y.values.size, nx), spacing, (False, True), y.values, EARTH_RADIUS_KM)
        widths = dx * KM_PER_DEGREE * np.cos(np.radians(y.values))
        return Placement(grid, y.index, columns, (spacing[0], widths[:, None]))
    rows, ny, dy = _even(y, dims[0])
    widths = np.full(ny, dx)
    if on_sphere:
        widths *= KM_PER_DEGREE * np.cos(np.radians(np.linspace(y.values[0], y.values[-1], ny)))
        dy, dx = dy * KM_PER_DEGREE, dx * KM_PER_DEGREE * np.cos(np.radians(y.values)).mean()
    grid = Grid((ny, nx), (dy, dx), (periodic, periodic or x.periodic))
    return Placement(grid, rows, columns, (dy, widths[:, None]))


def _even(axis: Axis, dim: Hashable) -> tuple[Array, int, float]:
    """Each entry's place on an even axis, its length and its spacing.

    Rows or columns that were dropped from an even axis come back as missing cells.
    """
    values = np.append(axis.values, axis.values[0] + 360) if axis.periodic else axis.values
    gaps = np.diff(values)
    counts = np.ones(gaps.size, int)
    if np.abs(gaps / gaps.mean() - 1).max() > _EVEN_ENOUGH:
        multiples = gaps / np.median(gaps[gaps < 1.5 * gaps.min()])
        if np.abs(multiples - multiples.round()).max() < 0.1 and multiples.mean() < 3:
            counts = multiples.round().astype(int)
        else:
            warn(
                f"The spacing along {dim!r} runs from {gaps.min():.4g} to {gaps.max():.4g}, and "
                "the spectral method treats it as even, so lengths and drifts hold only on "
                "average. Put the data on an even grid with .interp() if that matters."
            )
    places = np.append(0, np.cumsum(counts))
    return places[axis.index], int(places[-1]) + (not axis.periodic), np.ptp(values) / places[-1]
