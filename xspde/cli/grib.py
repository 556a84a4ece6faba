"""GRIB as one Dataset, whatever kinds of level, step and grid its variables have."""

import collections
from collections.abc import Collection, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr
from cfgrib.messages import FileStream

# Messages that differ in one of these cannot be slices of one variable.
_KEYS = ("typeOfLevel", "stepType", "dataType", "gridType", "numberOfPoints", "paramId")
_UNKNOWN_KEYS = ("parameterCategory", "parameterNumber")
# Where a name is used on several kinds of level, the first of these keeps it.
_MAIN_LEVELS = ("isobaricInhPa", "hybrid", "surface", "heightAboveGround")


class _Messages(Mapping):
    """Some of a file's messages, which cfgrib reads when it needs them."""

    def __init__(self, stream: FileStream, ids: list[Any]) -> None:
        self._stream, self._ids = stream, ids

    def __getitem__(self, key: Any) -> Any:
        return self._stream[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._ids)

    def __len__(self) -> int:
        return len(self._ids)


def open_grib(path: Path, wanted: Collection[str] = ()) -> xr.Dataset:
    """If the file has all the ``wanted`` variables, only those are opened."""
    stream = FileStream(str(path.resolve()), errors="raise")
    groups = collections.defaultdict(list)
    for key, message in stream.items():
        keys = _KEYS + _UNKNOWN_KEYS * (message.get("paramId") == 0)
        name = message.get("cfVarName", "unknown")
        name = message.get("shortName", "unknown") if name == "unknown" else name
        groups[name, *(str(message.get(own, "")) for own in keys)].append(key)
    named = _named(list(groups))
    if wanted and set(wanted) <= set(named):
        named = {name: named[name] for name in wanted}
    options = {"engine": "cfgrib", "errors": "raise", "decode_timedelta": True}
    parts = []
    # The winds come first, and so keep the plain names of their coordinates.
    for name in sorted(
        named, key=lambda name: (name not in ("u10", "v10"), name not in ("u", "v"))
    ):
        part = xr.open_dataset(_Messages(stream, groups[named[name]]), **options)  # type: ignore[arg-type]
        parts.append(part.rename({next(iter(part.data_vars)): name}))
    return _merged(parts)


def _named(groups: list[tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    """Such as "t" on pressure levels, and "t_tropopause"."""
    named: dict[str, tuple[str, ...]] = {}
    rank = {level: index for index, level in enumerate(_MAIN_LEVELS)}
    for group in sorted(groups, key=lambda group: rank.get(group[1], len(rank))):
        name = group[0]
        if name in named:
            differing = [
                own for own, first in zip(group, named[name], strict=False) if own != first
            ]
            name = "_".join([name, *differing[:1]])
            name = "_".join([group[0], *differing]) if name in named else name
        named[name] = group
    return named


def _merged(parts: list[xr.Dataset]) -> xr.Dataset:
    """A coordinate that differs between variables is numbered, as in "isobaricInhPa_2"."""
    levels = [_level(part) for part in parts]
    seen: dict[Hashable, xr.Variable] = {}
    for index, (part, (level, value)) in enumerate(zip(parts, levels, strict=True)):
        if value is not None and len(set(levels)) > 1:  # As a coordinate it would label them all.
            part = part.drop_vars(level)
            next(iter(part.data_vars.values())).attrs["GRIB_level"] = value
        for name in dict.fromkeys([*part.dims, *part.coords]):
            own = part[name].variable
            for free in (name, *(f"{name}_{n}" for n in range(2, len(parts) + 1))):
                labelled = xr.Variable([free if d == name else d for d in own.dims], own.values)
                if seen.setdefault(free, labelled).equals(labelled):
                    break
            part = part if free == name else part.rename({name: free})
        parts[index] = part
    return xr.merge(parts, compat="override", join="exact", combine_attrs="override")


def _level(part: xr.Dataset) -> tuple[str, float | None]:
    """The kind of level, and its value if there is only one."""
    kind = next(iter(part.data_vars.values())).attrs.get("GRIB_typeOfLevel", "")
    return kind, float(part[kind]) if kind in part.coords and part[kind].ndim == 0 else None
