"""Moving the components of an Arakawa C grid from the faces of its cells to their centres."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.sites import embed, lon_lat
from xspde.labels import conventions as cf
from xspde.labels.grid_angle import y_and_x
from xspde.labels.positions import NoPositionsError, find_pairs

Dims = tuple[Hashable, Hashable]


def centred(
    ds: xr.Dataset, names: Dims, u: xr.Variable, v: xr.Variable
) -> tuple[xr.Dataset, xr.Variable, xr.Variable, str]:
    """The components ``names``, whose values are ``u`` and ``v``, as means of two faces.

    The Dataset comes back with the centres' positions if it had none, and then so do their names.
    """
    for ours, theirs in zip(u.dims, v.dims, strict=False):  # NEMO's depthu and depthv
        if ours != theirs and _are_same_levels(ds, ours, theirs):
            v = xr.Variable([ours if dim == theirs else dim for dim in v.dims], v.data)
    own = [[dim for dim in a.dims if dim not in b.dims] for a, b in ((u, v), (v, u))]
    shares_dims = not any(own)
    if shares_dims and (pair := find_pairs(ds, names[0], {}).get("geographic")):
        own = [[dim for dim in u.dims if dim in pair.dims(ds)]] * 2
    if any(len(dims) != 2 for dims in own):
        raise _not_staggered(ds, names)
    of_u, of_v = y_and_x(own[0]), y_and_x(own[1])
    # The centres lie on u's rows and on v's columns.
    shape = u.sizes[of_u[0]], v.sizes[of_v[1]]
    dims: Dims = of_u[0], of_v[1]
    is_roms = str(of_u[1]).startswith("xi_")
    rho = {"eta_rho": shape[0], "xi_rho": shape[1]}
    if is_roms and all(ds.sizes.get(dim, size) == size for dim, size in rho.items()):
        dims = "eta_rho", "xi_rho"
    places = _places(ds, names[0], of_u), _places(ds, names[1], of_v)

    parts, firsts = [], []
    for axis, values, faces, mask in ((1, u, of_u, "mask_u"), (0, v, of_v, "mask_v")):
        extra = values.sizes[faces[axis]] - shape[axis]
        # The face before the first centre is number 0, or is missing and so number -1.
        first = _first_face(places[1 - axis], places[axis], axis)
        if first is None and (extra or is_roms):
            first = 0 if extra > 0 else -1
        if abs(extra) > 1 or first not in (0, -1):
            raise _not_staggered(ds, names)
        if mask in ds.variables and set(ds.variables[mask].dims) == set(faces):
            values = values.where(ds.variables[mask] > 0.5, 0)  # Nothing flows through a coast.
        mean = _between(values, faces[axis], first, shape[axis])
        renamed = dict(zip(faces, dims, strict=True))
        parts.append(xr.Variable([renamed.get(dim, dim) for dim in mean.dims], mean.data))
        firsts.append(first)
    if "mask_rho" in ds.variables and set(ds.variables["mask_rho"].dims) == set(dims):
        parts = [part.where(ds.variables["mask_rho"] > 0.5) for part in parts]
    made = {}
    is_placed = not shares_dims and _has_positions(ds.assign({names[0]: parts[0]}), names[0])
    if not is_placed and places[0] is not None and places[0].shape[-1] == 3:
        made = _centres(places[0], firsts[0], dims, shape)
    return ds.assign_coords(made), parts[0], parts[1], " ".join(made)


def _are_same_levels(ds: xr.Dataset, first: Hashable, second: Hashable) -> bool:
    if first not in ds.indexes or second not in ds.indexes:
        return False
    is_level = str(first).startswith("depth") or cf.is_layer_dim(ds, first)
    return is_level and ds.indexes[first].equals(ds.indexes[second])


def _has_positions(ds: xr.Dataset, name: Hashable) -> bool:
    try:
        return bool(find_pairs(ds, name, {}))
    except NoPositionsError:
        return False


def _not_staggered(ds: xr.Dataset, names: Dims) -> ValueError:
    u, v = (f"{name!r} {dict(ds.variables[name].sizes)}" for name in names)
    return ValueError(
        f"{u} and {v} are neither on one grid nor on the faces of the same cells. If they are "
        "staggered, select a region after assign_wind_components() and not before. Otherwise put "
        "them on one grid, for instance with predict(fit, at=...)."
    )


def _places(ds: xr.Dataset, name: Hashable, dims: Dims) -> Array | None:
    """Cartesian positions, ``(rows, columns, 2 or 3)``, at the first step."""
    try:
        pairs = find_pairs(ds, name, {})
    except ValueError:
        return None
    pair = pairs.get("geographic") or next(iter(pairs.values()))
    sizes = {dim: ds.sizes[dim] for dim in dims}
    parts = [ds.variables[key].to_base_variable() for key in pair.names]
    parts = [part.isel({dim: 0 for dim in part.dims if dim not in dims}) for part in parts]
    points = np.stack([cf.loaded(part.set_dims(sizes)) for part in parts], axis=-1).astype(float)
    if pair.y is None or not np.ptp(points, axis=(0, 1)).all():  # Some files hold only zeros.
        return None
    if pair.kind != "geographic":
        return points
    return embed(points.reshape(-1, 2), "sphere").reshape(*sizes.values(), 3)


def _first_face(faces: Array | None, others: Array | None, axis: int) -> int | None:
    """The index along ``axis`` of the face before the first centre, if the positions show it."""
    if faces is None or others is None:
        return None
    rows, columns = np.minimum(faces.shape[:2], others.shape[:2])
    faces, others = faces[:rows, :columns], others[:rows, :columns]
    if faces.shape[axis] < 2:
        return None
    step = np.asarray(np.gradient(faces, axis=axis))
    with np.errstate(invalid="ignore"):
        offset = np.nanmedian(((others - faces) * step).sum(axis=-1) / (step**2).sum(axis=-1))
    return int(np.floor(offset)) if abs(offset % 1 - 0.5) < 0.3 else None


def _between(values: xr.Variable, dim: Hashable, first: int, size: int) -> xr.Variable:
    """The mean of the faces to either side of each centre, or the one face that is known."""
    padded = values.pad({dim: (-first, max(first + size + 1 - values.sizes[dim], 0))})
    if padded.chunks is not None:  # Padding leaves chunks of one cell.
        padded = padded.chunk({dim: -1})
    before, after = (padded.isel({dim: slice(start, start + size)}) for start in (0, 1))
    return (before.fillna(after) + after.fillna(before)) / 2


def _centres(faces: Array, first: int, dims: Dims, shape: tuple[int, int]) -> dict[str, tuple]:
    padded = np.pad(faces, [(0, 0), (1, 1), (0, 0)], "reflect", reflect_type="odd")
    middle = (padded[:, :-1] + padded[:, 1:])[:, first + 1 : first + 1 + shape[1]]
    lon, lat = lon_lat(middle.reshape(-1, 3)).T.reshape(2, *shape)
    suffix = "rho" if dims[0] == "eta_rho" else "centre"
    east, north = cf.GEOGRAPHIC_ATTRS
    return {f"lon_{suffix}": (dims, lon, east), f"lat_{suffix}": (dims, lat, north)}
