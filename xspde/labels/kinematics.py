"""A flow as one vector: pairing its components, and labels for what derives from it."""

import contextlib
import re
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.labels import conventions as cf
from xspde.labels.fit_format import read_recipe
from xspde.labels.matching import fitted_names
from xspde.labels.time import SECONDS
from xspde.labels.wind import find_wind, quantity_of

# Each has its long name, the power of length by which it differs from a speed, and the standard
# names for air and for sea water.
_DERIVED = {
    "vorticity": (
        "Relative vorticity",
        -1,
        ("atmosphere_upward_relative_vorticity", "ocean_relative_vorticity"),
    ),
    "divergence": ("Horizontal divergence", -1, ("divergence_of_wind", "")),
    "streamfunction": ("Stream function", 1, ("atmosphere_horizontal_streamfunction", "")),
    "velocity_potential": (
        "Velocity potential",
        1,
        ("atmosphere_horizontal_velocity_potential", ""),
    ),
}
_METRES_A_SECOND = {"": 1.0, "mph": 0.44704}
_METRES_A_SECOND |= dict.fromkeys(("knot", "knots", "kt", "kts"), 1852 / 3600)


def only_pair(ds: xr.Dataset, names: Sequence[Hashable]) -> list[Hashable]:
    """The u and v among ``names``."""
    try:
        wind = find_wind(ds[list(names)])
    except ValueError as error:
        cause = str(error).partition(". ")[0]
        raise ValueError(
            f"{cause}. This model takes two variables: name them, as in fit(['u10', 'v10'], ...). "
            "From a speed and a direction, first make them with .spde.assign_wind_components()."
        ) from None
    return [wind.u, wind.v]


def paired(ds: xr.Dataset, names: Sequence[Hashable]) -> list[Hashable]:
    """Each u that is known by its name with its v, and then any others in their order."""
    rest, pairs = list(names), []
    for name in names:
        with contextlib.suppress(ValueError):
            if name in rest:
                pairs += [name, find_wind(ds[rest], u=name).v]
                rest = [other for other in rest if other not in pairs]
    return pairs + rest


def fitted_together(
    ds: xr.Dataset, fit: xr.Dataset, names: Sequence[Hashable], count: int
) -> list[Hashable]:
    """All of each set of ``count`` that has one of ``names``, in the order of their fit."""
    fitted, wanted = list(read_recipe(fit).options["dims"]), set(map(str, names))
    present, found = {str(name): name for name in ds.data_vars}, []
    for start in range(0, len(fitted), count):
        own = fitted[start : start + count]
        if wanted & set(own) and not set(own) <= set(map(str, fitted_names(ds, fit))):
            raise ValueError(
                f"{cf.listed(own)} were fitted as one, so the data and the fit must both keep all "
                "of them. A variable that was not observed may be all NaN."
            )
        found += [present[name] for name in own if wanted & set(own)]
    return found


def speed_unit(u: xr.Variable) -> float | None:
    """In m/s, which is assumed if there are no units. None if they are not known."""
    units = cf.spelling(cf.units(u))
    parts = re.fullmatch("(.+?)(s|min|h|hr|hour|d|day)-1", units)
    if parts and (metres := _metres(parts[1])):
        return metres / SECONDS[parts[2]]
    return _METRES_A_SECOND.get(units)


def _metres(units: str) -> float | None:
    return cf.metres(xr.Variable((), 0, {"units": units}))


def factors(speed: float | None, length_units: str) -> Array:
    """From a speed over or times a length, in the data's units, to those of `templates`."""
    metres = _metres(length_units)
    powers = np.array([power for _, power, _ in _DERIVED.values()], dtype=float)
    return speed * metres**powers if speed and metres else np.ones(powers.size)


def templates(u: xr.DataArray, length_units: str, suffix: str) -> list[xr.DataArray]:
    """Arrays to label the vorticity, the divergence and the two potentials like."""
    is_si = speed_unit(u.variable) and _metres(length_units)
    speed_units, found = cf.text(u.variable, "units"), []
    noun = quantity_of(u.name, u.variable).noun
    for name, (long_name, power, standard_names) in _DERIVED.items():
        attrs = {"long_name": long_name}
        if is_si:
            attrs["units"] = "s-1" if power < 0 else "m2 s-1"
            by_noun = dict(zip(("wind", "current"), standard_names, strict=True))
            attrs["standard_name"] = by_noun.get(noun, "")
            attrs["comment"] = "" if speed_units else f"{u.name} is taken to be in m s-1"
        elif speed_units and length_units:
            attrs["units"] = f"({speed_units}) {'/ ' * (power < 0)}({length_units})"
        found.append(u.copy(deep=False).rename(name + suffix))
        found[-1].attrs = {key: text for key, text in attrs.items() if text}
    return found
