"""Which variables say where a field's values are, and what they hold."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.labels import conventions as cf
from xspde.status import warn

_KINDS = ("geographic", "rotated", "cartesian")
_RADIANS_BY_CUSTOM = re.compile(r"(lon|lat)(cell|edge|vertex)|[cv](lon|lat)")  # MPAS and ICON
_PLAIN_NAMES = {"lon", "lat", "longitude", "latitude"}
_SAME_POSITION = 1e-7  # Relative: the rounding of float32.
_LIMITS_DEGREES = {"x": (-360.0, 720.0), "y": (-90.001, 90.001)}
_LIMITS_PLANE = (-1e19, 1e19)


class NoPositionsError(ValueError):
    """The data have no horizontal coordinates at all."""


class MovingPositionsError(ValueError):
    """The positions change along ``dim``."""

    dim: Hashable


@dataclass(frozen=True)
class Pair:
    """The names of two coordinates of one kind. A line has no ``y``."""

    kind: str
    x: Hashable
    y: Hashable | None

    @property
    def names(self) -> tuple[Hashable, ...]:
        return (self.x,) if self.y is None else (self.x, self.y)

    def dims(self, ds: xr.Dataset) -> set[Hashable]:
        return {dim for name in self.names for dim in ds.variables[name].dims}


@dataclass(frozen=True, eq=False)
class Positions:
    """The values of a pair: two axes if ``rectilinear``, else one entry per site."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    x: Array
    y: Array
    rectilinear: bool


def find_pairs(
    ds: xr.Dataset, name: Hashable | None, coords: cf.Coords, allow_point: bool = False
) -> dict[str, Pair]:
    """The coordinates of each kind that locate the variable ``name``, or the whole Dataset."""
    candidates = _candidates(ds, name)
    if "x" in coords or "y" in coords:
        pair = _stated_pair(ds, name, coords, candidates)
        pairs = {pair.kind: pair}
    else:
        pairs = _detected_pairs(ds, name, candidates)
    extended = {kind: pair for kind, pair in pairs.items() if pair.dims(ds)}
    if extended or (pairs and allow_point):
        return extended or pairs
    if "x" not in coords and (line := _line(ds, name, coords, candidates, allow_point)):
        return {line.kind: line}
    subject = "the data" if name is None else repr(name)
    if pairs:
        raise NoPositionsError(
            f"Only one position holds {subject}: select a region, not a point. To smooth one "
            "series along time, pass model=xspde.RandomWalk2()."
        )
    dims = ds.dims if name is None else ds.variables[name].dims
    table = " If another table lists them, use open_table(..., positions=)." * ("station" in dims)
    raise NoPositionsError(
        f"Found no horizontal coordinates for {subject}, with dimensions {cf.listed(dims)}. "
        "Name them with coords={'x': ..., 'y': ...}, or add them with assign_coords. If they are "
        f"data variables of a Dataset, use that Dataset and not one DataArray from it.{table}"
    )


Candidates = dict[tuple[str, str], list[Hashable]]


def _candidates(ds: xr.Dataset, name: Hashable | None) -> Candidates:
    dims = set(ds.dims if name is None else cf.require_variable(ds, name).dims)
    excluded = cf.bounds_names(ds) | {name}
    found: Candidates = {}
    for other, variable in ds.variables.items():
        if other in excluded or not set(variable.dims) <= dims:
            continue
        if role := cf.role_of(other, variable):
            found.setdefault((role.kind, role.axis), []).append(other)
    return found


def _best(ds: xr.Dataset, name: Hashable | None, names: list[Hashable], axis: str) -> Hashable:
    variables = ds.variables
    fields = list(ds.data_vars) if name is None else [name]
    declared = {word for n in fields for word in cf.text(variables[n], "coordinates").split()}
    own_words = _words(name) if name is not None else set()
    preferences: tuple[Callable[[Hashable], int], ...] = (
        lambda n: variables[n].ndim > 0,
        lambda n: n in declared and n not in ds.dims,
        lambda n: n in ds.coords or n in declared,
        lambda n: cf.declares_role(variables[n]),
        # Ocean models label their axes with nominal degrees beside the true 2-D positions.
        lambda n: variables[n].ndim,
        lambda n: n in declared,
        lambda n: n in ds.dims,
        # lon_u is that of u, and lon_20hz that of ssh_20hz.
        lambda n: len(_words(n) & own_words),
        lambda n: _words(n) < _PLAIN_NAMES,
    )
    for preference in preferences:
        top = max(map(preference, names))
        names = [n for n in names if preference(n) == top]
    if any(not _same_values(variables[names[0]], variables[n]) for n in names[1:]):
        raise ValueError(
            f"Several variables could be the {axis} coordinate: {cf.listed(names)}. "
            f"Choose with coords={{{axis!r}: {names[0]!r}, ...}}."
        )
    return names[0]


def _words(name: Hashable) -> set[str]:
    return set(str(name).lower().split("_"))


