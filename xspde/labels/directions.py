"""Finding a compass direction, the speed that goes with it, and which way it points."""

import math
import re
import unicodedata
from collections.abc import Callable, Hashable

import xarray as xr

from xspde.labels import conventions as cf
from xspde.labels.wind import WIND, NoWindError, quantity_of

_ANGLE_UNITS = (
    r"((angular_|arc_?)?deg(rees?)?|°)([ _]?\(?(true|t|north|clockwise.*|from.*)\)?)?|rad(ians?)?"
)
_DIRECTION_NAMES = r"(.*_|w|wind|\d+w)?(dir|direction)(_.*|\d+m?)?|(wd|dd)(_?\d+m?)?|drct|mwd"
# These need no units to be directions.
_WIND_DIRECTION_NAMES = (
    r"w(ind_?)?(dir(ection)?|richt[iu]ng)(_.*|\d+m?)?|drct|dire(ction|ccion|zione|cao)_.*vi?ento?"
)
_SPEED_NAMES = (
    r"(.*_|w|wind)?(spd|speed)(_.*|\d+m?)?|(ws|ff|si)(_?\d+m?)?|sknt|sfcwind"
    r"|wind_?(snelheid|geschwindigkeit)|(vitesse|veloci[dt]a[a-z]*)_.*vi?ento?"
)
_EITHER_WORD = r"(from_|to_)?(direction|dir)|speed|spd|^(wd|ws|dd|ff)"
_CONVENTIONS = {
    "from": r"from[_ ]direction|direction from which|(blow\w*|com\w+) from|meteorological conv",
    "to": r"to[_ ]direction|direction to\w* which|(blow|go)\w* to|oceanographic conv",
}


def _description(variable: xr.Variable) -> str:
    keys = ("standard_name", "long_name", "description")
    return " ".join(cf.text(variable, key) for key in keys).lower()


def _key(name: Hashable) -> str:
    """Such as "wind_direction" for a table's "Wind Direction"."""
    bare = unicodedata.normalize("NFKD", str(name)).encode("ascii", "ignore").decode()
    return re.sub(r"\W+", "_", bare.lower()).strip("_")


def is_direction(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable is a compass direction, in which 359 degrees lie next to 0."""
    description, units, key = _description(variable), cf.units(variable), _key(name)
    if not cf.is_numeric(variable) or (units and not re.fullmatch(_ANGLE_UNITS, units)):
        return False
    if re.search(r"spread|deviation|error|difference|shear|bias", f"{description} {key}"):
        return False
    if re.search(r"_(from|to)_direction|^direction_of|wind direction", description):
        return True
    if units and re.search(r"\bdirection\b", description):
        return True
    # Without units, "dir" and "dd" are as likely to be direct radiation and degree days.
    is_named = units and re.fullmatch(_DIRECTION_NAMES, key)
    return bool(is_named or re.fullmatch(_WIND_DIRECTION_NAMES, key))


def _is_speed(name: Hashable, variable: xr.Variable) -> bool:
    description, key = _description(variable), _key(name)
    if not cf.is_numeric(variable) or re.search(r"gust|deviation|error", f"{description} {key}"):
        return False
    return "speed" in description or bool(re.fullmatch(_SPEED_NAMES, key))


def find_speed_and_direction(
    ds: xr.Dataset, speed: Hashable | None, direction: Hashable | None
) -> tuple[Hashable, Hashable]:
    """Those that are named, or the one pair with standard or usual names."""
    for name in (speed, direction):
        if name is not None and not cf.is_numeric(cf.require_variable(ds, name)):
            raise ValueError(f"{name!r} is not numeric, so it cannot be a speed or a direction.")
    own = {name: ds.variables[name] for name in ds.data_vars}
    speeds = [speed] if speed is not None else [n for n, v in own.items() if _is_speed(n, v)]
    directions = [direction]
    if direction is None:
        directions = [n for n, v in own.items() if is_direction(n, v)]
        directions = [n for n in directions if not re.search("wave|swell", _description(own[n]))]
    pairs = [(s, d) for s in speeds for d in directions if s != d]
    pairs = [(s, d) for s, d in pairs if set(ds[s].dims) == set(ds[d].dims)]
    preferences: tuple[Callable[[Hashable, Hashable], bool], ...] = (
        lambda s, d: len({re.sub(_EITHER_WORD, "", _key(n)) for n in (s, d)}) == 1,
        lambda s, d: all(quantity_of(n, ds.variables[n]) is WIND for n in (s, d)),
        lambda s, d: _key(s) == "wind_speed",  # and not a product's model_speed
    )
    for preference in preferences:
        pairs = [pair for pair in pairs if preference(*pair)] or pairs
    if not pairs:
        raise NoWindError(
            f"Found no speed and direction with the same dimensions among {cf.listed(own)}. "
            "Name them with speed= and direction=."
        )
    if len(pairs) > 1:
        raise ValueError(
            f"There are several pairs of a speed and a direction: {cf.listed(pairs)}. "
            f"Choose with speed={pairs[0][0]!r}, direction={pairs[0][1]!r}."
        )
    return pairs[0]


def without_calms(ds: xr.Dataset, name: Hashable, values: xr.Variable) -> xr.Variable:
    """Stations report a calm as 0 degrees, which is no northerly. The speed shows where."""
    try:
        speed = ds.variables[find_speed_and_direction(ds, None, name)[0]]
    except ValueError:
        return values
    return values.where((speed != 0) | (values != 0))


def checked_convention(convention: str) -> str:
    if convention not in _CONVENTIONS:
        raise ValueError(f"convention= is 'from' or 'to', not {convention!r}.")
    return convention


def convention_of(ds: xr.Dataset, name: Hashable) -> str:
    """Either "from" or "to", by the variable's attributes, else the file's, else the custom."""
    variable = ds.variables[name]
    of_file = re.findall(r"\w+ convention", " ".join(map(str, ds.attrs.values())).lower())
    for text in (
        cf.text(variable, "standard_name"),
        f"{name} {_description(variable)} {cf.text(variable, 'comment')}".lower(),
        " ".join(of_file),
    ):
        said = [key for key, words in _CONVENTIONS.items() if re.search(words, text)]
        if len(said) > 1:
            raise ValueError(
                f"The attributes do not settle whether {name!r} is where the flow comes from or "
                "where it goes to. Say which, with convention='from' or 'to'."
            )
        if said:
            return said[0]
    return "from" if quantity_of(name, variable) is WIND else "to"


def full_turn(variable: xr.Variable) -> float:
    """In the units of an angle."""
    return math.tau if cf.units(variable).startswith("rad") else 360.0
