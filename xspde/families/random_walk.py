"""The family of `RandomWalk2`, for which every dimension but time is a loop."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np

from xspde._types import Array
from xspde.execution.slices import Arrays, unpacked
from xspde.families.base import Task
from xspde.families.blocks import BlockFamily, generators
from xspde.labels.places import Places
from xspde.progress import advance
from xspde.random_walk.fit import fit_pools
from xspde.random_walk.series import Clock, free_paths, read_series, sample_series, smooth_series
from xspde.status import Status


class RandomWalkFamily(BlockFamily):
    supports = frozenset({"fit", "simulate", "smooth", "filter"})
    cures: ClassVar = {
        "mcmc": "Its posterior is integrated directly. Use method='bayes'.",
        "places": "It gives results for the data's own series, so at= may only set the times.",
    }
    spans = ("time",)
    most_slices = None

    @cached_property
    def _clock(self) -> Clock:
        return Clock(self.time.values)

    def fit_block(self, block: Arrays, prepared: Places) -> Mapping[str, Array]:
        scale, noise_sd = self.stated.values()
        rows = fit_pools(block["values"], self._clock, scale, noise_sd, self.recipe.method)
        return {k: v.data for k, v in unpacked(rows, self.fit_parts(), {"pool": len(rows)}).items()}

    def condition_block(self, block: Arrays, targets: Places, task: Task, out: Array) -> Array:
        assert targets.times is not None
        series = read_series(block["values"][:, 0], self._clock)
        stored = np.column_stack([block["scale"], block["noise_sd"]])
        arguments = series, self._clock, np.broadcast_to(stored, (len(out), 2)), targets.times
        if task.verb == "sample":
            out[:] = sample_series(*arguments, task.rows, block["keys"].tolist())
        else:
            out[:] = smooth_series(*arguments, causal=task.verb == "filter")
        advance(len(out))
        return np.where(series.seen < 2, Status.TOO_FEW_VALUES, Status.OK)

    def simulate_one(self, one: Arrays, prepared: Places, values: dict[str, float]) -> Array:
        clock, draw = self._clock, np.empty(self.places.size)
        path = free_paths(clock.nodes, 1, generators(one, 1)[0], lumped=True)
        draw[clock.order] = path[0, 0, clock.node]
        return draw * (values["scale"] * clock.step**1.5)
