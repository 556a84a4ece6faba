"""The verbs of `Evolution`: those of `AdvectionDiffusion`, with the user's own equation."""

import json
import math
from collections.abc import Hashable, Sequence
from dataclasses import InitVar, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xspde.labels import conventions as cf
from xspde.labels.checks import entropy, refuse_draw_dimension
from xspde.labels.fit_format import read_recipe
from xspde.labels.matching import fitted_names
from xspde.labels.spectral import fitting, smoothing, statement
from xspde.labels.spectral.layout import Layout, find_layout
from xspde.labels.symbols.simulating import simulate
from xspde.models.advection import AdvectionDiffusion
from xspde.models.base import Parameter, Prior, to_text
from xspde.models.matern import Matern
from xspde.models.symbols import Evolution, Tabulated
from xspde.priors import Uniform
from xspde.spectral.first_order import Equation, Table, highest_wavenumber, tabulate
from xspde.spectral.fourier import Transform
from xspde.spectral.symbols import evolution_spectrum

__all__ = ["filter", "fit", "predict", "sample", "simulate", "smooth"]

_TABLE_DIMS = ("symbol_part", "symbol_ky", "symbol_kx")


@dataclass(frozen=True, kw_only=True)
class _Driven(AdvectionDiffusion):
    """Its ``equation`` replaces the advection's, whose numbers then only guide the numerics."""

    equation: InitVar[Any] = None

    def __post_init__(self, equation: Any) -> None:  # type: ignore[override]
        object.__setattr__(self, "equation", equation)


@dataclass(frozen=True)
class _Times(Prior):
    """The prior of a parameter times a factor."""

    prior: Prior
    factor: float

    def log_density(self, value: Any) -> Any:
        return self.prior.log_density(value / self.factor) - math.log(self.factor)


def fit(
    ds: xr.Dataset, names: Sequence[Hashable], *, model: Evolution, **options: Any
) -> xr.Dataset:
    if options["mesh"] is not None:
        raise ValueError("Evolution works on the data's own grid. Leave out mesh=.")
    layout = _layout(ds, names, model, options)
    equation, table, error = _equation(model, layout)
    if error > 0.01:
        cf.warn(
            "The fit holds the symbol as a table, which is off by over 1% where the functions "
            "jump. For the exact symbol, pass model= to smooth() in place of fit=."
        )
    full = fitting.fit(ds, names, model=_driven(model, equation, layout), **options)

    every = list(full["parameter"].values)
    kept = ["sigma", "noise_sd", "intercept", *(n for n in every if n.startswith("beta_"))]
    own = full.drop_vars([name for name in every if name not in kept]).sel(parameter=kept)
    factor = xr.where(own["parameter"] == "sigma", 1 / equation.unit_sd, 1.0)
    for key in {"posterior", "quantiles", "draws"} & set(map(str, own.data_vars)):
        own[key] = own[key].copy(data=(own[key] * factor).transpose(*own[key].dims).data)
    scale = own["sigma"].variable / equation.unit_sd
    own["scale"] = (scale.dims, scale.data, {"long_name": "scale of the forcing"})
    own = own.drop_vars("sigma").assign_coords(
        parameter=np.array(["scale", *kept[1:]], dtype=object),
        symbol_table=(_TABLE_DIMS, table.values),
        symbol_wavenumber=(_TABLE_DIMS[-1], table.nodes),
    )
    remembered = {"unit_sd": equation.unit_sd, "velocity": equation.velocity}
    return own.assign_attrs(
        xspde_model=to_text(replace(model, rate=Tabulated(), forcing=Tabulated())),
        xspde_options=json.dumps(json.loads(own.attrs["xspde_options"]) | remembered),
    )


def smooth(ds: xr.Dataset, names: Sequence[Hashable], **options: Any) -> xr.Dataset:
    return smoothing.smooth(ds, names, **_translated(ds, names, **options))


def filter(ds: xr.Dataset, names: Sequence[Hashable], **options: Any) -> xr.Dataset:
    return smoothing.filter(ds, names, **_translated(ds, names, **options))


def predict(ds: xr.Dataset, fit: xr.Dataset, *, at: Any, **placement: Any) -> xr.Dataset:
    names = fitted_names(ds, fit)
    times = smoothing._times_at(ds, names[0], at, **placement)
    return smooth(ds, names, model=None, fit=fit, times=times, **placement)


def sample(
    ds: xr.Dataset, fit: xr.Dataset, n: int, *, at: Any, seed: int | None, **placement: Any
) -> xr.Dataset:
    refuse_draw_dimension(ds)
    names = fitted_names(ds, fit)
    times = smoothing._times_at(ds, names[0], at, **placement)
    options = _translated(ds, names, model=None, fit=fit, times=times, **placement)
    return smoothing.smooth(ds, names, **options, draws=n, seed=entropy(seed))