def _same_values(first: xr.Variable, second: xr.Variable) -> bool:
    return first.dims == second.dims and np.array_equal(
        cf.loaded(first), cf.loaded(second), equal_nan=True
    )


def _detected_pairs(ds: xr.Dataset, name: Hashable | None, found: Candidates) -> dict[str, Pair]:
    pairs: dict[str, Pair] = {}
    for kind in _KINDS:
        xs, ys = found.get((kind, "x")), found.get((kind, "y"))
        if not (xs and ys):
            continue
        if kind == "cartesian" and xs[0] in ds.dims and not any(_is_label(ds, y) for y in ys):
            continue  # The "y" of y(x) is a field on a line.
        located = any(pair.dims(ds) for pair in pairs.values())
        try:
            pairs[kind] = Pair(kind, _best(ds, name, xs, "x"), _best(ds, name, ys, "y"))
        except ValueError:
            if not located:  # Beside longitude and latitude, other axes are optional.
                raise
    return pairs


def _is_label(ds: xr.Dataset, name: Hashable) -> bool:
    return name in ds.coords or cf.declares_role(ds.variables[name])


def _stated_pair(
    ds: xr.Dataset, name: Hashable | None, coords: cf.Coords, found: Candidates
) -> Pair:
    chosen = {axis: coords[axis] for axis in "xy" if axis in coords}
    kinds = set()
    for axis, stated in chosen.items():
        variable = ds.variables[stated]
        if not cf.is_numeric(variable):
            raise ValueError(f"coords[{axis!r}] must be numeric, but {stated!r} is not.")
        if name is not None and not set(variable.dims) <= set(ds.variables[name].dims):
            raise NoPositionsError(
                f"{name!r} lacks a dimension of {stated!r} ({cf.listed(variable.dims)}): "
                "name its own coordinates in coords=."
            )
        role = cf.role_of(stated, variable)
        if role and role.kind != "cartesian" and role.axis != axis:
            if len(chosen) == 1 and axis == "x":
                return Pair("meridian", stated, None)
            raise ValueError(
                f"coords[{axis!r}] is {stated!r}, but 'x' is the longitude and 'y' the latitude."
            )
        if role:
            kinds.add(role.kind)
    kind = next((kind for kind in _KINDS if kind in kinds), "cartesian")
    if len(chosen) == 1 and not (kind == "cartesian" and "x" in chosen):
        missing = "y" if "x" in chosen else "x"
        if (kind, missing) in found:
            chosen[missing] = _best(ds, name, found[kind, missing], missing)
        elif missing == "x":
            raise ValueError("coords= names 'y', but no x coordinate was found: name both.")
    if chosen["x"] == chosen.get("y"):
        raise ValueError(f"coords= names {chosen['x']!r} as both 'x' and 'y'.")
    return Pair(kind, chosen["x"], chosen.get("y"))


def _line(
    ds: xr.Dataset, name: Hashable | None, coords: cf.Coords, found: Candidates, allow_point: bool
) -> Pair | None:
    dims = ds.dims if name is None else ds.variables[name].dims
    others = [
        dim
        for dim in dims
        if dim in ds.variables
        and cf.is_numeric(ds.variables[dim])
        and not cf.is_time_dim(ds, dim, coords)
        and not cf.is_layer_dim(ds, dim)
    ]
    recognised = {
        other: key
        for key, names in found.items()
        for other in names
        if ds.variables[other].ndim == 1 or (allow_point and ds.variables[other].ndim == 0)
        if key != ("cartesian", "y") or _is_label(ds, other)
    }
    options = list(dict.fromkeys([*recognised, *others]))
    if len(options) > 1:
        if (
            len({bool(cf.metres(ds.variables[n])) for n in options if cf.units(ds.variables[n])})
            > 1
        ):
            raise NoPositionsError(
                f"{cf.listed(options)} are not all lengths, so they do not make a plane. Add x and "
                "y with .assign_coords(), or fit along one of them with coords={'x': ...}."
            )
        raise NoPositionsError(
            f"Cannot tell which of {cf.listed(options)} give the position. Name them with "
            f"coords={{'x': {options[-1]!r}, 'y': {options[-2]!r}}}, or only 'x' for a line."
        )
    if not options:
        return None
    kind, axis = recognised.get(options[0], ("cartesian", "x"))
    return Pair("meridian" if kind != "cartesian" and axis == "y" else kind, options[0], None)


def steady(ds: xr.Dataset, name: Hashable, coords: cf.Coords) -> xr.Variable:
    """A position variable in memory, less the time dimension that WRF and others repeat it on."""
    source = ds.variables[name]
    values, dims = cf.loaded(source), list(source.dims)
    for dim in source.dims:
        if len(dims) > 1 and cf.is_time_dim(ds, dim, coords):
            low, high = (f.reduce(values, axis=dims.index(dim)) for f in (np.fmin, np.fmax))
            if not np.allclose(low, high, rtol=_SAME_POSITION, atol=0, equal_nan=True):
                error = MovingPositionsError(
                    f"The positions in {name!r} move along {dim!r}: select one step with "
                    f".isel({dim}=0), or stack the dimensions into one list of points."
                )
                error.dim = dim
                raise error
            values = low
            dims.remove(dim)
    # The bounds do not travel with it, so the attribute would dangle.
    attrs = {key: value for key, value in source.attrs.items() if key != "bounds"}
    return xr.Variable(dims, values, attrs)


