"""`simulate` for `AdvectionDiffusion`."""

import operator
import zlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.labels.checks import entropy
from xspde.labels.fields import field_names
from xspde.labels.outputs import labelled_field, merge_fields
from xspde.labels.spectral import source, statement
from xspde.labels.spectral.fitting import evolving
from xspde.labels.spectral.layout import Layout, find_layout
from xspde.labels.spectral.source import Pieces, Reader, Source
from xspde.labels.tasks import single_threaded_blas
from xspde.limits import require_memory
from xspde.models.advection import AdvectionDiffusion
from xspde.spectral.advection import Setting, advection_law
from xspde.spectral.bases import Basis
from xspde.spectral.draws import draw_field
from xspde.spectral.law import Law
from xspde.spectral.smoother import Smoother

# What None stands for when there are no data to estimate from.
_NEUTRAL = {"aspect": 1.0, "order": 1.0, "pattern_smoothness": 1.0} | dict.fromkeys(
    ("drift_x", "drift_y", "diffusion", "tilt", "intercept"), 0.0
)
_RUN_VALUES = 2**21


def simulate(
    ds: xr.Dataset, model: AdvectionDiffusion, *, seed: int | None, coords: Any, geometry: Any
) -> xr.Dataset:
    model = replace(model, pattern_sd=model.pattern_sd or 0.0)
    names: list[Any] = [None]
    if any(ds[name].ndim >= 3 for name in ds.data_vars if name != model.initial):
        names = evolving(ds, field_names(ds, None, coords, geometry), coords, [model.initial])
    stream, parts = entropy(seed), []
    is_lazy = any(variable.chunks is not None for variable in ds.variables.values())
    for name in names:
        layout = find_layout(ds, name, coords, geometry, model.periodic)
        array = _draws(ds, layout, model, [stream, zlib.crc32(str(name).encode())])
        array = array if is_lazy else source.compute([array], "simulate")[0]
        array = source.in_order(array, layout.step_of)
        values = xr.Variable(layout.dims, array)
        field = ds.assign(field=values)["field"] if name is None else ds[name]
        parts.append(labelled_field(field, values, None, layout.space.carried(ds)))
    return merge_fields(parts)


def _values(model: AdvectionDiffusion, layout: Layout) -> dict[str, float]:
    stated = statement.stated_parameters(model, 0.0, [], layout)
    values = {k: _NEUTRAL.get(k) if value is None else value for k, value in stated.items()}
    if unknown := [name for name, value in values.items() if not isinstance(value, float)]:
        raise ValueError(f"To simulate, give the model a number for each of {unknown}.")
    if values["damping"] == values["diffusion"] == 0:
        raise ValueError("To simulate with damping=0, give the model a positive diffusion.")
    return values  # type: ignore[return-value]


def _draws(ds: xr.Dataset, layout: Layout, model: AdvectionDiffusion, stream: list[int]) -> Any:
    """A chain of tasks for each slice, in which each run of steps starts where the last ended."""
    model = statement.with_schedules(model, layout, layout.times)
    job = _Simulation(
        Reader.of(layout, [], None),
        statement.setting_of(model, layout),
        _values(model, layout),
        len(layout.loop),
    )
    padding = 12 if any(layout.lattice.edged) else 1
    require_memory(8 * 30 * padding * layout.lattice.size, "Simulating on this grid")
    initial: list[xr.Variable] = []
    if model.initial is not None:
        dims: list[Hashable] = [*layout.loop, *layout.space.dims]
        initial = [source.companion(ds, model.initial, "initial state", dims)]
    data = Source(initial, layout, [(0, 1)])
    steps = layout.times.size
    length = max(_RUN_VALUES // (padding * layout.lattice.size), 2)
    spans = [(start, min(start + length, steps)) for start in range(0, steps, length)]

    work, name, job_key = (source.new_name(kind) for kind in ("simulate", "fields", "job"))
    tasks: dict[Any, Any] = {job_key: job}
    for number, index in enumerate(np.ndindex(*layout.loop.values())):
        key, state = np.array([*stream, number]), None
        for n, span in enumerate(spans):
            start = data.keys(index, (0, 1)) if n == 0 else []
            tasks[(work, *index, n)] = (_Simulation.run, job_key, key, *span, start, state)
            tasks[(name, *index, n, 0, 0)] = (operator.getitem, (work, *index, n), 0)
            state = (f"{name}-state", *index, n)
            tasks[state] = (operator.getitem, (work, *index, n), 1)
    chunks = [*((1,) * n for n in layout.loop.values()), [stop - start for start, stop in spans]]
    return source.array_of(name, tasks, data.arrays, [*chunks, *((n,) for n in layout.space.shape)])


@dataclass(frozen=True, eq=False)
class _Simulation:
    reader: Reader
    setting: Setting
    values: dict[str, float]
    loop_count: int

    def run(
        self, key: Array, start: int, stop: int, initial: Pieces, state: Array | None
    ) -> tuple[Array, Array]:
        law, lattice = advection_law(self.values, self.setting), self.setting.lattice
        steps = np.arange(max(start - 1, 0), stop)
        times = self.reader.times
        with single_threaded_blas():
            basis = lattice.padded_basis(law.symbol, times, always=True)
            if initial:
                state = self._initial_state(basis, law, key, initial)
            process = law.process(basis.modes, times[steps], np.zeros(steps.size, bool))
            coefficients, state = draw_field(basis, process, key.tolist(), steps, state)
            fields = basis.inverse(coefficients[start - steps[0] :])
        fields = fields[:, : lattice.shape[0], : lattice.shape[1]] + self.values["intercept"]
        return self.reader.placement.scatter(fields)[(None,) * self.loop_count], state

    def _initial_state(self, basis: Basis, law: Law, key: Array, initial: Pieces) -> Array:
        """A stationary state, moved to agree with the initial field wherever that is given."""
        given = self.reader.read(initial, (0, 1))[0].values - self.values["intercept"]
        times, seen = self.reader.times[:1], np.ones(1, bool)
        process = law.process(basis.modes, times, seen)
        drawn, state = draw_field(basis, process, key.tolist(), np.arange(1))
        smoother = Smoother(basis, replace(law, mean=()), times, ~np.isnan(given), exact_start=True)
        return state + smoother.coefficients(given - smoother.crop(basis.inverse(drawn)))
