"""A variable's values as its attributes and type declare them, read no sooner than before."""

import contextlib
import functools
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from xspde._types import Array
from xspde.labels import conventions as cf
from xspde.status import warn

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_FILLS = ("_FillValue", "missing_value")
_RANGES = ("valid_range", "valid_min", "valid_max")
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")
# Products mark land, coast, cloud and the like with a handful of codes. More are measurements.
_MOST_CODES = 16
# A map of nothing but codes has fewer still.
_MOST_CODES_ALONE = 4
_SAMPLE_PER_AXIS = 256
# pint's symbols that UDUNITS lacks, or reads as something else.
_SYMBOLS = {"deg": "degree", "a": "year", "kn": "knot", "kt": "knot"}

Limits = tuple[float, float]


def decoded(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """Plain numbers in the stated units, with NaN where missing. Itself if it is that already."""
    variable = _without_wrapper(variable)
    if not cf.is_numeric(variable) or cf.is_grid_mapping(variable) or cf.text(variable, "cf_role"):
        return variable
    is_axis = variable.dims == (name,)
    storage = _Storage.of(variable)
    role = cf.role_of(name, variable)
    # Longitudes are often shifted and keep their attributes. Positions are screened when read.
    is_label = is_axis or cf.declares_time(variable) or (role and role.kind != "cartesian")
    ranges = [] if is_label else storage.valid_ranges(variable.attrs)
    if is_axis:
        storage = replace(storage, fills=())
    is_coded = storage.is_raw and (storage.is_packed or storage.fills)
    if not (is_coded or ranges or (not is_axis and _may_hide_gaps(variable, storage))):
        return variable

    spent = {*_PACKING, *_FILLS, *_RANGES}
    flags = storage.unpacked(storage.as_stored(_numbers(variable.attrs.get("flag_values"))))
    if ranges and flags.size and _outside(flags, ranges[0]).all():
        spent |= set(_FLAGS)  # they explain the gaps of a measured field
    data = _lazily(variable, _Reader(name, storage, ranges))
    return xr.Variable(
        variable.dims,
        data,
        {key: value for key, value in variable.attrs.items() if key not in spent},
        {key: value for key, value in variable.encoding.items() if key not in {*spent, "dtype"}},
    )


def _held(variable: xr.Variable) -> Any:
    return variable._data  # `.data` would read a variable that is still in its file


def _without_wrapper(variable: xr.Variable) -> xr.Variable:
    """pint's quantities and pandas' own types as NumPy or dask arrays."""
    data, attrs = _held(variable), variable.attrs
    if hasattr(data, "magnitude") and hasattr(data, "units"):
        data, attrs = data.magnitude, attrs | {"units": _udunits(data.units)}
    elif not isinstance(variable.dtype, np.dtype):
        data = _from_pandas(pd.Series(getattr(data, "array", data)))
    elif variable.dtype == object and isinstance(data, np.ndarray):
        kind = pd.api.types.infer_dtype(data.ravel(), skipna=True)
        if kind not in ("floating", "integer", "mixed-integer-float", "decimal", "boolean"):
            return variable
        data = np.where(pd.isna(data), np.nan, data).astype(float)
    else:
        return variable
    return xr.Variable(variable.dims, data, attrs, variable.encoding)


def _udunits(units: Any) -> str:
    symbols = f"{units:~C}".replace("Δ", "").replace("°", "deg").replace("delta_", "")
    symbols = re.sub("[\u00b5\u03bc]", "u", symbols)
    return re.sub("[A-Za-z]+", lambda word: _SYMBOLS.get(word[0], word[0]), symbols) or "1"


def _from_pandas(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.asarray(column)
    if column.dtype.kind in "iub" and not column.hasnans:
        return column.to_numpy(column.dtype.numpy_dtype)
    if column.dtype.kind in "iufb":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None).to_numpy()
    return column.to_numpy(object, na_value=np.nan)


def _numbers(attribute: Any) -> Array:
    """Some files write numbers as text, such as "-999.f"."""
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(attribute, str):
            return np.array(re.sub(r",|(?<=[\d.])f\b", " ", attribute).split(), dtype=float)
        if (values := np.ravel(attribute)).dtype.kind in "iuf":
            return values
    return np.empty(0)


@dataclass(frozen=True)
class _Storage:
    """How a file holds a variable. It ``is_raw`` if xarray has not undone that."""

    dtype: np.dtype
    scale: float
    offset: float
    fills: tuple[float, ...]
    is_raw: bool

    @classmethod
    def of(cls, variable: xr.Variable) -> "_Storage":
        attrs = variable.attrs
        is_raw = any(key in attrs for key in _PACKING) or variable.dtype.kind != "f"
        stated = attrs if is_raw else variable.encoding
        dtype = np.dtype(stated.get("dtype", variable.dtype))
        if dtype.kind == "i" and str(stated.get("_Unsigned")).lower() == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")
        scale, offset = (_numbers(stated.get(key)) for key in _PACKING[:2])
        storage = cls(dtype, float([*scale, 1][0]), float([*offset, 0][0]), (), is_raw)
        fills = [
            fill
            for source in ([attrs] if is_raw else [attrs, stated])
            for key in _FILLS
            for fill in storage.as_stored(_numbers(source.get(key)))
            if not np.isnan(fill)
        ]
        # A fill value that is too large for the integers it was packed into has become 0.
        if dtype.kind in "iu" and storage.offset and any(abs(fill) > 2**64 for fill in fills):
            fills.append(0)
        return replace(storage, fills=tuple(fills))

    @property
    def is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0) or (self.is_raw and self.dtype.kind == "u")

    @property
    def rounding(self) -> float:
        """How far packing may have moved a value."""
        return abs(self.scale) / 2 if self.dtype.kind in "iu" else 0.0

    def as_stored(self, numbers: Array) -> Array:
        """netCDF-3 writes unsigned integers, and their attributes, as signed ones."""
        if self.dtype.kind == "u" and numbers.dtype.kind == "i":
            return np.where(numbers < 0, numbers.astype(self.dtype), numbers)
        return numbers

    def unpacked(self, stored: Array) -> Array:
        return stored.astype(float) * self.scale + self.offset

    def physical(self, values: Array) -> Array:
        """A copy as floats, whose NaNs are all quiet."""
        values = self.as_stored(values)
        is_missing = np.isnan(values)
        for fill in self.fills:
            is_missing |= values == (values.dtype.type(fill) if values.dtype.kind == "f" else fill)
        if self.is_raw:
            values = self.unpacked(values)
        elif 0 in self.fills and self.offset:
            is_missing |= np.abs(values - self.offset) < self.rounding
        return np.where(is_missing, np.nan, values)

    def valid_ranges(self, attrs: dict) -> list[Limits]:
        """What the stated range may mean in physical units, the likeliest first.

        CF gives it in packed units, but many files use physical ones, and then a float type.
        """
        both = _numbers(attrs.get("valid_range"))
        ends = [both[:1], both[1:]]
        if both.size != 2:
            ends = [_numbers(attrs.get(key))[:1] for key in _RANGES[1:]]
        ends = [end[~np.isnan(end)] for end in ends]
        given = np.concatenate(ends)
        if not given.size or (given.size == 2 and given[0] == given[1]):  # never filled in
            return []
        stated = np.array(
            [
                [*self.as_stored(end), far][0]
                for end, far in zip(ends, (-np.inf, np.inf), strict=True)
            ]
        )
        slack = [-self.rounding, self.rounding]
        packed, physical = (tuple(np.sort(a) + slack) for a in (self.unpacked(stated), stated))
        if packed == physical:
            return [packed]
        if self.dtype.kind in "iu" and any(end.size and end.dtype.kind == "f" for end in ends):
            bounds = np.array([np.iinfo(self.dtype).min, np.iinfo(self.dtype).max])
            is_storable = (given % 1 == 0).all() and not _outside(given, tuple(bounds)).any()
            reach = tuple(np.sort(self.unpacked(bounds)) + slack)
            if not (is_storable and _outside(given, reach).any()):
                return [physical, packed]
        return [packed, physical]


