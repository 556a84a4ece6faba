"""The mean, variance and draws of a field, given a run of steps with any cells missing."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from xspde._types import Array
from xspde.limits import require_memory
from xspde.progress import advance
from xspde.spectral import gap_variance
from xspde.spectral.bases import Basis, Modes
from xspde.spectral.draws import draw_field, draw_noise
from xspde.spectral.gaps import CGOptions, Gaps
from xspde.spectral.kalman import Kalman
from xspde.spectral.process import Process, transitions
from xspde.spectral.state_space import StateSpaceModel
from xspde.spectral.vecchia import NEIGHBOURS, VecchiaPreconditioner

# Values of a block of modes, over all steps, whose gains are held at once.
_BLOCK_VALUES = 2**16
# A run this small is solved to the last digits. In a large one the fill need only be well within
# its own uncertainty, and padding, which acts through the edge alone, settles there almost at once.
_SMALL_RUN = 50_000
_EXACTING, _FOR_GAPS, _FOR_PADDING = CGOptions(1e-6), CGOptions(5e-3), CGOptions(1e-2, 14)
_ROUGH_FOR_GAPS, _ROUGH_FOR_PADDING = CGOptions(0.15, 40), CGOptions(0.1, 3)
# Without padding, more neighbours in the preconditioner cost more time than they save.
_GAP_NEIGHBOURS = 20
# The variance cannot exceed the noise's, so at this share of it there is little for padding to add.
_NEARLY_EXACT = 0.9
# Values that one sweep of the filter may revisit, which sets how far back it revises its fill.
_FILTER_VALUES, _LEAST_LAG = 4_000_000, 6
# Limits on the cost of the variance in gaps: where it is exact, and where it is simulated.
_EXACT_VARIANCE_VALUES, _EXACT_VARIANCE_CELLS = 12_000_000, 2500
_DRAWN_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 1_500_000, 6, 200


class Smoother:
    """Conditions a zero-mean ``model`` on the cells that are ``observed``, ``(time, y, x)``.

    The basis may be larger than the grid, and the rest of it is then unobserved. If ``causal``,
    each step is conditioned on the steps up to it alone.
    """

    def __init__(
        self,
        basis: Basis,
        model: StateSpaceModel,
        times: Array,
        observed: Array,
        *,
        causal: bool = False,
        exact_start: bool = False,
        preconditioner: VecchiaPreconditioner | None = None,
        neighbours: int | None = None,
    ) -> None:
        is_padded = basis.shape != observed.shape[1:]
        self._given = preconditioner
        self._neighbours = neighbours or (NEIGHBOURS if is_padded else _GAP_NEIGHBOURS)
        self.basis, self.model, self.times, self.causal = basis, model, times, causal
        self.seen = np.asarray(observed.any(axis=(1, 2)))
        self._observed, self._exact_start = observed, exact_start
        self.missing = ~self._padded(observed) & self.seen[:, None, None]
        self._complete = not self.missing.any()
        self._padding_only = bool(observed[self.seen].all())
        inside = observed.shape[1:]
        self._options = _FOR_PADDING if self._padding_only else replace(_FOR_GAPS, inside=inside)
        self._rough = replace(_ROUGH_FOR_GAPS, inside=inside)
        if self.missing.size <= _SMALL_RUN:
            self._options = _EXACTING
        elif self._padding_only:
            self._rough = _ROUGH_FOR_PADDING

    @property
    def converged(self) -> bool:
        return self._complete or self._gaps.converged

    def mean(self, values: Array) -> Array:
        """The (time, y, x) conditional mean, given ``values`` at the observed cells."""
        return self.crop(self.basis.inverse(self.coefficients(values)))

    def coefficients(self, values: Array) -> Array:
        """The mean in the basis."""
        options = _ROUGH_FOR_PADDING if self._data_decide else self._options
        return self._condition(self._fields(values), options)

    def variance(self) -> Array:
        """That of complete steps, plus what the error in the missing cells adds."""
        variances = np.empty((self.times.size, self.basis.modes.size))
        for block, kalman in self._blocks():
            variances[:, block] = (
                kalman.filter_variance if self.causal else kalman.smoother_variance()
            )
        base = self.crop(self.basis.cell_variance(variances))
        base = np.maximum(np.broadcast_to(base, self._observed.shape), 0)
        if self._complete or self._data_decide:
            return base
        count = int(self.missing.sum())
        if count <= min(_EXACT_VARIANCE_CELLS, _EXACT_VARIANCE_VALUES / self.missing.size):
            return base + gap_variance.exact(self)
        work = self.missing.size * (self._lag if self.causal else 1)
        draws = int(np.clip(_DRAWN_VALUES // work, _FEWEST_DRAWS, _MOST_DRAWS))
        if self._padding_only:  # padding adds little, and alike at every step
            draws //= 3
        squares = sum(self._error_from_gaps([draw]) ** 2 for draw in range(draws)) / draws
        return gap_variance.pooled(self, base, np.asarray(squares), draws)

    def draw(self, values: Array, key: Sequence[int], steps: Array) -> Array:
        """A draw of the field: one from the model, moved by the smoothed misfit of its own data."""
        field = draw_field(self.basis, self._process, key, steps)[0]
        data = self.basis.inverse(field + draw_noise(self.basis, self._process, key, steps))
        return self.crop(self.basis.inverse(field + self.coefficients(values - self.crop(data))))

    def impute(self, values: Array, key: Sequence[int] | None) -> Array:
        """``values`` with a rough conditional draw in the missing cells, or their mean if None."""
        data = np.zeros_like(values) if key is None else self.crop(self._draw_data(key))
        misfit = self._fields(values - data)
        self._gaps.fill(misfit, self._rough)
        return np.where(self._observed, values, self.crop(misfit) + data)

    def completed(self, values: Array) -> Array:
        """``values`` with any padding, and with a rough mean in the missing cells."""
        fields = self._fields(values)
        if self._complete:
            return fields
        if not self.causal:
            self._gaps.fill(fields, self._rough)
            return fields
        means = self.basis.inverse(self._condition(fields.copy(), self._options))
        return np.where(self.missing, means, fields)

    def states(self, data: Array) -> Array:
        """The filter's (entry, mode) state, given the coefficients of complete steps.

        They come in a stack, of one for each step if causal, and otherwise of the last alone.
        """
        size = self.model.symbol.order + self.model.design(self.times[:1]).size
        runs = np.split(data, len(data) if self.causal else 1)
        states: Array = np.empty((len(runs), size, data.shape[1]), data.dtype)
        for block, kalman in self._blocks():
            state = kalman.start()
            for first, run in enumerate(runs):
                kalman.innovations(np.ascontiguousarray(run[:, block]), first, state)
                states[first, :, block] = state
        return states

    def pattern_and_cycles(self, values: Array) -> Array:
        """The part of the smoothed `mean` that does not move."""
        state = self.states(self.basis.forward(self.completed(values)))[0]
        maps = self.crop(self.basis.inverse(state[self.model.symbol.order :]))
        return np.tensordot(self.model.design(self.times), maps, 1)

    def forecast(self, state: Array, step: int, time: float) -> Array:
        """The (1, y, x) field on the basis's grid at a later ``time``, from one of `states`."""
        symbol, times = self.model.symbol, np.array([self.times[step], time])
        kind, table, turn = transitions(symbol, self.basis.modes, times)
        moving = turn[kind[1]] * (table[kind[1], : symbol.order] * state[: symbol.order]).sum(0)
        return self.basis.inverse(moving + self.model.design(times[1:]) @ state[symbol.order :])

    def crop(self, fields: Array) -> Array:
        return fields[:, : self._observed.shape[1], : self._observed.shape[2]]

    def respond(self, fields: Array, noise_factor: float = 1.0) -> Array:
        """The estimate from complete ``fields``, with the noise's variance times a factor."""
        coefficients = self._recur(self.basis.forward(fields), noise_factor)
        return self.crop(self.basis.inverse(coefficients))

    @cached_property
    def kalman(self) -> Kalman:
        """The gains of all modes, which an iterative solve needs at hand."""
        size = self.model.symbol.order + 2 * len(self.model.mean)
        needed = 8 * self.missing.size * (size + 12) + 8 * NEIGHBOURS * int(self.missing.sum())
        require_memory(needed, "Smoothing this grid with drift or with missing cells")
        return Kalman(self._process, self.basis.dtype)

    @cached_property
    def _process(self) -> Process:
        return self._process_on(self.basis.modes)

    @cached_property
    def preconditioner(self) -> VecchiaPreconditioner:
        return self._given or VecchiaPreconditioner(
            self.basis, self._process_on, self.missing, self.causal, self._neighbours
        )

    @cached_property
    def _gaps(self) -> Gaps:
        return Gaps(self.basis, self.kalman, self.preconditioner)

    @cached_property
    def _data_decide(self) -> bool:
        """Whether a large, whole run is so nearly exact that its padding hardly matters."""
        if self._complete or self._options is not _FOR_PADDING or not self.seen.all():
            return False
        counts = self.basis.modes.count
        variance = self.kalman.filter_variance[-1] @ counts / counts.sum()
        return bool(variance > _NEARLY_EXACT * self.model.noise_sd**2)

    @property
    def _lag(self) -> int:
        return int(np.clip(_FILTER_VALUES // self.missing.size, _LEAST_LAG, self.times.size))

    def _process_on(self, modes: Modes, noise_factor: float = 1.0) -> Process:
        model = replace(self.model, noise_sd=self.model.noise_sd * noise_factor**0.5)
        return model.process(modes, self.times, self.seen, self._exact_start)

    def _blocks(self, noise_factor: float = 1.0) -> Iterator[tuple[slice, Kalman]]:
        """Each block of modes with its gains."""
        if not self._complete and noise_factor == 1:
            yield slice(None), self.kalman
            return
        width = max(_BLOCK_VALUES // self.times.size, 256 if self.model.symbol.steady else 4096)
        for start in range(0, self.basis.modes.size, width):
            block = slice(start, start + width)
            process = self._process_on(self.basis.modes.take(block), noise_factor)
            yield block, Kalman(process, self.basis.dtype)

    def _recur(self, coefficients: Array, noise_factor: float = 1.0) -> Array:
        for block, kalman in self._blocks(noise_factor):
            advance()
            data = np.ascontiguousarray(coefficients[:, block])
            coefficients[:, block] = kalman.filter(data) if self.causal else kalman.smooth(data)
        return coefficients

    def _padded(self, values: Array) -> Array:
        extra = np.subtract(self.basis.shape, values.shape[1:])
        return np.pad(values, ((0, 0), (0, extra[0]), (0, extra[1]))) if extra.any() else values

    def _fields(self, values: Array) -> Array:
        return np.ascontiguousarray(self._padded(np.where(self._observed, values, 0.0)))

    def _condition(self, fields: Array, options: CGOptions) -> Array:
        """The coefficients of the conditional mean. The missing cells are overwritten."""
        if not self._complete:
            if self.causal:
                return self._gaps.filter(fields, options, self._lag)
            self._gaps.fill(fields, options)
        return self._recur(self.basis.forward(fields))

    def _draw_data(self, key: Sequence[int]) -> Array:
        steps = np.arange(self.times.size)
        field = draw_field(self.basis, self._process, key, steps)[0]
        return self.basis.inverse(field + draw_noise(self.basis, self._process, key, steps))

    def _error_from_gaps(self, key: Sequence[int]) -> Array:
        """How far the estimate from simulated data moves when the missing cells are hidden."""
        data = self._draw_data(key)
        complete = self._recur(self.basis.forward(data))
        return self.crop(self.basis.inverse(self._condition(data, self._rough) - complete))
