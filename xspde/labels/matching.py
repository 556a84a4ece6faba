"""Pairing a fit's slices with the data's, and refusing a fit that belongs to other data."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xspde.labels import conventions as cf
from xspde.labels.fit_format import read_recipe


def fitted_names(ds: xr.Dataset, fit: xr.Dataset) -> list[Hashable]:
    """The variables of ``ds`` that ``fit`` covers, of which there must be one at least."""
    read_recipe(fit)
    fitted = [str(name) for name in np.atleast_1d(fit["variable"].values)]
    present = {str(name): name for name in ds.data_vars}
    names = [present[name] for name in fitted if name in present]
    if not names:
        raise ValueError(
            f"This fit is of {fitted}, but the data hold {list(present)}. Fit these data, or "
            "rename the variable if it is the same quantity."
        )
    return names


def match_fit(
    ds: xr.Dataset, fit: xr.Dataset, name: Hashable, spanned: Collection[Hashable]
) -> tuple[xr.Dataset, xr.Dataset]:
    """Select from ``ds`` and ``fit`` the slices of ``name`` that they share, in the data's order.

    ``spanned`` are the dimensions that the model covers. Either side may be a selection of the
    other. The fit comes back without ``variable``, and lacks the dimensions that were pooled.
    """
    options = read_recipe(fit).options
    fitted = [str(value) for value in np.atleast_1d(fit["variable"].values)]
    if str(name) not in fitted:
        raise ValueError(f"This fit is of {fitted}, not of {name!r}. Fit {name!r} first.")
    if "variable" in fit.dims:
        fit = fit.isel(variable=fitted.index(str(name)))
    _check_units(ds[name], fit)

    # A variable is repeated along the dimensions that only the fit's other variables have.
    looped = options["dims"].get(str(name))
    if looped is not None:
        foreign = {dim for dims in options["dims"].values() for dim in dims} - set(looped)
        fit = fit.isel({dim: 0 for dim in foreign if dim in fit.dims}, drop=True)

    for dim in fit["status"].dims:
        ds, fit = _match_fit_dimension(ds, fit, name, dim)
    for dim in ds[name].dims:
        if dim not in spanned and dim not in fit["status"].dims and dim in fit.coords:
            ds = ds.isel({dim: _positions(ds[dim], fit[dim], dim).item()})
    for key, coord in ds[name].coords.items():
        if coord.ndim == 0 and key in fit.coords and fit[key].ndim == 0:
            ours, theirs = coord.variable, fit[key].variable
            if ours.chunks is not None or theirs.chunks is not None:
                continue  # an auxiliary label, not worth a computation; indexes are never lazy
            if ours.dtype.kind not in "SUO" or ours.dtype.kind == theirs.dtype.kind:
                _require(ours.equals(theirs), coord, fit[key], key)
    return ds, fit


def _match_fit_dimension(
    ds: xr.Dataset, fit: xr.Dataset, name: Hashable, dim: Hashable
) -> tuple[xr.Dataset, xr.Dataset]:
    field = ds[name]
    labelled = dim in field.coords and dim in fit.coords
    if dim not in field.dims:
        if labelled:
            return ds, fit.isel({dim: _positions(fit[dim], field[dim], dim).item()})
        raise ValueError(
            f"The fit has the dimension {dim!r}, which {name!r} lacks. "
            f"Select one slice of the fit with .isel({dim}=...)."
        )
    if not labelled:
        if field.sizes[dim] != fit.sizes[dim]:
            raise ValueError(
                f"{dim!r} has length {fit.sizes[dim]} in the fit and {field.sizes[dim]} in the "
                "data, and no coordinate to match them by. Select the same slices from both."
            )
        return ds, fit
    if field[dim].variable.equals(fit[dim].variable):
        return ds, fit
    if field.sizes[dim] <= fit.sizes[dim]:
        fit = fit.isel({dim: _positions(fit[dim], field[dim], dim)})
        return ds, fit.assign_coords({dim: field[dim].variable})
    ds = ds.isel({dim: np.sort(_positions(field[dim], fit[dim], dim))})
    return _match_fit_dimension(ds, fit, name, dim)


def _positions(labels: xr.DataArray, wanted: xr.DataArray, dim: Hashable) -> np.ndarray:
    """Where each wanted label sits among ``labels``."""
    index = labels.to_index()
    targets = np.atleast_1d(wanted.values)
    if index.duplicated(keep=False)[index.isin(targets)].any():
        raise ValueError(
            f"{dim!r} repeats a value, so the fit's slices cannot be matched to a selection. "
            "Select the same slices from the data and the fit with .isel()."
        )
    single = np.flatnonzero(~index.duplicated())
    try:
        found = index[single].get_indexer(targets)
    except TypeError:  # different calendars
        found = np.array([-1])
    _require(bool((found >= 0).all()), wanted, labels, dim)
    return single[found]


def _require(matched: bool, first: xr.DataArray, second: xr.DataArray, key: Hashable) -> None:
    if not matched:
        raise ValueError(
            f"The fit and the data differ in {key!r}: {_span(first)} against {_span(second)}. "
            f"Fit these data, or fit with pool={key!r} for parameters that hold for any {key!r}."
        )


def _span(labels: xr.DataArray) -> str:
    values = np.atleast_1d(labels.values)
    return str(values[0]) if values.size == 1 else f"{values[0]} to {values[-1]}"


def _check_units(field: xr.DataArray, fit: xr.Dataset) -> None:
    now, then = str(field.attrs.get("units", "")), str(fit["variable_units"].values)
    if now and then and cf.spelling(now) != cf.spelling(then):
        raise ValueError(
            f"{field.name!r} was fitted in {then!r}, but is now in {now!r}. Convert it back, or "
            "fit it again."
        )
