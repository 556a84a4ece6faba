"""The log posterior of the parameters, given complete steps.

On a torus, on the sphere, and on a region without drift this is the exact likelihood of the
modes used. A region with drift is tapered to zero at its edges first, so that they do not meet.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from xspde._types import Array
from xspde.progress import advance
from xspde.spectral.advection import Setting, state_space_model
from xspde.spectral.bases import Modes
from xspde.spectral.between import reverts_to_mean
from xspde.spectral.grid import Pair
from xspde.spectral.kalman import Kalman
from xspde.spectral.likelihood import in_blocks, log_likelihood
from xspde.spectral.parameters import ShearedSpace
from xspde.spectral.state_space import StateSpaceModel
from xspde.spectral.taper import Taper

# Three of the likelihood's blocks, with room for rounding.
_FEWEST_MODES = 190
# Under balanced weights, this many of the longest waves count alike, and then each octave does.
# In the simulations of benchmarks/drift.py, half or twice as many serve as well.
_LONG_WAVES = 10.0


@dataclass(frozen=True, eq=False)
class Record:
    """A run of steps: ``values`` is (time, y, x), with NaN where missing.

    ``covariates`` holds arrays of that shape, under the names of their coefficients.
    """

    times: Array
    values: Array
    covariates: Mapping[str, Array]
    exact_start: bool = False

    def steps(self, index: Array | slice) -> "Record":
        covariates = {name: array[index] for name, array in self.covariates.items()}
        times = self.times[index]
        exact_start = self.exact_start and times[:1].tolist() == self.times[:1].tolist()
        return Record(times, self.values[index], covariates, exact_start)

    def trend(self, values: Mapping[str, float]) -> Array | float:
        return values["intercept"] + sum(values[k] * array for k, array in self.covariates.items())


class Objective:
    """Records in units of ``unit``, transformed once, on at most ``budget`` modes times steps.

    If ``balanced``, every octave of wavenumbers has the same say. Otherwise the shortest waves,
    which are most of the modes and little of the variance, decide what a wrong model fits.
    ``share`` is the part of the values that are data and not fill.
    """

    def __init__(
        self,
        records: Sequence[Record],
        setting: Setting,
        unit: float,
        padded_axes: Pair,
        *,
        budget: float,
        balanced: bool,
        share: float = 1.0,
    ) -> None:
        self.records, self.setting, self.unit = records, setting, unit
        grid = setting.grid
        self.basis = basis = grid.basis(padded_axes)

        steps = sum(record.times.size for record in records)
        chosen, rank, chance = _thin(basis.modes, max(budget / steps, _FEWEST_MODES))
        self.modes = basis.modes.take(chosen)
        self._stands_for = self.modes.count / chance
        self._taper = Taper(grid, padded_axes, self.modes)
        taper = self._taper.weights
        emphasis = 1 / (1 + rank / _LONG_WAVES) / chance if balanced else np.ones(chosen.size)
        emphasis *= emphasis.sum() / (emphasis**2).sum()
        # A taper correlates neighbouring modes, and a drawn fill adds its own scatter.
        information = share / (2 - share) / np.mean(taper**4)
        self._weights = self.modes.count * emphasis * information
        self.repeats = np.append(emphasis, 1.0)

        def transform(fields: Array) -> Array:
            runs = np.array_split(fields, min(-(-fields.size // 2**22), len(fields)))
            return np.concatenate([basis.forward(run * taper)[:, chosen] for run in runs]) / unit

        constant = transform(np.ones((1, *grid.shape)))
        self._columns = [
            {"intercept": constant} | {k: transform(v) for k, v in record.covariates.items()}
            for record in records
        ]
        self._data = [transform(record.values) for record in records]
        self._column_blocks = [{k: in_blocks(v) for k, v in c.items()} for c in self._columns]
        self._data_blocks = [in_blocks(data) for data in self._data]
        self._trend: list[float] | None = None
        self._blocks: list[Array] = []

    def residuals(self, values: Mapping[str, float]) -> list[Array]:
        """Each record's coefficients, less the intercept and the covariates."""
        return _less_trend(self._data, self._columns, values)

    def state_space(self, values: Mapping[str, float]) -> StateSpaceModel:
        """For this objective's modes only."""
        model = state_space_model(values, self.setting, self.unit)
        return self._taper.seen_through(model, self.setting.step)

    def by_mode(self, values: Mapping[str, float]) -> Array:
        """The log likelihood of each mode, per real value."""
        advance()
        trend = [values[name] for name in self._columns[0]]
        if trend != self._trend:
            self._trend = trend
            self._blocks = _less_trend(self._data_blocks, self._column_blocks, values)
        model, total = self.state_space(values), np.zeros(self.modes.size)
        for record, blocks in zip(self.records, self._blocks, strict=True):
            seen = np.ones(record.times.size, bool)
            process = model.process(self.modes, record.times, seen, record.exact_start)
            total += log_likelihood(blocks, process, self.basis.dtype)
            if record.exact_start:  # which is given, and not a draw from the model
                first = np.where(np.arange(seen.size) == 0, process.noise_scale, np.inf)
                total -= log_likelihood(
                    blocks, replace(process, noise_scale=first), self.basis.dtype
                )
        return total

    def reverts_to_mean(self, values: Mapping[str, float]) -> bool:
        symbol, time = self.state_space(values).symbol, self.records[0].times[0]
        return reverts_to_mean(symbol, self.modes, self._stands_for, time, self.setting.step)

    def held_out_error(self, values: Mapping[str, float]) -> float:
        """The summed squared error when every other step is predicted from the rest."""
        model, total = self.state_space(values), 0.0
        for record, data in zip(self.records, self.residuals(values), strict=True):
            steps = np.arange(len(data))
            is_near = np.diff(record.times, prepend=-np.inf, append=np.inf) < 3 * self.setting.step
            for parity in (0, 1):
                is_held = (steps % 2 == parity) & is_near[1:] & is_near[:-1]
                process = model.process(self.modes, record.times, ~is_held, record.exact_start)
                errors = (Kalman(process, self.basis.dtype).smooth(data) - data)[is_held]
                total += np.sum(np.abs(errors) ** 2 @ self._stands_for)
        return total

    def terms(self, parameters: ShearedSpace, x: Array) -> Array:
        """The weighted log likelihood of each mode, and last the log prior."""
        terms = np.full(self.modes.size + 1, -np.inf)
        if parameters.admits(x):
            with np.errstate(all="ignore"):
                values = parameters.values(x)
                found = np.append(
                    self._weights * self.by_mode(values), parameters.log_prior(values)
                )
            terms = found if np.isfinite(found).all() else terms
        return terms


def _less_trend(
    data: Sequence[Array], columns: Sequence[Mapping[str, Array]], values: Mapping[str, float]
) -> list[Array]:
    return [
        own - sum(values[name] * column for name, column in named.items())
        for own, named in zip(data, columns, strict=True)
    ]


def _thin(modes: Modes, count: float) -> tuple[Array, Array, Array]:
    """About ``count`` modes: all the longest waves, and then as many from each octave.

    Also gives each one's rank by wavenumber, and its chance of being taken.
    """
    order = np.argsort(modes.squared, kind="stable")
    rank = np.arange(1.0, modes.size + 1)
    chance = np.ones(modes.size)
    if count < modes.size:
        knee = optimize.brentq(lambda k: np.minimum(k / rank, 1).sum() - count, 1e-3, modes.size)
        chance = np.minimum(knee / rank, 1)
    taken = np.diff(np.floor(np.cumsum(chance)), prepend=0) > 0
    return order[taken], rank[taken], chance[taken]