def _outside(values: Array, limits: Limits) -> Array:
    # In the values' own precision, so that a float32 on a limit is inside it.
    with np.errstate(over="ignore"):
        low, high = np.array(limits, dtype=np.result_type(values.dtype, np.float32))
    return (values < low) | (values > high)


def _may_hide_gaps(variable: xr.Variable, storage: _Storage) -> bool:
    """Whether floats may hold a fill value that xarray left, or a signalling NaN."""
    data = _held(variable)
    if variable.dtype.kind != "f" or not variable.ndim:
        return bool(storage.fills)
    if storage.fills or not isinstance(data, np.ndarray):
        return True
    if 0 in data.strides:  # a placeholder, which may be too large to read
        return False
    try:
        with np.errstate(all="ignore", invalid="raise"):
            data.sum()
    except FloatingPointError:
        return True
    return False


@dataclass(frozen=True)
class _Reader:
    name: Hashable
    storage: _Storage
    ranges: list[Limits]

    def read(self, values: Array, limits: Limits | None) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            values = self.storage.physical(np.asarray(values))
        if limits is not None:
            is_outside = _outside(values, limits)
            if pd.unique(values[is_outside]).size > _MOST_CODES:
                warn(
                    f"Many values of {self.name!r} lie outside its valid range, {limits[0]:g} to "
                    f"{limits[1]:g}, and count as missing. If they are good, as after a change of "
                    "units, delete its valid_range, valid_min and valid_max attributes."
                )
            values[is_outside] = np.nan
        return values

    def limits(self, sample: Array) -> Limits | None:
        """The valid range, unless a sample shows that the values were converted since."""
        values = np.unique(self.read(sample, None))
        values = values[np.isfinite(values)]
        for limits in self.ranges:
            count = _outside(values, limits).sum()
            most = _MOST_CODES if count < values.size else _MOST_CODES_ALONE
            if count <= most or count < values.size / 2:
                return limits
        warn(
            f"Most values of {self.name!r} lie outside its valid range, as after a change of "
            "units, so that range is ignored. Correct or delete its valid_range, valid_min and "
            "valid_max attributes."
        )
        return None


