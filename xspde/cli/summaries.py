"""What a command prints of a fit and of its scores."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xspde.plot.text import value_text
from xspde.status import Status

_MOST_SLICES_IN_FULL = 12
SCORES = ["rmse", "crps", "coverage"]


def first_slice(fit: xr.Dataset) -> dict[Hashable, int]:
    """The first slice in which the most variables have an estimate."""
    estimated = fit["posterior"].sel(statistic="median").notnull()
    estimated = estimated.sum([dim for dim in ("variable", "parameter") if dim in estimated.dims])
    index = np.unravel_index(estimated.values.argmax(), estimated.shape)
    return dict(zip(estimated.dims, map(int, index), strict=True))


def _text(table: pd.DataFrame) -> str:
    return table.to_string(float_format="{:.4g}".format)


def fit_summary(fit: xr.Dataset) -> str:
    status, first = fit["status"], first_slice(fit)
    is_short = status.size <= _MOST_SLICES_IN_FULL or not first
    lines = ["", _text((fit if is_short else fit.isel(first)).spde.summary()), ""]
    if not is_short:
        lines.insert(1, f"At {', '.join(value_text(fit[dim][i]) for dim, i in first.items())}:")
    if not is_short and "range" in fit:
        ranges = fit["range"].to_series().groupby("variable", sort=False).describe()
        lines += [
            f"Range [{fit['range'].attrs.get('units', '')}] over all slices:",
            _text(ranges[["min", "50%", "max"]].rename(columns={"50%": "median"})),
            "",
        ]
    for code, count in zip(*np.unique(status.values, return_counts=True), strict=True):
        lines.append(
            f"Status {code} ({Status(code).name.lower()}): {count} of {status.size} slices"
        )
    return "\n".join(lines)


def score_summary(result: xr.Dataset) -> str:
    """Over all slices, which count alike."""
    scores = result[SCORES].reset_coords(drop=True).compute()
    others = [dim for dim in scores.dims if dim != "variable"]
    means = scores.mean(others).assign(rmse=np.sqrt((scores["rmse"] ** 2).mean(others)))
    return f"\nHeld-out scores (coverage should be near 0.95):\n{_text(means.to_dataframe())}\n"
