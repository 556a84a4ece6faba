"""What the spatial verbs take from a Dataset: fields that share a space, covariates and a mesh."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.geometry.elements import Elements
from xspde.geometry.mesh import Mesh
from xspde.geometry.meshing import user_elements
from xspde.inference.general import terms
from xspde.inference.spatial_problem import SpatialProblem, Spec
from xspde.labels.checks import numeric_variable
from xspde.labels.space import Space, find_space
from xspde.limits import MAX_MESH_NODES, require_count, require_memory
from xspde.models.base import Likelihood
from xspde.models.likelihoods import Gaussian
from xspde.models.matern import Matern

# Private names for the dimensions along which variables and covariates are stacked.
FIELD, COVARIATE = "__field__", "__covariate__"


@dataclass(frozen=True)
class FieldGroup:
    """Variables with the same dimensions and positions, which can share factors."""

    names: list[Hashable]
    space: Space
    other_dims: dict[Hashable, int]

    def stacked(self, ds: xr.Dataset) -> xr.Variable:
        parts = [ds.variables[name] for name in self.names]
        if any(part.chunks is None for part in parts):
            needed = 2 * sum(part.nbytes for part in parts)
            require_memory(needed, "Loading the data", "Open the file lazily, with chunks={}.")
        return stack_variables(parts, FIELD)


def stack_variables(parts: Sequence[xr.Variable], dim: Hashable) -> xr.Variable:
    sizes = {name: size for part in parts for name, size in part.sizes.items()}
    bare = [xr.Variable(part.dims, part.data).set_dims(sizes) for part in parts]
    return xr.Variable.concat(bare, dim)


def group_fields(
    ds: xr.Dataset, names: Sequence[Hashable], coords: Any, geometry: str | None
) -> list[FieldGroup]:
    groups: dict[Any, FieldGroup] = {}
    for name in names:
        variable = ds.variables[name]
        pointers = [
            str(source.get(key))
            for key in ("grid_mapping", "coordinates")
            for source in (variable.attrs, variable.encoding)
        ]
        key = (frozenset(variable.dims), *pointers)
        if key not in groups:
            space = find_space(ds, name, coords, geometry)
            require_count(space.sites.size, MAX_MESH_NODES, "mesh nodes")
            others = {dim: n for dim, n in variable.sizes.items() if dim not in space.dims}
            groups[key] = FieldGroup([], space, others)
        groups[key].names.append(name)
    return list(groups.values())


def covariates_of(
    ds: xr.Dataset,
    names: Sequence[Hashable],
    space: Space,
    allowed: Mapping[Hashable, int],
    where: str = "the data",
    role: str = "covariate",
) -> xr.Variable:
    """The variables along `COVARIATE` and the space, and along those ``allowed`` that they have."""
    sizes = dict(zip(space.dims, space.shape, strict=True))
    if not names:
        return xr.Variable((COVARIATE, *sizes), np.empty((0, *space.shape)))
    parts = []
    for name in names:
        variable = numeric_variable(ds, name, role, where)
        stray = [d for d, n in variable.sizes.items() if d not in sizes and allowed.get(d) != n]
        if stray:
            raise ValueError(
                f"The {role} {name!r} in {where} has the dimension {stray[0]!r}, which does not "
                "match the field's. Select along it with .isel()."
            )
        parts.append(variable.astype(float).set_dims({**variable.sizes, **sizes}))
    return stack_variables(parts, COVARIATE)


def terrain_of(
    ds: xr.Dataset, names: Sequence[str], space: Space, where: str = "the data"
) -> xr.Variable:
    """The variables that shape the covariance, which all slices share."""
    for name in names:
        sizes = ds.variables[name].sizes if name in ds.variables else {}
        others = [dim for dim in sizes if dim not in space.dims]
        if stray := [dim for dim in others if sizes[dim] > 1]:
            raise ValueError(
                f"{name!r} shapes the covariance, so it cannot vary along {stray[0]!r}. Take one "
                f"slice of it, as in ds.assign({name}=ds[{name!r}].isel({stray[0]}=0, drop=True))."
            )
        if others:
            ds = xr.Dataset({**ds.variables, name: ds.variables[name].squeeze(others)})
    return covariates_of(ds, names, space, {}, where, "variable")


def known_of(
    ds: xr.Dataset, likelihood: Likelihood, space: Space, allowed: Mapping[Hashable, int]
) -> xr.Variable:
    """Each observation's noise sd, exposure or trials, laid out as one covariate."""
    known = terms.known_of(likelihood)
    if isinstance(known, str):
        return covariates_of(ds, [known], space, allowed, role="variable")
    return xr.Variable((COVARIATE, *space.dims), np.full((1, *space.shape), float(known)))


def flat(block: Array) -> Array:
    """``(slices, covariates, ...)`` with the rest as one axis of sites."""
    return block.reshape(*block.shape[:2], math.prod(block.shape[2:]))


def elements_of(mesh: Mesh | None, space: Space) -> Elements | None:
    if mesh is None:
        return None
    return user_elements(mesh, space.sites.manifold, space.scale or (1.0, 1.0))


def mesh_coords(mesh: Mesh | None) -> dict[str, Any]:
    """A user's mesh as coordinates, which survive selection and concatenation unchanged."""
    if mesh is None:
        return {}
    if mesh.triangles is None:
        return {"mesh_vertices": ("mesh_vertex", mesh.vertices.copy())}
    return {
        "mesh_vertices": (("mesh_vertex", "mesh_axis"), mesh.vertices.copy()),
        "mesh_triangles": (("mesh_triangle", "mesh_corner"), mesh.triangles.copy()),
    }


def stored_mesh(fit: xr.Dataset, is_expected: bool) -> Mesh | None:
    if not is_expected:
        return None
    if "mesh_vertices" not in fit.variables:
        raise ValueError("This fit has lost its mesh. Keep all its variables and coordinates.")
    parts = [fit[name] for name in ("mesh_vertices", "mesh_triangles") if name in fit.variables]
    return Mesh(
        *(part.transpose(*sorted(part.dims, key=str, reverse=True)).values for part in parts)
    )


def mesh_of(
    ds: xr.Dataset,
    name: Hashable,
    *,
    model: Matern | None = None,
    mesh: Mesh | None = None,
    coords: Any = None,
    geometry: str | None = None,
) -> Mesh:
    """The mesh that a fit of ``name`` would use, in the frame of its sites."""
    space = find_space(ds, name, coords, geometry)
    spec = Spec(model or Matern(), Gaussian())
    elements = SpatialProblem(spec, space.sites, elements_of(mesh, space)).elements
    triangles = elements.triangles
    return Mesh(elements.vertices[:, 0] if triangles is None else elements.vertices, triangles)
