"""How a variable's entries, and those of a prediction's target, become points in space and time."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.axes import longitude_axis
from xspde.geometry.mesh import Mesh
from xspde.geometry.sites import Sites
from xspde.geometry.sizing import KM_PER_DEGREE, known_points
from xspde.inference.markov.heat_domains import Domain, LineDomain, NetworkDomain, flat_sites
from xspde.inference.markov.heat_modes import Points
from xspde.labels import conventions as cf
from xspde.labels.checks import loop_sizes
from xspde.labels.space import Space, as_dataset, find_space
from xspde.labels.spatial.inputs import elements_of
from xspde.labels.time import NoTimeError, Time, find_time
from xspde.limits import MAX_SITES, require_count
from xspde.models.heat import Heat


@dataclass(frozen=True, eq=False)
class Entries:
    """Values transposed to ``sizes`` and flattened lie at the sites of ``space`` and ``times``.

    They are *scattered* if ``time_dim`` is one of the space's own, so that each has its own time.
    """

    space: Space
    time_dim: Hashable
    times: Array

    @property
    def is_scattered(self) -> bool:
        return self.time_dim in self.space.dims

    @property
    def sizes(self) -> dict[Hashable, int]:
        own = dict(zip(self.space.dims, self.space.shape, strict=True))
        return own if self.is_scattered else {self.time_dim: self.times.size} | own

    def points(self, sites: Sites) -> Points:
        require_count(int(np.prod(list(self.sizes.values()))), MAX_SITES, "values in one record")
        site = xr.Variable(self.space.dims, np.arange(sites.size).reshape(self.space.shape))
        time = xr.Variable([self.time_dim], self.times)
        site, time = (part.set_dims(self.sizes).values.ravel() for part in (site, time))  # type: ignore[assignment]
        return Points(sites, site, time)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Section:
    """A row or a column of a map as a line: ``axis`` varies, and the other is at ``level``."""

    axis: int
    level: float
    west: float | None
    scale: float

    def line(self, sites: Sites) -> Sites:
        points = sites.points()
        offsets = points[:, 1 - self.axis] - self.level
        if sites.manifold == "sphere":
            offsets = (offsets + 180) % 360 - 180
        if np.nanmax(np.abs(offsets)) > 1e-6 * max(abs(self.level), 1):
            raise ValueError("The data lie on one line, and at= has positions off it. Drop those.")
        along = points[:, self.axis]
        if self.west is not None:
            along = (along - self.west + 1e-3) % 360 + self.west - 1e-3
        return Sites("line", along * self.scale, np.zeros(along.size))


def _section(sites: Sites) -> tuple[Section | None, bool]:
    """The section that the sites lie on, if any, and whether it circles the Earth."""
    points = known_points(sites)
    flat = np.ptp(points, axis=0) == 0
    if sites.manifold == "line" or not flat.any():
        return None, False
    axis = int(not flat[1])
    level = float(points[0, 1 - axis])
    if sites.manifold == "plane":
        return Section(axis, level, None, 1.0), False
    if axis == 1:
        return Section(axis, level, None, KM_PER_DEGREE), False
    around, scale = longitude_axis(points[:, 0]), KM_PER_DEGREE * np.cos(np.radians(level))
    return Section(axis, level, float(around.values[0]), scale), around.periodic


class Layout:
    """One variable's entries, its loop, and the domain that ``model`` has on them."""

    def __init__(
        self,
        ds: xr.Dataset,
        name: Hashable,
        time: Time,
        model: Heat,
        mesh: Mesh | None,
        placement: Mapping,
    ) -> None:
        self.space, self.time = find_space(ds, name, **placement), time
        self.entries = Entries(self.space, time.dim, time.values)
        self.loop = loop_sizes(ds.variables[name], list(self.entries.sizes))
        space = self.space
        self.is_metric = time.in_seconds and space.length_units == "km"
        self.is_metric &= space.frame != "cartesian" or space.pair.kind == "meridian"
        self._section, is_ring = _section(space.sites)
        is_line = space.sites.manifold == "line" or self._section is not None
        if model._states_plain and not is_line:
            raise ValueError(
                f"The positions of {name!r} span a surface, where the heat equation with white "
                "noise has infinite variance, and without damping no stationary state. Use "
                "Heat(range=..., sigma=..., damping=...), or Heat() to estimate those. For a "
                "transect, name the distance along it with coords={'x': ...}."
            )
        self.is_plain = model._states_plain or (is_line and not (is_ring or model._states_operator))
        if not self.is_plain:
            self._section = None
        points = self.entries.points(self._sites(space))
        self.domain: Domain
        if self.is_plain:
            metre = 1e-3 if self.is_metric else 1.0
            nodes = self._nodes(mesh)
            self.domain = LineDomain(model, points, nodes, metre, self.entries.is_scattered)
        else:
            self.domain = NetworkDomain(model, points, elements_of(mesh, space))

    @property
    def units(self) -> dict[str, str]:
        """What a fit's numbers mean, and so must be the same wherever it is used."""
        return {
            "length": self.space.length_units,
            "motion": "m" if self.is_metric else self.space.length_units,
            "time": "s" if self.time.in_seconds else "",
            "form": "heat equation" if self.is_plain else f"Matern in {self.domain.dimension}-D",
        }

    def target(
        self, ds: xr.Dataset, at: Any, times: Any
    ) -> tuple[Entries, Points, dict[Hashable, xr.Variable], tuple[Hashable, ...]]:
        """The entries and points wanted, the coordinates they bring, and those they replace."""
        space, time, dim = self.space, self.time, self.time.dim
        carried, replaced = space.carried(ds), []
        if at is not None:
            is_template, at = isinstance(at, xr.Dataset | xr.DataArray), as_dataset(at)
            stamp = _time_in(at, time)
            # One step picked from a Dataset serves as a grid, and not as a time.
            if stamp is not None and (at.variables[stamp].ndim or not is_template):
                times = at.variables[stamp].values
            if any(key in space.names or cf.role_of(key, v) for key, v in at.variables.items()):
                space = space.locate(at)
                carried, replaced = space.carried(at), [*self.space.dims, *self.space.variables]
                if times is not None and set(at.variables[stamp].dims) & set(space.dims):
                    dim = at.variables[stamp].dims[0]
                    carried.pop(stamp, None)
                elif self.entries.is_scattered:
                    dim = time.name
            elif times is None:
                raise ValueError(f"at= must hold {cf.listed([*space.names, time.name])}, or some.")
        if self.entries.is_scattered and (space is self.space) != (times is None):
            raise ValueError(
                "Each observation has its own position and time, so a target needs both, as in "
                f"predict(fit, at={{{self.space.names[0]!r}: [...], {time.name!r}: [...]}})."
            )
        if clash := [own for own in space.dims if own in self.loop]:
            raise ValueError(f"at= lies along {clash[0]!r}, as the data's slices do. Rename it.")
        carried[time.name], offsets = time.coordinate, time.values
        if times is not None:
            carried[time.name] = xr.Variable([dim], time.labels(times), time.coordinate.attrs)
            offsets, replaced = time.offsets(times), [*replaced, time.dim]
        entries = Entries(space, dim, offsets)
        points = entries.points(self._sites(space))
        self.domain.check(points)
        return entries, points, carried, tuple(replaced)

    def _sites(self, space: Space) -> Sites:
        return flat_sites(space.sites) if self._section is None else self._section.line(space.sites)

    def _nodes(self, mesh: Mesh | None) -> Array | None:
        if mesh is None:
            return None
        if self._section is None:
            elements = elements_of(mesh, self.space)
            assert elements is not None
            return elements.vertices[:, 0]
        raise ValueError(
            "A mesh= needs a plain coordinate along the line. Name one with coords={'x': ...}."
        )


def _time_in(at: xr.Dataset, time: Time) -> Hashable | None:
    if time.name in at.variables:
        return time.name
    try:
        return find_time(at).name
    except NoTimeError:
        return None
