"""Where a field's values lie, and the variables that accompany them there."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.labels import conventions as cf
from xspde.labels.space import Space

Sizes = dict[Hashable, int]

# The dimension along which covariates are stacked.
COVARIATE = "__covariate__"


@dataclass(frozen=True, eq=False)
class Places:
    """Values transposed to ``sizes`` and flattened lie at the sites of ``space`` and at ``times``.

    Either may be None, for a model that does not span it. The values are *scattered* if
    ``time_dim`` is one of the space's own, so that each has its own time.
    """

    space: Space | None
    time_dim: Hashable = None
    times: Array | None = None

    @property
    def site_sizes(self) -> Sizes:
        return dict(zip(self.space.dims, self.space.shape, strict=True)) if self.space else {}

    @property
    def is_scattered(self) -> bool:
        return self.time_dim in self.site_sizes

    @property
    def sizes(self) -> Sizes:
        if self.times is None or self.is_scattered:
            return self.site_sizes
        return {self.time_dim: self.times.size} | self.site_sizes

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    def loop(self, variable: xr.Variable) -> Sizes:
        """The other dimensions of ``variable``, along which its slices lie."""
        loop = {dim: size for dim, size in variable.sizes.items() if dim not in self.sizes}
        if empty := [dim for dim, size in loop.items() if size == 0]:
            raise ValueError(
                f"The data are empty along {empty}. Check the selection that made them."
            )
        return loop


def stack_variables(parts: Sequence[xr.Variable], dim: Hashable) -> xr.Variable:
    sizes = {name: size for part in parts for name, size in part.sizes.items()}
    bare = [xr.Variable(part.dims, part.data).set_dims({dim: 1} | sizes) for part in parts]
    return bare[0] if len(bare) == 1 else xr.Variable.concat(bare, dim)


def companion(
    ds: xr.Dataset, given: Any, role: str, allowed: Mapping[Hashable, int], where: str = "the data"
) -> xr.Variable:
    """A number, or the name of a variable in some ``role`` that lies along ``allowed`` only."""
    if isinstance(given, int | float):
        return xr.Variable((), float(given))
    variable = cf.require_variable(ds, given, role, where).to_base_variable()
    if variable.dtype.kind not in "iufb":
        raise TypeError(f"The {role} {given!r} is of type {variable.dtype}. Make it numeric.")
    if stray := [dim for dim, size in variable.sizes.items() if allowed.get(dim) != size]:
        raise ValueError(
            f"The {role} {given!r} in {where} has the dimension {stray[0]!r}, but may only lie "
            f"along {dict(allowed)}. Select along it with .isel()."
        )
    return variable


def covariates_of(
    ds: xr.Dataset,
    names: Sequence[Hashable],
    allowed: Mapping[Hashable, int],
    where: str = "the data",
    role: str = "covariate",
) -> xr.Variable:
    """The variables as floats along `COVARIATE`."""
    if not names:
        return xr.Variable([COVARIATE], np.empty(0))
    parts = [companion(ds, name, role, allowed, where).astype(float) for name in names]
    return stack_variables(parts, COVARIATE)
