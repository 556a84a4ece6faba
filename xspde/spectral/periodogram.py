"""A record's spectrum beside the one that a model expects of it."""

from dataclasses import dataclass

import numpy as np

from xspde._types import Array
from xspde.inference.parameters import Values
from xspde.spectral.advection import Setting
from xspde.spectral.estimate import Filler
from xspde.spectral.objective import Objective, Record

_BANDS = 24


@dataclass(frozen=True, eq=False)
class Spectra:
    """Variance per mode by band of wavelength: rows for the field and for its change in a step."""

    wavelengths: Array
    observed: Array
    fitted: Array
    noise: float


def spectra(record: Record, values: Values, setting: Setting) -> Spectra:
    """As the fit sees them: with missing cells filled by a draw, and tapered if there is drift."""
    record = Filler(record, 0).fill(values, setting)
    padded_axes, unit = setting.padded_axes(values), float(record.values.std())
    objective = Objective([record], setting, unit, padded_axes, budget=np.inf, balanced=False)
    modes, (data,) = objective.modes, objective.residuals(values)
    process = objective.state_space(values).process(modes, record.times, np.ones(len(data), bool))

    start, later = process.table[process.kind[0]], process.kind[1:]
    kinds, counts = np.unique(later, return_counts=True)
    kept = process.turn[kinds].real * (
        process.table[kinds, 0] * start[2] + process.table[kinds, 1] * start[3]
    )
    field = start[2] + np.mean(process.design**2, axis=0) @ process.prior + process.noise
    change = 2 * (start[2] - counts @ kept / later.size + process.noise)
    change += np.mean(np.diff(process.design, axis=0) ** 2, axis=0) @ process.prior

    waves = modes.squared > 0
    log_k = np.log(modes.squared[waves]) / 2
    band = np.digitize(log_k, np.linspace(log_k.min(), log_k.max(), _BANDS + 1)[1:-1])
    weights = np.bincount(band, modes.count[waves])

    def by_band(per_mode: Array) -> Array:
        return np.bincount(band, per_mode * modes.count[waves])[weights > 0] / weights[weights > 0]

    observed = (np.mean(np.abs(part) ** 2, axis=0) for part in (data, np.diff(data, axis=0)))
    return Spectra(
        2 * np.pi * np.exp(-by_band(log_k)),
        unit**2 * np.array([by_band(part[waves]) for part in observed]),
        unit**2 * np.array([by_band(part[waves]) for part in (field, change)]),
        values["noise_sd"] ** 2,
    )
