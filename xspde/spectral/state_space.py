"""A model with all its parameters known: a moving field, a mean, and noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xspde._types import Array
from xspde.spectral.bases import Modes
from xspde.spectral.process import Process, Symbol, transitions

# An exactly known step is given this share of the noise, which keeps every covariance invertible.
_EXACT = 1e-8


@dataclass(frozen=True)
class MeanTerm:
    """A random map with this spectral ``density``: fixed, or two in quadrature with a period."""

    density: Callable[[Modes], Array]
    period: float | None = None


@dataclass(frozen=True)
class StateSpaceModel:
    """The field is ``symbol``'s solution plus ``mean``, on modes up to ``max_wavenumber``."""

    symbol: Symbol
    noise_sd: float
    mean: tuple[MeanTerm, ...] = ()
    max_wavenumber: float | None = None

    def process(
        self, modes: Modes, times: Array, seen: Array, exact_start: bool = False
    ) -> Process:
        """Over ``times``, with data at the steps ``seen``. An exact start is free of noise."""
        kind, table, turn = transitions(self.symbol, modes, times)
        priors = []
        for term in self.mean:
            priors += [term.density(modes) / modes.cell_area] * (1 if term.period is None else 2)
        design, prior = self.design(times), np.array(priors).reshape(-1, modes.size)
        if self.max_wavenumber is not None:
            beyond = modes.squared > self.max_wavenumber**2 * (1 + 1e-9)
            table[:, 2:, beyond], prior[:, beyond] = 0, 0
        noise_scale = np.where(seen, 1.0, np.inf)
        if exact_start:
            noise_scale[np.argmax(seen)] = _EXACT
        noise = self.noise_sd**2 * modes.noise
        return Process(self.symbol.order, kind, table, turn, design, prior, noise, noise_scale)

    def design(self, times: Array) -> Array:
        """The (time, map) weights of the maps that make up the mean."""
        columns = []
        for term in self.mean:
            if term.period is None:
                columns.append(np.ones(times.size))
            else:
                angle = 2 * np.pi * (times % term.period) / term.period
                columns += [np.cos(angle), np.sin(angle)]
        return np.array(columns).reshape(len(columns), times.size).T.copy()
