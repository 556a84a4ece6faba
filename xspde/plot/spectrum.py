"""The spectrum that a fit expects, against the one observed."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xspde.execution.graphs import Source
from xspde.execution.windows import fit_spans
from xspde.families.registry import family_of
from xspde.families.spectral.base import SpectralFamily
from xspde.labels import conventions as cf
from xspde.labels.fit_format import read_recipe
from xspde.labels.matching import fitted_names
from xspde.plot.text import plain_log_ticks, title_of, with_units
from xspde.spectral.periodogram import spectra
from xspde.spectral.screening import usable
from xspde.status import Status
from xspde.verbs.condition import conditioned


def spectrum(ds: xr.Dataset, fit: xr.Dataset, name: Hashable | None, ax: Any, figsize: Any) -> Any:
    recipe = read_recipe(fit)
    family_of(recipe.model, "spectrum")
    names = fitted_names(ds, fit) if name is None else [name]
    if len(names) > 1:
        raise ValueError(f"Name the variable to draw, one of {cf.listed(names)}.")
    cf.require_variable(ds, name := names[0])
    (one,) = conditioned(ds, fit, recipe, names=names)
    family, ds = one.family, one.data
    assert isinstance(family, SpectralFamily)
    steps = family.steps(ds)
    if many := [dim for dim, size in steps.loop.items() if size > 1]:
        raise ValueError(f"A spectrum is of one record. Select it, as with .isel({many[0]}=0).")
    values = {key: one.fits[0][key].values.item() for key in family.stated}

    span = fit_spans(family.times.size, family.grid.size, 1)[0]
    data = Source(family.variables(ds, name), steps, [span])
    pieces = [[array.blocks[..., 0, :, :].compute()] for array in data.arrays]
    records, status = usable([family.reader(False).read(pieces, span)[0]], {"sigma": None})
    if status != Status.OK or np.isnan(list(values.values())).any():
        raise ValueError(f"{name!r} is empty or constant here, so it has no spectrum.")
    step = float(np.median(np.diff(records[0].times)))
    found = spectra(records[0], values, replace(family.setting(family.times), step=step))

    if ax is None:
        ax = plt.subplots(figsize=figsize or (7.0, 4.8), layout="constrained")[1]
    for observed, fitted, what in zip(
        found.observed, found.fitted, ("field", "change in one step"), strict=True
    ):
        (line,) = ax.loglog(found.wavelengths, fitted, label=f"{what}, fitted")
        ax.plot(
            found.wavelengths, observed, "o", ms=4, c=line.get_color(), label=f"{what}, observed"
        )
    if found.noise > 0.01 * found.fitted.min():
        ax.axhline(found.noise, color="0.4", linestyle=":", label="noise")
    ax.set_xlim(1.2 * found.wavelengths.max(), found.wavelengths.min() / 1.2)
    plain_log_ticks(ax.xaxis)
    ax.set_xlabel(with_units("wavelength", family.space.length_units))
    ax.set_ylabel(with_units("variance per mode", ds[name].attrs.get("units"), power=2))
    ax.set_title(title_of(ds[name]), fontsize="medium")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    return ax.figure
