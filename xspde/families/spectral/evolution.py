"""The family of `Evolution`: the spectral smoother with the user's own equation."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.families.base import Family
from xspde.families.spectral.base import SpectralFamily
from xspde.families.stationary import StationaryFamily
from xspde.labels.fit_format import Recipe
from xspde.models.matern import Matern
from xspde.models.symbols import Tabulated
from xspde.spectral.advection import Setting
from xspde.spectral.evolution import Equation, Table, highest_wavenumber, tabulate
from xspde.stationary.fourier import Transform
from xspde.stationary.spectra import evolution_spectrum
from xspde.status import warn

_TABLE_DIMS = ("symbol_part", "symbol_ky", "symbol_kx")


class EvolutionFamily(SpectralFamily):
    _recalled: Equation | None = None

    @classmethod
    def simulator(cls, ds: xr.Dataset, name: Hashable, recipe: Recipe) -> type[Family]:
        return StationaryFamily

    def setting(self, times: Array) -> Setting:
        return replace(super().setting(times), equation=self._recalled or self._tabulated[0])

    def remembered(self) -> tuple[Recipe, dict[str, Any]]:
        (equation, table, error), recipe = self._tabulated, super().remembered()[0]
        if error > 0.01:
            warn(
                "The fit holds the symbol as a table, which is off by over 1% where the functions "
                "jump. For the exact symbol, pass model= to smooth() in place of fit=."
            )
        model = replace(self.model, rate=Tabulated(), forcing=Tabulated())
        options = {**recipe.options, "unit_sd": equation.unit_sd, "velocity": equation.velocity}
        return replace(recipe, model=model, options=options), {
            "symbol_table": (_TABLE_DIMS, table.values),
            "symbol_wavenumber": (_TABLE_DIMS[-1], table.nodes),
        }

    def recall(self, fit: xr.Dataset) -> None:
        if lost := [key for key in ("symbol_table", "symbol_wavenumber") if key not in fit]:
            raise ValueError(f"This fit has lost {lost}. Keep all its variables and coordinates.")
        if fit["symbol_table"].ndim != len(_TABLE_DIMS):
            raise ValueError("This joins fits of different symbols. Select one of them.")
        values = fit["symbol_table"].transpose(*_TABLE_DIMS).values
        table, options = Table(fit["symbol_wavenumber"].values, values), self.recipe.options
        if highest_wavenumber(self.grid) > table.nodes[-1]:
            raise ValueError("This fit knows its symbol only on a coarser grid. Fit these data.")
        velocity, unit_sd = tuple(options["velocity"]), options["unit_sd"]
        self._recalled = Equation(table.rate, table.forcing, table.mirrored, velocity, unit_sd)

    @cached_property
    def _tabulated(self) -> tuple[Equation, Table, float]:
        """The equation with a scale of 1, its table, and the table's error."""
        if isinstance(self.model.initial, float | Matern):
            raise ValueError(
                "The smoother starts from the stationary state, or from a variable. Leave out "
                "initial=, or give it a variable's name."
            )
        spectrum = evolution_spectrum(replace(self.model, scale=1.0), 2)
        ends = spectrum.ends()
        unit_sd = math.sqrt(Transform(spectrum.variance_density(np.inf), ends).variance)
        table, error = tabulate(spectrum.rate, spectrum.forcing, self.grid)
        vy, vx = spectrum.velocity(ends).tolist()
        k, turn = table.nodes, np.sqrt(0.5)
        functions = lambda *k: spectrum.own_rate(np.array([0.0, vx]), *k), spectrum.forcing
        for function in functions if self.grid.latitudes is not None else ():
            along = function(0 * k, k)
            others = function(k, 0 * k), function(turn * k, turn * k), along.real
            if not np.allclose(others, along, rtol=1e-6, atol=0):
                raise ValueError(
                    "A global field can only turn about the poles and spread evenly, so its symbol "
                    "must be a real function of k, plus 1j * speed * kx. Or select a region."
                )
        equation = Equation(spectrum.rate, spectrum.forcing, table.mirrored, (vy, vx), unit_sd)
        return equation, table, error