def _layout(ds: xr.Dataset, names: Sequence[Hashable], model: Evolution, options: Any) -> Layout:
    """That of the finest grid, whose table serves for all."""
    layouts = [
        find_layout(ds, name, options["coords"], options["geometry"], periodic=False)
        for name in [name for name in names if name != model.initial] or names
    ]
    return max(layouts, key=lambda layout: highest_wavenumber(layout.lattice))


def _translated(
    ds: xr.Dataset,
    names: Sequence[Hashable],
    *,
    model: Evolution | None,
    fit: xr.Dataset | None,
    **options: Any,
) -> dict[str, Any]:
    """The request as one to `AdvectionDiffusion`."""
    if fit is None:
        assert model is not None
        layout = _layout(ds, names, model, options)
        return options | {"model": _driven(model, _equation(model, layout)[0], layout), "fit": None}
    recipe = read_recipe(fit)
    assert isinstance(recipe.model, Evolution)
    if lost := [key for key in ("symbol_table", "symbol_wavenumber", "scale") if key not in fit]:
        raise ValueError(f"This fit has lost {lost}. Keep all its variables and coordinates.")
    if fit["symbol_table"].ndim != len(_TABLE_DIMS):
        raise ValueError("This joins fits of different symbols. Select one of them.")
    layout = _layout(ds, names, recipe.model, options)
    table = Table(
        fit["symbol_wavenumber"].values, fit["symbol_table"].transpose(*_TABLE_DIMS).values
    )
    if highest_wavenumber(layout.lattice) > table.nodes[-1]:
        raise ValueError("This fit knows its symbol only on a coarser grid. Fit these data.")
    velocity, unit_sd = tuple(recipe.options["velocity"]), recipe.options["unit_sd"]
    equation = Equation(table.rate, table.forcing, _mirrored(table), velocity, unit_sd)
    driven = _driven(recipe.model, equation, layout)
    guides = {
        name: float(getattr(driven, name))
        for name in statement.parameter_names(driven, [])
        if name not in ("sigma", "noise_sd", "intercept")
    }
    view = fit.assign(guides | {"sigma": fit["scale"] * unit_sd}).assign_attrs(
        xspde_model=to_text(driven)
    )
    return options | {"model": driven, "fit": view}


def _equation(model: Evolution, layout: Layout) -> tuple[Equation, Table, float]:
    """The equation with a scale of 1, its table, and the table's error."""
    if isinstance(model.initial, float | Matern):
        raise ValueError(
            "The smoother starts from the stationary state, or from a variable. Leave out "
            "initial=, or give it a variable's name."
        )
    spectrum = evolution_spectrum(replace(model, scale=1.0), 2)
    ends = spectrum.ends()
    unit_sd = math.sqrt(Transform(spectrum.variance_density(np.inf), ends).variance)
    table, error = tabulate(spectrum.rate, spectrum.forcing, layout.lattice)
    vy, vx = spectrum.velocity(ends).tolist()
    if layout.lattice.latitudes is not None:
        k, turn = table.nodes, np.sqrt(0.5)
        for function in (lambda *k: spectrum.own_rate(np.array([0.0, vx]), *k), spectrum.forcing):
            along, across, between = (
                function(0 * k, k),
                function(k, 0 * k),
                function(turn * k, turn * k),
            )
            if not (np.allclose([across, between, along.real], along, rtol=1e-6, atol=0)):
                raise ValueError(
                    "A global field can only turn about the poles and spread evenly, so its symbol "
                    "must be a real function of k, plus 1j * speed * kx. Or select a region."
                )
    return (
        Equation(spectrum.rate, spectrum.forcing, _mirrored(table), (vy, vx), unit_sd),
        table,
        error,
    )


def _mirrored(table: Table) -> tuple[bool, bool]:
    return table.is_even(0), table.is_even(1)


def _driven(model: Evolution, equation: Equation, layout: Layout) -> _Driven:
    lattice, metre = layout.lattice, 1e-3 if layout.is_metric else 1.0
    # A drift that is not 0 marks an axis without a mirror, whatever the reason.
    least = 1e-9 * lattice.cell / layout.step
    drift_y, drift_x = (
        0.0 if is_even else (speed or least) / metre
        for speed, is_even in zip(equation.velocity, equation.mirrored, strict=True)
    )
    return _Driven(
        equation=equation,
        sigma=_times(model.scale, equation.unit_sd),
        intercept=model.intercept,
        initial=model.initial if isinstance(model.initial, str) else None,
        drift_x=drift_x,
        drift_y=drift_y if lattice.latitudes is None else 0.0,
        range=float(lattice.sides.max() / 4),
        damping=0.1 / layout.step,
        diffusion=0.0,
        aspect=1.0,
        tilt=0.0,
        pattern_sd=0.0,
    )


def _times(stated: Parameter, factor: float) -> Parameter:
    if isinstance(stated, Uniform):
        return Uniform(stated.low * factor, stated.high * factor)
    if isinstance(stated, Prior):
        return _Times(stated, factor)
    return None if stated is None else stated * factor
