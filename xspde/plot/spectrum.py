"""The spectrum that a fit expects, against the one observed."""

from collections.abc import Hashable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xspde.labels import conventions as cf
from xspde.labels.fit_format import read_recipe
from xspde.labels.matching import fitted_names
from xspde.labels.spectral import source, statement
from xspde.labels.spectral.layout import find_layout
from xspde.labels.spectral.smoothing import matched
from xspde.labels.spectral.windows import fit_spans
from xspde.models.advection import AdvectionDiffusion
from xspde.plot.text import label, plain_log_ticks, selection_title, with_units
from xspde.spectral.screening import usable
from xspde.spectral.spectra import spectra
from xspde.status import Status


def spectrum(ds: xr.Dataset, fit: xr.Dataset, name: Hashable | None, ax: Any, figsize: Any) -> Any:
    recipe = read_recipe(fit)
    if not isinstance(recipe.model, AdvectionDiffusion):
        raise ValueError("A spectrum is drawn for a fit of AdvectionDiffusion. Fit that model.")
    names = fitted_names(ds, fit) if name is None else [name]
    if len(names) > 1:
        raise ValueError(f"Name the variable to draw, one of {cf.listed(names)}.")
    (name,), (coords, geometry) = names, recipe.placement(None, None)
    cf.require_variable(ds, name)
    ds, fit, model, covariates = matched(
        ds, name, fit, SimpleNamespace(coords=coords, geometry=geometry)
    )
    layout = find_layout(ds, name, coords, geometry, model.periodic)
    if many := [dim for dim, size in layout.loop.items() if size > 1]:
        raise ValueError(f"A spectrum is of one record. Select it, as with .isel({many[0]}=0).")
    values = {key: fit[key].values.item() for key in statement.parameter_names(model, covariates)}

    span = fit_spans(layout.times.size, layout.lattice.size, 1)[0]
    data = source.Source(source.inputs_of(ds, name, layout, covariates, None), layout, [span])
    pieces = [[array.blocks[..., 0, :, :].compute()] for array in data.arrays]
    record = source.Reader.of(layout, covariates, None).read(pieces, span)[0]
    records, status = usable([record], {"sigma": None})
    if status != Status.OK or np.isnan(list(values.values())).any():
        raise ValueError(f"{name!r} is empty or constant here, so it has no spectrum.")
    setting = statement.setting_of(statement.with_schedules(model, layout, layout.times), layout)
    step = float(np.median(np.diff(records[0].times)))
    found = spectra(records[0], values, replace(setting, step=step))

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
    units = ds[name].attrs.get("units")
    ax.set_xlim(1.2 * found.wavelengths.max(), found.wavelengths.min() / 1.2)
    plain_log_ticks(ax.xaxis)
    ax.set_xlabel(with_units("wavelength", layout.space.length_units))
    ax.set_ylabel(with_units("variance per mode", f"({units})²" if units else None))
    ax.set_title(", ".join(filter(None, [label(ds[name], 70), selection_title(ds[name])])))
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    return ax.figure
