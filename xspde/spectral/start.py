"""Starting values from the data's spectrum and its correlation from one step to the next."""

from collections.abc import Collection

import numpy as np

from xspde._types import Array
from xspde.inference.parameters import Values
from xspde.spectral.bases import Modes
from xspde.spectral.objective import Objective

_CANDIDATES = np.linspace(-1, 1, 41)
_MOST_LAGS = 8


def starting_values(objective: Objective, values: Values, free: Collection[str]) -> Values:
    """``values``, with a better guess at each one that is ``free``."""
    setting, modes = objective.setting, objective.modes
    grid = setting.grid
    runs = objective.residuals(values)
    means = [run.mean(0) if len(run) >= 6 else 0 * run[0] for run in runs]
    runs = [run - mean for run, mean in zip(runs, means, strict=True)]
    power = np.mean([np.mean(np.abs(run) ** 2, axis=0) for run in runs], axis=0) + 1e-300
    noise = float(np.median((power / modes.noise)[-max(modes.size // 10, 1) :]))
    guess = {"noise_sd": 0.7 * objective.unit * noise**0.5}

    lags = _lagged_products(runs, [record.times for record in objective.records], setting.step)
    coherence = {lag: products / power for lag, products in lags.items()}
    drift = np.zeros(2)
    if modes.travelling.any() and setting.equation is None:
        extent = grid.sides * [name in free for name in ("drift_y", "drift_x")] / setting.step
        given = np.array([values["drift_y"], values["drift_x"]]) * setting.metre
        drift = _drift(modes, coherence, np.where(extent > 0, 0, given), extent, setting.step)
    guess["drift_y"], guess["drift_x"] = drift / setting.metre

    clear = np.flatnonzero(power > 4 * noise * modes.noise)
    if clear.size < 12:
        clear = np.arange(min(12, modes.size))
    turned = sum(
        (part * np.exp(1j * lag * (drift[0] * modes.ky + drift[1] * modes.kx))).real
        for lag, part in coherence.items()
    )
    signal = np.maximum(power - noise / 2, power / 10)
    decay = -np.log(np.clip(turned * power / signal, 0.05, 0.98)) / setting.step
    if values["order"] == 2:
        decay = decay + np.sqrt(2 * decay / setting.step)
    guess["damping"] = 0.7 * float(np.median(decay[clear[:8]]))
    shorter = clear[clear.size // 3 :][modes.squared[clear[clear.size // 3 :]] > 0]
    excess = np.maximum(decay[shorter] - guess["damping"], 0.2 * guess["damping"])
    guess["diffusion"] = float(np.median(excess / modes.squared[shorter])) / setting.metre**2
    values = values | {name: value for name, value in guess.items() if name in free}

    # Of a few ranges, the one under which the spectrum has the right shape.
    best = np.inf
    ranges = np.geomspace(2 * grid.cell, grid.sides.max(), 8)
    for range_ in ranges if "range" in free else [values.get("range", np.nan)]:
        symbol = objective.state_space(values | {"range": range_}).symbol
        rate = symbol.rate(modes, objective.records[0].times[0]).real
        usable = clear[rate[clear] > 0]
        variance = symbol.forcing(modes)[usable] / (2 * rate[usable] * modes.cell_area)
        misfit = np.log(signal[usable] / variance)
        if misfit.std() < best:
            best, guess["range"] = misfit.std(), range_
            amplitude = "sigma" if setting.equation is None else "scale"
            guess[amplitude] = values[amplitude] * np.exp(misfit.mean() / 2)
    return values | {name: value for name, value in guess.items() if name in free}


def _lagged_products(runs: list[Array], times: list[Array], step: float) -> dict[float, Array]:
    """The mean of each coefficient times its conjugate a step before, by length of step."""
    lengths = np.concatenate([np.diff(t) for t in times])
    products = np.concatenate([run[1:] * run[:-1].conj() for run in runs])
    usual = np.flatnonzero(lengths <= 3 * step)
    groups = np.array_split(usual[np.argsort(lengths[usual])], _MOST_LAGS)
    lags: dict[float, Array] = {}
    for group in filter(len, groups):
        lag = float(lengths[group].mean())
        lags[lag] = lags.get(lag, 0) + products[group].sum(0) / usual.size
    return lags


def _drift(
    modes: Modes, coherence: dict[float, Array], drift: Array, extent: Array, step: float
) -> Array:
    """The drift that lines up the phases, searched over ``extent``.

    Short waves alias, so each round admits shorter ones and searches only within their period.
    """
    wavenumber = np.sqrt(modes.squared)
    weight = modes.travelling / (1 + np.arange(modes.size) / 20)
    reach, limit = extent / 3, wavenumber[min(24, modes.size - 1)]
    while True:
        use = wavenumber <= limit
        vy, vx = (drift[axis] + reach[axis] * _CANDIDATES for axis in (0, 1))
        score = np.zeros((vy.size, vx.size))
        for lag, part in coherence.items():
            along_y = np.exp(1j * lag * np.outer(vy, modes.ky[use])) * (weight * part)[use]
            score += (along_y @ np.exp(1j * lag * np.outer(modes.kx[use], vx))).real
        # Where nothing persists from step to step the score is flat, and the least drift wins.
        score -= 0.02 * np.abs(score).max() * np.add.outer(_CANDIDATES**2, _CANDIDATES**2)
        row, column = np.unravel_index(score.argmax(), score.shape)
        drift = np.array([vy[row], vx[column]]) if score.any() else drift
        if limit >= wavenumber.max():
            return drift
        reach, limit = np.minimum(reach, 1 / (limit * step)), 2 * limit
