"""What the nonlinear equations share: even axes, and runs that hand on their state."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable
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
from xspde.labels.kinematics import speed_unit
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
    def is_metric(self) -> bool:
        return self.time.in_seconds and bool(self._metres)

    @property
    def unit(self) -> float:
        """The unit of length in the equation, for each of the coordinates'."""
        return self._metres if self.is_metric and self._metres else 1.0

    @property
    def _metres(self) -> float | None:
        return cf.metres(xr.Variable((), 0, {"units": self.space.length_units}))

    def check_speeds(self, ds: xr.Dataset, names: Iterable[Hashable]) -> None:
        """A flow carries itself, so its units must agree with those of the coordinates."""
        for name in names if self.time.in_seconds else ():
            variable = cf.require_variable(ds, name, "start")
            if not (units := cf.text(variable, "units")):
                continue
            if self.is_metric and speed_unit(variable) != 1:
                raise ValueError(f"{name!r} carries itself, so it must be in m/s, not {units!r}.")
            if not self.is_metric and speed_unit(variable):
                raise ValueError(
                    f"{name!r} is in {units}, but {cf.listed(self.space.dims)} in no unit of "
                    "length. Give the positions in m or km, with their units attribute."
                )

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
        count = len(self.outputs(data, self.fields[0]))
        loop = self.places.loop(data.variables[self.names[0]])
        sizes: dict[Hashable, int] = {COMPONENT: count, **self.places.site_sizes}
        steps = graphs.Steps(loop, self.time.dim, sizes, step_of)
        part = partial(self._run, times - times[0], values, steps)
        source = graphs.Source(self.given(data), steps, [(0, 1)])
        length = max(_RUN_VALUES // (count * self.space.sites.size), 1)
        keys = slice_keys(entropy, self.fields[0][0], loop, data[self.names[0]]).values
        run = graphs.map_chain(part, steps, length, keys, source)
        if all(variable.chunks is None for variable in data.variables.values()):
            (run,) = graphs.compute([run], "simulate")
        found = xr.Variable(steps.dims, graphs.in_order(run, step_of, len(loop)))
        return [found.isel({COMPONENT: output}) for output in range(count)]

    def _run(self, times: Array, values: dict, steps: graphs.Steps, *arguments: Any) -> tuple:
        key, first, stop, pieces, state = arguments
        if state is None:
            given = {}
            for name, (piece,) in zip(self.inputs, pieces, strict=True):
                own = np.broadcast_to(piece[(0,) * (len(steps.loop) + 2)], self.space.shape)
                given[name] = screen(own.ravel())[0]
                if np.isnan(given[name]).any():
                    raise ValueError(f"{name!r} has missing values. Fill them first.")
            state = self.start(given, values, np.random.default_rng([*key, 0]))
        equation, z, read = state
        fields = []
        for z in equation.run(z, times, first, stop, key.tolist()):  # noqa: B020
            fields.append(read(z))
        shape = (*(1,) * len(steps.loop), stop - first, *steps.space.values())
        return np.reshape(fields, shape), (equation, z, read)
