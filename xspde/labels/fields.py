"""Which variables of a Dataset are fields to be modelled."""

from collections.abc import Hashable, Iterable

import xarray as xr

from xspde.labels import conventions as cf
from xspde.labels.positions import NoPositionsError, find_pairs
from xspde.labels.time import NoTimeError, find_time


def field_names(
    ds: xr.Dataset,
    variables: Hashable | Iterable[Hashable] | None = None,
    coords: cf.Coords | None = None,
) -> list[Hashable]:
    """The names in ``variables``, verified; with None, those of every numeric field."""
    coords = cf.checked_coords(ds, coords)
    if variables is None:
        return _all_fields(ds, coords)
    is_one = isinstance(variables, str) or not isinstance(variables, Iterable)
    if isinstance(variables, xr.DataArray | xr.Dataset):
        raise TypeError("Give the names of variables, such as 'u10', and not the data themselves.")
    names: list[Hashable] = [variables] if is_one else list(variables)  # type: ignore
    if not names:
        raise ValueError(f"No variable was named. Choose from {cf.listed(ds.data_vars)}.")
    for name in names:
        variable = cf.require_variable(ds, name)
        if reason := _why_not_a_field(ds, name, variable, cf.bounds_names(ds)):
            raise ValueError(f"{name!r} is {reason}, not a field that can be modelled.")
    return list(dict.fromkeys(names))


def _why_not_a_field(
    ds: xr.Dataset, name: Hashable, variable: xr.Variable, bounds: set[Hashable]
) -> str | None:
    if name in ds.dims:
        return "a coordinate"
    if name in bounds:
        return "the bounds of a coordinate"
    if cf.is_grid_mapping(variable):
        return "a grid mapping"
    if cf.text(variable, "cf_role"):
        return "an identifier or a part of a mesh's topology"
    if variable.dtype.kind not in "iufb":
        return f"of type {variable.dtype}"
    return None


def _all_fields(ds: xr.Dataset, coords: cf.Coords) -> list[Hashable]:
    bounds, measures = cf.bounds_names(ds), cf.measure_names(ds)
    names = [
        name
        for name in ds.data_vars
        if ds.variables[name].ndim
        and name not in measures
        and name not in coords.values()
        and not _why_not_a_field(ds, name, ds.variables[name], bounds)
        and " since " not in cf.units(ds.variables[name])
    ]
    # Beside maps, a profile or a series is an ancillary: Gaussian weights, hybrid coefficients.
    maps: list[Hashable] = []
    lines: list[Hashable] = []
    positions: set[Hashable] = set()
    failure = None
    for name in names:
        try:
            pairs = find_pairs(ds, name, coords).values()
        except NoPositionsError as error:
            failure = failure or error
            continue
        except ValueError:
            if not cf.role_of(name, ds.variables[name]):
                raise
            continue
        is_map = any(pair.y is not None for pair in pairs)
        (maps if is_map else lines).append(name)
        if is_map or not cf.role_of(name, ds.variables[name]):
            positions.update(other for pair in pairs for other in pair.names)

    def is_position(name: Hashable) -> bool:
        role = cf.role_of(name, ds.variables[name])
        return name in positions or (role is not None and role.kind != "cartesian")

    for group in (maps, lines, [name for name in names if has_time(ds, name, coords)]):
        if fields := [name for name in group if not is_position(name)]:
            return fields
    raise failure or ValueError(f"There is no numeric field among {cf.listed(ds.data_vars)}.")


def has_time(ds: xr.Dataset, name: Hashable, coords: cf.Coords) -> bool:
    try:
        find_time(ds, name, coords)
    except NoTimeError:
        return False
    except ValueError:
        pass  # It has a time, and the verb that needs it will say what is wrong.
    return True
