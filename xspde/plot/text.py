"""Labels made of a user's text, which Matplotlib must not read as mathematics."""

import re
import textwrap
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_TITLE_ITEMS = 3
# Scalar coordinates that ERA5, GRIB and the Unified Model attach to every field.
_BOOKKEEPING = {"number", "expver", "surface", "forecast_reference_time", "forecast_period"}
_HEMISPHERES = {
    f"{degrees}{joint}{side}": letters
    for letters, word in (("NS", "north"), ("EW", "east"))
    for degrees in ("degree", "degrees")
    for joint, side in (("_", word), ("_", letters[0]), ("", letters[0]))
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SYMBOLS = {
    r"met(er|re)s?": "m",
    r"sec(ond)?s?": "s",
    r"kelvin": "K",
    r"deg(rees?)?_?c(elsius)?|celsius": "°C",
}
_FACTOR = r"([A-Za-zµμ°_]+)(?:\*\*|\^)?(-?\d)?"
# The units within a long name that `exceedance` wrote.
_THRESHOLD = r"( is (?:above|below) \S*\d )([^,]+)"


def typeset(units: Any, power: int = 1) -> str:
    """Units to a power as a journal prints them, such as m s⁻¹ for m/s. Other text is kept."""
    text = str(units).replace(" per ", "/")
    unchanged = str(units) if power == 1 else f"({units}){_raised(power)}"
    if not re.fullmatch(rf"{_FACTOR}(( ?/ ?|[ .*]){_FACTOR})*", text) or re.search(r"/.*\w ", text):
        return unchanged  # In "kg/m2 s" it is not clear what the stroke divides by.
    factors = []
    for stroke, name, written in re.findall(rf"(/?) ?{_FACTOR}", text):
        if name.isupper() and len(name) > 1 and written.isdigit():  # CO2 is no square.
            return unchanged
        name = next((s for word, s in _SYMBOLS.items() if re.fullmatch(word, name.lower())), name)
        factors.append(name + _raised(power * int(written or 1) * (-1 if stroke else 1)))
    return " ".join(factors)


def _raised(power: int) -> str:
    return "" if power == 1 else str(power).translate(_SUPERSCRIPTS)


def require_same_units(data: xr.DataArray, estimate: xr.DataArray) -> None:
    """Two arrays may share a scale only if the units that they state are the same."""
    stated = [array.attrs["units"] for array in (data, estimate) if array.attrs.get("units")]
    if len({typeset(units) for units in stated}) > 1:
        raise ValueError(
            f"The data are in {stated[0]}, but the prediction is in {stated[1]}: convert one."
        )


def plain(text: Any) -> str:
    """``text`` as Matplotlib will draw it letter for letter."""
    return str(text).replace("$", r"\$")


def with_units(name: Any, units: Any, width: int = 48, power: int = 1) -> str:
    """An axis label, "name [units]", wrapped to ``width`` letters."""
    lines = textwrap.wrap(str(name), width) or [""]
    units = typeset(units, power) if units and str(units) != "1" else None  # "1" is CF's for none.
    if units and len(lines[-1]) + len(str(units)) + 3 > width:
        lines.append(f"[{units}]")
    elif units:
        lines[-1] += f" [{units}]"
    return plain("\n".join(lines))


def _long_name(array: xr.DataArray) -> str:
    standard = str(array.attrs.get("standard_name", ""))
    name = array.attrs.get("long_name") or standard or ("" if array.name is None else array.name)
    text = standard.replace("_", " ") if name == standard else str(name)
    return re.sub(_THRESHOLD, lambda found: found[1] + typeset(found[2]), text)


def label(array: xr.DataArray, width: int = 48) -> str:
    """The long name of an array, or else its standard name or its name, with its units."""
    return with_units(_long_name(array), array.attrs.get("units"), width)


def title_of(array: xr.DataArray) -> str:
    """What an array is, and which slice of it."""
    return ", ".join(filter(None, [plain(_long_name(array)), selection_title(array)]))


def value_text(coordinate: xr.DataArray) -> str:
    """One value of a coordinate: a date or a position as itself, or else "name = value units"."""
    value = coordinate.values.ravel()[0]
    if isinstance(value, np.datetime64) or hasattr(value, "calendar"):
        return str(value).replace("T", " ")[:16]
    if isinstance(value, np.timedelta64):
        return plain(f"{coordinate.name} = {value / pd.Timedelta(hours=1):g} h")
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    units = str(coordinate.attrs.get("units", ""))
    if units in _HEMISPHERES and coordinate.dtype.kind in "iuf":
        angle = 180 - (180 - float(value)) % 360
        return f"{round(abs(angle), 4):g}°{_HEMISPHERES[units][angle < 0]}"
    # A float32 such as 0.1 has no eighth digit to show.
    shown = f"{float(str(value)):.8g}" if isinstance(value, np.floating) else value
    return plain(f"{coordinate.name} = {shown} {'' if units == '1' else typeset(units)}".strip())


def selection_title(array: xr.DataArray, skip: Collection[Hashable] = ()) -> str:
    """Which slice this is, from the scalar coordinates of ``array``, dates first."""
    scalars = [
        coordinate
        for name, coordinate in array.coords.items()
        if coordinate.ndim == 0
        and name not in skip
        and not (name in _BOOKKEEPING and (name != "number" or coordinate.values == 0))
        and not (coordinate.dtype.kind == "m" and coordinate.values == np.timedelta64(0, "s"))
        and not {"grid_mapping_name", "crs_wkt"} & set(coordinate.attrs)
    ]
    texts = dict.fromkeys(value_text(coordinate) for coordinate in scalars)
    return ", ".join(sorted(texts, key=lambda text: " = " in text)[:_TITLE_ITEMS])


def plain_log_ticks(axis: Any) -> None:
    """Label a log axis with ordinary numbers, enough of them for its span."""
    from matplotlib.ticker import LogLocator  # here, as the command line imports this module

    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = (1,) if decades > 3.5 else (1, 2, 5) if decades > 0.9 else (1, 1.5, 2, 3, 4, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps, numticks=12))
    axis.set_major_formatter("{x:.8g}")
    axis.set_minor_formatter("")