def read_positions(
    pair: Pair,
    variables: dict[Hashable, xr.Variable],
    angular: bool,
    order: tuple[Hashable, ...],
    unit: float = 1.0,
) -> Positions:
    """Read a pair, in degrees if ``angular``. Dimensions that are not axes follow ``order``.

    An angle without units is in those of its CRS, which are ``unit`` degrees.
    """
    x, *other = (_numbers(name, variables[name], angular, unit) for name in pair.names)
    y = other[0] if other else xr.Variable((), 0.0)
    has_axes = x.ndim <= 1 and y.ndim <= 1 and (x.dims != y.dims)
    x = _possible(pair.x, x, _LIMITS_DEGREES["x"] if angular else _LIMITS_PLANE, has_axes)
    y = _possible(pair.y, y, _LIMITS_DEGREES["y"] if angular else _LIMITS_PLANE, has_axes)
    if angular:
        y = y.clip(-90, 90)
    if x.ndim == 2 and set(x.dims) == set(y.dims):
        x, y = _axes_of_outer_product(x, y)
    sizes = {**y.sizes, **x.sizes}
    if 0 in sizes.values():
        raise ValueError(
            f"The selection is empty along {cf.listed(d for d in sizes if not sizes[d])}. A slice "
            "must follow the coordinate's own order, as in slice(45, 30) where latitude descends, "
            "and its own range of longitudes."
        )
    if x.ndim == y.ndim == 1 and x.dims != y.dims:
        if x.size > 1 and y.size > 1:
            return Positions(tuple(sizes), (y.size, x.size), x.values, y.values, True)
    else:
        sizes = {dim: sizes[dim] for dim in sorted(sizes, key=order.index)}
    xs, ys = (np.array(v.set_dims(sizes).transpose(*sizes).values).ravel() for v in (x, y))
    unknown = np.isnan(xs) | np.isnan(ys)
    if unknown.all():
        raise ValueError(f"{cf.listed(pair.names)} hold no valid position: see coords=.")
    xs[unknown] = ys[unknown] = np.nan
    return Positions(tuple(sizes), tuple(sizes.values()), xs, ys, False)


def is_intact(pair: Pair, variables: dict[Hashable, xr.Variable]) -> bool:
    """Whether every longitude and latitude of a pair is known and possible."""
    return all(
        low <= variables[name].values.min() and variables[name].values.max() <= high
        for name, (low, high) in zip(pair.names, _LIMITS_DEGREES.values(), strict=True)
    )


def _numbers(name: Hashable, variable: xr.Variable, angular: bool, unit: float) -> xr.Variable:
    values = np.asarray(variable.values, dtype=float)
    by_custom = not cf.units(variable) and _RADIANS_BY_CUSTOM.fullmatch(str(name).lower())
    limit = np.pi / 2 if "lat" in str(name).lower() else 2 * np.pi
    if by_custom and not (abs(values) > limit).any():
        unit = 180 / np.pi
    return xr.Variable(
        variable.dims, values * (cf.degrees(variable) or unit) if angular else values
    )


def _possible(
    name: Hashable, variable: xr.Variable, limits: tuple[float, float], is_axis: bool
) -> xr.Variable:
    values = variable.values
    impossible = (values < limits[0]) | (values > limits[1])
    if is_axis and limits != _LIMITS_PLANE:
        impossible |= np.isnan(values)
    if not impossible.any():
        return variable
    examples = ", ".join(f"{value:g}" for value in np.unique(values[impossible])[:3])
    problem = f"{name!r} holds {impossible.sum()} impossible position(s), such as {examples}"
    if is_axis:
        raise ValueError(
            f"{problem}. Correct or drop them; if these are not degrees, give them their units, "
            "such as 'km', or name other coordinates with coords=."
        )
    warn(f"{problem}: the values there are left out.")
    return xr.Variable(variable.dims, np.where(impossible, np.nan, values))


def _axes_of_outer_product(x: xr.Variable, y: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    def is_constant(variable: xr.Variable, dim: Hashable) -> bool:
        spread = np.ptp(variable.values, axis=variable.get_axis_num(dim))
        return bool(np.all(spread <= _SAME_POSITION * np.abs(variable.values).max()))

    if x.size:
        for rows, columns in (x.dims, x.dims[::-1]):
            if is_constant(x, rows) and is_constant(y, columns):
                return x.isel({rows: 0}), y.isel({columns: 0})
    return x, y
