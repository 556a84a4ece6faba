"""What the nonlinear equations share: even axes, and runs that hand on their state."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.dynamics.stepper import Equation
from xspde.execution import graphs
from xspde.execution.seeds import slice_keys
from xspde.families.blocks import COMPONENT, BlockFamily
from xspde.geometry.axes import Axis
from xspde.inference.screening import screen
from xspde.labels import conventions as cf
from xspde.labels.places import companion

_RUN_VALUES = 2_000_000  # in one task
_FEWEST_POINTS = 5


class DynamicsFamily(BlockFamily):
    spans = ("space", "time")

    @abstractmethod
    def start(
        self, given: dict[str, Array], values: dict[str, float], rng: np.random.Generator
    ) -> tuple[Equation, Array, Callable[[Array], Array]]:
        """From the model's flat inputs: the equation, its first state, and the function that gives
        a state's ``(outputs, sites)``."""

    @property
    def unit(self) -> float:
        """The unit of length in the equation, for each of the coordinates'."""
        return 1e3 if self.is_metric else 1.0

    def spacing(self, axis: Axis) -> float:
        gaps = np.diff(axis.values)
        # A float32 coordinate is this uneven.
        if gaps.size + 1 < _FEWEST_POINTS or not np.ptp(gaps) <= 0.01 * gaps.mean():
            raise ValueError(
                f"{type(self.model).__name__} needs {_FEWEST_POINTS} or more evenly spaced points "
                f"along {cf.listed(self.space.dims)}. Use .interp(), or .reindex() to mark gaps."
            )
        return float(gaps.mean())

    def given(self, data: xr.Dataset) -> list[xr.Variable]:
        """The model's inputs, which lie along the sites and any slices."""
        allowed = self.places.loop(data.variables[self.names[0]]) | self.places.site_sizes
        return [companion(data, name, "start or force", allowed) for name in self.inputs]

    def map_simulate(
        self, data: xr.Dataset, values: dict[str, float], entropy: int
    ) -> list[xr.Variable]:
        times, step_of = np.unique(self.time.values, return_inverse=True)
        count, arrays = len(self.outputs(data, self.fields[0])), []
        loop = self.places.loop(data.variables[self.names[0]])
        sizes: dict[Hashable, int] = {COMPONENT: count, **self.places.site_sizes}
        steps = graphs.Steps(loop, self.time.dim, sizes, step_of)
        run = partial(self._run, times - times[0], values, steps)
        source = graphs.Source(self.given(data), steps, [(0, 1)])
        length = max(_RUN_VALUES // (count * self.space.sites.size), 1)
        for field in self.fields:
            keys = slice_keys(entropy, field[0], loop, data[self.names[0]]).values
            arrays.append(graphs.map_chain(run, steps, length, keys, source))
        if all(variable.chunks is None for variable in data.variables.values()):
            arrays = list(graphs.compute(arrays, "simulate"))
        runs = [xr.Variable(steps.dims, graphs.in_order(a, step_of, len(loop))) for a in arrays]
        return [one.isel({COMPONENT: output}) for one in runs for output in range(count)]

    def _run(
        self,
        times: Array,
        values: dict[str, float],
        steps: graphs.Steps,
        *arguments: Any,
    ) -> tuple[Array, Any]:
        key, first, stop, pieces, state = arguments
        if state is None:
            given = {}
            for name, (piece,) in zip(self.inputs, pieces, strict=True):
                flat = np.broadcast_to(
                    piece[(0,) * (len(steps.loop) + 2)], self.space.shape
                ).ravel()
                given[name] = screen(flat)[0]
                if np.isnan(given[name]).any():
                    raise ValueError(f"{name!r} has missing values. Fill them first.")
            state = self.start(given, values, np.random.default_rng([*key, 0]))
        equation, z, read = state
        fields = []
        for z in equation.run(z, times, first, stop, key.tolist()):  # noqa: B020
            fields.append(read(z))
        shape = (*(1,) * len(steps.loop), stop - first, *steps.space.values())
        return np.reshape(fields, shape), (equation, z, read)
