"""Telling the user of outliers: where and when they are, and how much each value counted."""

import math
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.execution.report import MOST_NAMED, StatusReport
from xspde.execution.slices import Arrays, Input
from xspde.families.base import Family
from xspde.inference.outliers import Map, OutlierSearch
from xspde.inference.screening import ADVISORY
from xspde.labels.places import Sizes
from xspde.models.likelihoods import Gaussian
from xspde.status import Status

# Outliers may have caused these. Other statuses stay, and the warning still names the outliers.
_GIVE_WAY = (Status.OK, *ADVISORY)


class OutlierCheck:
    """Of a `BlockFamily`'s job, under a Gaussian likelihood with one noise sd.

    The job's ``loop`` begins with its fields, and it must be given the further `inputs`.
    """

    def __init__(
        self,
        family: Family,
        data: xr.Dataset,
        given: Mapping[str, Input],
        loop: Sizes,
        pooled: Sizes,
        report: StatusReport,
    ) -> None:
        likelihood, space = family.recipe.likelihood, family.space
        self.inputs: dict[str, Input] = {}
        self._search = None
        if not (space and isinstance(likelihood, Gaussian)) or isinstance(likelihood.noise_sd, str):
            return
        self._search = OutlierSearch(space.sites, sum(size > 1 for size in space.shape) > 1)
        scale = family.recipe.options.get("transform")  # the values come transformed
        self._fields = [[f"{scale}({n})" if scale else str(n) for n in f] for f in family.fields]
        self._places, self._report = family.places, report
        self._loop, self._pooled = loop, pooled
        self._is_lazy = any(variable.chunks is not None for variable, _ in given.values())
        numbers = np.arange(math.prod(loop.values())).reshape(tuple(loop.values()))
        self.inputs["slice_number"] = xr.Variable(tuple(loop), numbers), []
        field = data[family.names[0]]
        labels = {
            name: coord.variable
            for name, coord in field.coords.items()
            if name in field.dims or coord.dtype.kind in "MOU"  # dates and the names of stations
        } | {name: space.variables[name] for name in space.pair.names}
        self._labels = {
            name: xr.Variable(label.dims, label.values)
            for name, label in labels.items()
            if label.chunks is None and set(label.dims) <= set(field.dims)
        }

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"inputs": {}}

    def status(self, block: Arrays, status: Array) -> Array:
        """The ``status`` of a screened block's slices, once their outliers have been reported."""
        if self._search is None:
            return status
        status, count = status.copy(), 0
        named: list[str] = []
        fitted = np.broadcast_to(block.get("status", Status.OK), status.shape)
        # A fit that found outliers has told of them already.
        for number in np.flatnonzero(fitted != Status.GROSS_OUTLIERS):
            values, covariates = (
                block[k][number % len(block[k])] for k in ("values", "covariates")
            )
            values = values.reshape(len(values), -1, self._places.size)
            for component, member, place, expected in self._outliers(values, covariates):
                count += 1
                if status[number] in _GIVE_WAY:
                    status[number] = Status.GROSS_OUTLIERS
                if len(named) < MOST_NAMED:
                    field, where = self._where(block["slice_number"][number], member, place)
                    named.append(
                        f"{field[component]} is {values[member, component, place]:.6g} at {where}; "
                        f"its neighbours suggest {expected:.4g}"
                    )
        if count:
            self._report.add_outliers(count, named, self._is_lazy)
        return status

    def _outliers(self, values: Array, covariates: Array) -> Iterator[tuple[int, int, int, float]]:
        """In ``(members, components, places)``: their component, member and place, and what was
        expected there."""
        assert self._search is not None
        entries = [
            (member, places) for member in range(len(values)) for places in self._places_of_maps
        ]
        for component, own in enumerate(values.swapaxes(0, 1)):
            maps = (
                Map(self._site[at], own[member, at], covariates[member % len(covariates)][:, at])
                for member, at in entries
            )
            for number, entry, expected in zip(*self._search.find(maps), strict=True):
                member, at = entries[number]
                yield component, member, np.arange(self._site.size)[at][entry], expected

    @cached_property
    def _site(self) -> Array:
        """Of each place."""
        return np.arange(self._places.size) % math.prod(self._places.site_sizes.values())

    @cached_property
    def _places_of_maps(self) -> list[Any]:
        """One map for each time. The rows of a long table may be in any order."""
        places, sites = self._places, math.prod(self._places.site_sizes.values())
        if not places.is_scattered:
            return [slice(start, start + sites) for start in range(0, places.size, sites)]
        times = xr.Variable([places.time_dim], places.times).set_dims(places.sizes).values.ravel()
        order = np.argsort(times, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(times[order])) + 1)

    def _where(self, number: int, member: int, place: int) -> tuple[list[str], str]:
        index: dict[Hashable, Any] = {}
        for flat, sizes in (
            (number, self._loop),
            (member, self._pooled),
            (place, self._places.sizes),
        ):
            index |= zip(sizes, np.unravel_index(int(flat), tuple(sizes.values())), strict=True)
        field = self._fields[index.pop(next(iter(self._loop)))]
        parts = [
            f"{name}={_text(label.isel(index, missing_dims='ignore').values[()])}"
            for name, label in self._labels.items()
        ]
        parts += [f"index {at} of {dim}" for dim, at in index.items() if dim not in self._labels]
        return field, ", ".join(parts)


def _text(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "s"))
    return f"{value:.6g}" if isinstance(value, np.floating) else str(value)


def assign_weights(fields: xr.Dataset, name: str, weights: xr.Variable) -> xr.Dataset:
    """Add ``name_weight`` beside the field ``name``."""
    key, field = f"{name}_weight", fields[name]
    if key in fields.variables:
        raise ValueError(f"The result needs the name {key!r}. Rename that coordinate.")
    attrs = {k: v for k, v in field.attrs.items() if k == "grid_mapping"}
    attrs |= {"long_name": f"weight of each value of {name}, near 0 if discounted", "units": "1"}
    field = field.assign_attrs(ancillary_variables=f"{field.attrs['ancillary_variables']} {key}")
    return fields.assign(
        {name: field, key: (field.dims, weights.transpose(*field.dims).data, attrs)}
    )
