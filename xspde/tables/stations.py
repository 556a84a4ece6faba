"""Finding the columns that say which station a row is from, and where that is."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from xspde._types import Array
from xspde.labels import conventions as cf
from xspde.status import warn
from xspde.tables.columns import Column, column_named
from xspde.tables.headers import MISSING
from xspde.tables.numbers import read_degrees

_SITE = "(stations?|stn|sta|site|estacion|stazione|estacao|sensor|location|wmo|icao|buoy|gauge)"
# The first pattern that some column has wins: a code is a safer identity than a name.
_STATION_NAMES = (
    f"{_SITE}_?(id|code|no|nr|num|number)|(id|code|num|numer)_?{_SITE}",
    _SITE,
    f"{_SITE}_?name|name|naam|nom|nombre|id|code|city|place",
)
_GEOGRAPHIC = {
    "lon": "lange|laenge|geolaenge|langengrad|lengtegraad|longitud|longitudine",
    "lat": "breite|geobreite|breitengrad|breedtegraad|latitud|latitudine",
}
# The letters and words for the positive half of the Earth, and for the negative one.
_HEMISPHERES = {"lon": ("e|east", "w|west"), "lat": ("n|north", "s|south")}
HEIGHT_NAMES = "(station_?)?(elev(ation)?|alt(itude)?|height|z|hoogte|hohe|altitud)(_m)?"


def position_columns(
    columns: Sequence[Column], lon: str | None = None, lat: str | None = None
) -> dict[str, Column]:
    """Those of "lon" and "lat", or else of "x" and "y" on a plane, or none."""
    found: dict[str, list[Column]] = {}
    for column in columns:
        if name := position_name(column.key):
            found.setdefault(name, []).append(column)
    for name, stated in (("lon", lon), ("lat", lat)):
        if stated is not None:
            found[name] = [column_named(columns, stated, name)]
    for pair in (("lon", "lat"), ("x", "y")):
        if all(name in found for name in pair):
            if several := [name for name in pair if len(found[name]) > 1]:
                raise ValueError(
                    f"Any of {cf.listed(c.header for c in found[several[0]])} could be the "
                    "position. Choose with lon= and lat=."
                )
            return {name: found[name][0] for name in pair}
    if lone := {"lon": "lat", "lat": "lon"}.get("".join(found.keys() & {"lon", "lat"})):
        raise ValueError(
            f"Found only one of longitude and latitude among "
            f"{cf.listed(c.header for c in columns)}. Name the other with {lone}=."
        )
    return {}


def position_name(key: str) -> str | None:
    """Which of "lon", "lat", "x" and "y" a column's `Column.key` stands for."""
    key = re.sub(r"^(site|decimal)_?|_(dd|dec|decimal|degrees|wgs_?84|[nesw])$", "", key)
    for role in cf.ROLES:
        name = {"x": "lon", "y": "lat"}[role.axis] if role.kind == "geographic" else role.axis
        if role.kind != "rotated" and re.fullmatch(f"{role.names}|{_GEOGRAPHIC.get(name)}", key):
            return name
    return None


def rest_of_angle(columns: Sequence[Column], degrees: Column, name: str) -> dict[str, Column]:
    """The columns after that of a longitude or latitude that hold its "min", "sec" and "side"."""
    found: dict[str, Column] = {}
    sides = "|".join(_HEMISPHERES[name])
    for column in columns[columns.index(degrees) + 1 :]:
        if part := re.fullmatch(rf"{name}[a-z]*_?(min|sec)(utes?|onds?)?", column.key):
            found[part[1]] = column
        elif column.sample and all(re.fullmatch(sides, text.lower()) for text in column.sample):
            return found | {"side": column}
        else:
            break
    return found


def read_angle(degrees: Column, rest: dict[str, Column], name: str) -> Array:
    """Each row's degrees east or north. The header, or a column, may say that they are not."""
    values = read_degrees(degrees)
    for part, size in (("min", 60), ("sec", 3600)):
        if part in rest:
            values = values + np.copysign(read_degrees(rest[part]) / size, values)
    positive, negative = (re.compile(words) for words in _HEMISPHERES[name])
    if side := rest.get("side"):
        is_negative = np.array([bool(negative.fullmatch(text.lower())) for text in side.texts])
        return np.where(side.in_rows(is_negative, False), -abs(values), values)
    words = re.findall("[a-z]+", degrees.header.lower().replace("deg", " "))
    if not any(map(negative.fullmatch, words)) or any(map(positive.fullmatch, words)):
        return values
    if (values > 0).any() and (values < 0).any():
        raise ValueError(
            f"{degrees.header!r} has both signs, so it is not clear which way they count. Give "
            f"degrees east and north, and call the column {name!r}."
        )
    return -abs(values)


def named_station(columns: Sequence[Column]) -> Column | None:
    found = (c for names in _STATION_NAMES for c in columns if c.is_named(names) and c.cells.size)
    return next(found, None)


def station_key(text: str) -> str:
    """What the spellings of one station share: "Gent" and "GENT.", or "007" and "7.0"."""
    key = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
    return re.sub(r"^0*(\d+?)(\.0*)?$", r"\1", key)


def station_labels(column: Column) -> Column:
    """The column with one cell for each station, in its commonest spelling."""
    texts = np.array(column.texts, dtype=object)
    keys = [
        None if text.lower() in MISSING - {"na", "nan"} else station_key(text) for text in texts
    ]
    codes = pd.factorize(np.array(keys, dtype=object))[0]
    counts = np.bincount(column.codes + 1, minlength=texts.size + 1)[1:]
    labels = np.empty(codes.max(initial=-1) + 1, dtype=object)
    order = np.argsort(counts, kind="stable")
    order = order[codes[order] >= 0]
    labels[codes[order]] = texts[order]
    if respelt := [i for i in order if texts[i] != labels[codes[i]]]:
        warn(
            f"{column.describe(np.arange(texts.size) == respelt[0])} is taken to be the station "
            f"{labels[codes[respelt[0]]]!r}. If it is another, give it a name of its own."
        )
    return Column(column.header, column.name, "", labels, column.in_rows(codes, -1), column.lines)


def keys_of(texts: Sequence[str] | Array) -> pd.Index:
    return pd.Index([station_key(text) for text in texts], dtype=object)


def joining_columns(
    columns: Sequence[Column], sites: Sequence[Column]
) -> tuple[Column, Column] | None:
    """The column of a table and that of its positions which name the same stations."""
    best, most = None, (False, 0.5, 0)
    for theirs in sites:
        keys = keys_of(theirs.texts)
        if 2 * keys.nunique() <= theirs.codes.size:
            continue  # such as a province
        for ours in columns:
            is_named = ours.key == theirs.key != "" or named_station([ours]) is not None
            # A measured 12 is not station 12.
            if ours.sample and (is_named or any(re.search(r"[^\W\d]", t) for t in ours.sample)):
                found = keys_of(ours.sample).isin(keys)
                score = found.any(), found.mean() + is_named, keys.nunique()
                if found.any() and score > most:
                    best, most = (ours, theirs), score
    return best
