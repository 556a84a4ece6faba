"""How well a straight line, a model at rest and a local drift predict steps that are held out."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import special

from xspde._types import Array
from xspde.inference.parameters import Values
from xspde.spectral.advection import Setting, state_space_model
from xspde.spectral.between import interpolated
from xspde.spectral.estimate import first_steps
from xspde.spectral.grid import Grid
from xspde.spectral.local_drift import AT_REST, LocalDrift
from xspde.spectral.objective import Record
from xspde.spectral.smoother import Smoother

# Every fourth step is held out, so that most intervals remain to estimate a drift from. That is
# repeated on other steps until there are enough to compare by.
_STRIDE, _ENOUGH_HELD_OUT = 4, 4
# With fewer steps than the model has parameters, the simple choice stays unless it loses at a
# level that is strict, because a user's record may be cut into hundreds of such runs. With more,
# a gain of one standard error decides.
SHORT_RECORD, _STRICT, _LIKELY = 16, 0.001, 0.16
# The side, in cells, of the part of a large grid on which a choice is made, to bound its cost.
_TRIAL_SIDE = 160


class HeldOut:
    """The mean squared errors, at each held-out step, of a straight line, of the model as it was
    fitted, and of the model with a local drift that is estimated without those steps.

    ``complete`` are the ``records`` with their gaps filled. Only observed cells are scored.
    """

    def __init__(
        self,
        complete: Sequence[Record],
        records: Sequence[Record],
        values: Values,
        setting: Setting,
        tries_local: bool,
    ) -> None:
        self._setting, (self._grid, part) = setting, _trial_grid(setting.grid)
        self._is_short = max(record.times.size for record in records) < SHORT_RECORD
        model, still = (state_space_model(v, setting) for v in (values, values | AT_REST))
        self._held: list[tuple[Array, Array]] = []  # each fold's times, and which are held out
        self._drifts: list[tuple[LocalDrift, Array]] = []  # and its drift, with the held-out data
        rows: list[Array] = []
        pairs = zip(first_steps(complete), first_steps(records), strict=True)
        for first, (record, given) in product((2, 1, 3), pairs):
            times, observed = record.times, _scored(~np.isnan(given.values[part]))
            is_held = (np.arange(times.size) % _STRIDE == first) & observed.any(axis=(1, 2))
            is_held[-1] = False
            if len(rows) >= _ENOUGH_HELD_OUT * (1 + self._is_short) or not is_held.any():
                continue
            fields, kept = (record.values - record.trend(values))[part], ~is_held
            basis = self._grid.padded_basis(model.symbol, times)
            plain = Smoother(basis, model, times, self._cells(kept)).mean(fields)
            guesses = [interpolated(plain[kept], times[kept], times[is_held]), plain[is_held]]
            if tries_local:
                drift = LocalDrift(self._grid, still, times[kept], fields[kept])
                guesses.append(drift.held_out(times[is_held], still))
                self._drifts.append((drift, np.where(observed, fields, np.nan)[is_held]))
            self._held.append((times, is_held))
            squares = np.square(np.array(guesses) - fields[is_held])
            rows += list(squares.mean(axis=(2, 3), where=observed[is_held])[[0, 1, -1]].T)
        self._line, self._plain, self._local = np.reshape(rows, (-1, 3)).T

    def prefers_local(self, is_understated: bool) -> bool:
        """If this trial understates the gain, any gain will do.

        It does so for a model that reverts to its mean within a step, and so carries next to
        nothing across two, and for gaps that last several steps, over which features move further.
        """
        level = _STRICT if self._is_short else 0.5 if is_understated else _LIKELY
        return _is_lower(self._local, self._plain, level)

    def prefers_line(self, is_local: bool) -> bool:
        own = self._local if is_local else self._plain
        if self._is_short:
            return not _is_lower(own, self._line, _STRICT)
        return _is_lower(self._line, own, _LIKELY)

    def error(self, values: Values) -> float:
        """The local drift's mean squared error under other ``values``, summed over the steps."""
        model, total = state_space_model(values, self._setting), 0.0
        for (times, is_held), (drift, fields) in zip(self._held, self._drifts, strict=True):
            squares = (drift.held_out(times[is_held], model) - fields) ** 2
            total += np.nanmean(squares, axis=(1, 2)).sum()
        return total

    def widening(self, values: Values, is_local: bool) -> float:
        """How many times its sd the model's error was, or 1 if it was no larger."""
        # A uniform drift leaves the variance as it is.
        model, basis = state_space_model(values | AT_REST, self._setting), self._grid.basis()
        found, expected = self.error(values) if is_local else self._plain.sum(), 0.0
        for times, is_held in self._held:
            variance = Smoother(basis, model, times, self._cells(~is_held)).variance()
            expected += variance[is_held].mean(axis=(1, 2)).sum()
            found -= is_held.sum() * model.noise_sd**2
        return float(np.sqrt(found / expected)) if found > expected > 0 else 1.0

    def _cells(self, steps: Array) -> Array:
        return np.broadcast_to(steps[:, None, None], (steps.size, *self._grid.shape))


def _scored(observed: Array) -> Array:
    """The observed cells that the steps on both sides saw too, in each step that has any.

    A gap next to a held-out step was filled from that step by the model at rest, which would
    favour that model.
    """
    flanked = observed & np.roll(observed, 1, axis=0) & np.roll(observed, -1, axis=0)
    return np.where(flanked.any(axis=(1, 2), keepdims=True), flanked, observed)


def _is_lower(first: Array, second: Array, level: float) -> bool:
    """Student's paired test, one-sided, on the logarithms."""
    if first.size < 2:
        return False
    gain = np.log(second + 1e-300) - np.log(first + 1e-300)
    error = gain.std(ddof=1) / np.sqrt(gain.size)
    return bool(gain.mean() > special.stdtrit(gain.size - 1, 1 - level) * error)


def _trial_grid(grid: Grid) -> tuple[Grid, tuple[slice, ...]]:
    """The grid, or else its middle as a plane: on the globe, in the northern westerlies."""
    if grid.size <= 2 * _TRIAL_SIDE**2:
        return grid, (slice(None),)
    ny, nx = (min(n, _TRIAL_SIDE) for n in grid.shape)
    middle = grid.shape[0] // 2 if grid.latitudes is None else 3 * grid.shape[0] // 4
    top, left = min(middle - ny // 2, grid.shape[0] - ny), (grid.shape[1] - nx) // 2
    return Grid((ny, nx), grid.spacing), np.s_[:, top : top + ny, left : left + nx]