def _lazily(variable: xr.Variable, reader: _Reader) -> Any:
    dtype = np.dtype(float) if reader.storage.is_raw else variable.dtype
    # The first map, thinned: the same whatever the chunks.
    thinned = [slice(None, None, size // _SAMPLE_PER_AXIS + 1) for size in variable.shape[-2:]]
    key = (*[slice(1)] * (variable.ndim - len(thinned)), *thinned)
    if variable.chunks is None:
        return indexing.LazilyIndexedArray(_ReadOnDemand(variable, reader, key, dtype))
    import dask

    data = variable.data
    limits = dask.delayed(reader.limits, pure=True)(data[key]) if reader.ranges else None
    return data.map_blocks(reader.read, limits, meta=np.empty((0,) * data.ndim, dtype), dtype=dtype)


class _ReadOnDemand(BackendArray):
    """Only the variables that a verb uses are read, and only the parts that it selects."""

    def __init__(self, source: xr.Variable, reader: _Reader, sample: tuple, dtype: Any) -> None:
        self.source, self.reader, self.sample = source.to_base_variable(), reader, sample
        self.shape, self.dtype = source.shape, dtype

    def __getitem__(self, key: Any) -> Array:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> Array:
        # xarray keeps a variable that is read whole, which spares the next verb the reading.
        is_whole = all(isinstance(part, slice) and part == slice(None) for part in key)
        with np.errstate(invalid="ignore"):
            values = (self.source if is_whole else self.source[key]).values
            return self.reader.read(values, self._limits)

    @functools.cached_property
    def _limits(self) -> Limits | None:
        return self.reader.limits(self.source[self.sample].values) if self.reader.ranges else None


def warn_of_flags(ds: xr.Dataset, names: list[Hashable]) -> None:
    """The codes of categories have no mean and no correlation."""
    if flags := [name for name in names if any(key in ds[name].attrs for key in _FLAGS)]:
        warn(
            f"{cf.listed(flags)} declare flags, which are fitted as if they were amounts. Name "
            "only the measured variables, or mask the flagged values with .where()."
        )
