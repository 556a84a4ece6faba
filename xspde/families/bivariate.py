"""What the families of `Helmholtz` and `Coupled` share."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import xarray as xr

from xspde._types import Array
from xspde.bivariate.conditional import Layout
from xspde.bivariate.covariance import Covariance, frames, turned_like
from xspde.bivariate.zonal import Circles
from xspde.execution.slices import Arrays
from xspde.families.base import Task
from xspde.families.blocks import BlockFamily, generators
from xspde.geometry.sites import Sites
from xspde.labels.places import Places
from xspde.status import Status

_NO_TIME = "It has no time. Use predict(fit), or leave out model=."


class BivariateFamily(BlockFamily):
    supports = frozenset({"fit", "simulate", "places", "mcmc"})
    cures: ClassVar = {
        "smooth": _NO_TIME,
        "filter": _NO_TIME,
        "mesh": "It needs no mesh. Leave it out.",
    }
    components = 2
    joins_variables = True

    @abstractmethod
    def prior(self, values: Mapping[str, float]) -> tuple[Array, Covariance]:
        """The two components' means, and the covariance, at these parameters."""

    @abstractmethod
    def fitted_prior(self, one: Arrays) -> tuple[Array, Covariance] | None:
        """As `prior`, for one slice's fit. None if that has no estimates."""

    def output_factors(self) -> Array:
        """What each output of the covariance is multiplied by, to be in the result's units."""
        return np.ones(2)

    def modelled(self, sites: Sites) -> Sites:
        """Where the model takes sites to be that are in the data's frame."""
        return sites

    def angles(self, data: xr.Dataset) -> Array | float:
        """Where the first component points at each site, as `frames` takes it."""
        return 0.0

    def prepare(self, data: xr.Dataset, targets: Places, verb: str) -> Layout:
        own, origin, angles = self.modelled(self.space.sites), np.zeros(3), self.angles(data)
        if own.manifold != "sphere":
            origin[:2] = np.nanmean(own.points(), axis=0)
        sites, is_site = wanted, is_target = _placed(frames(own, origin, angles))
        is_turned = bool(np.any(angles))
        if targets.space is not None and targets.space is not self.space:
            wanted, is_target = _placed(frames(self.modelled(targets.space.sites), origin))
            wanted = turned_like(wanted, sites) if is_turned else wanted
        return Layout(sites, wanted, is_site, is_target, None if is_turned else Circles.of(own))

    def pairs(self, one: Arrays, layout: Layout) -> Array:
        """The values as ``(members, sites, 2)``."""
        values = one["values"].reshape(len(one["values"]), 2, -1)
        return values[..., layout.is_site].swapaxes(1, 2)

    def condition_one(self, one: Arrays, layout: Layout, task: Task) -> tuple[Array, int]:
        (values,), outputs = self.pairs(one, layout), self.output_factors().size
        if np.isnan(values).all():
            return np.array(np.nan), Status.TOO_FEW_VALUES
        if (prior := self.fitted_prior(one)) is None:
            return np.array(np.nan), int(one["status"]) or Status.NOT_CONVERGED
        means, covariance = prior
        if task.verb == "sample":
            found = layout.draws(covariance, values - means, outputs, task.rows, generators(one)[0])
            found[:, :2] += means[:, None]
        else:
            found = layout.moments(covariance, values - means, outputs)
            found[:, :2, 0] += means
        return self._rows(found, layout), Status.OK

    def simulate_one(self, one: Arrays, layout: Layout, values: dict[str, float]) -> Array:
        means, covariance = self.prior(values)
        found = covariance.draw(layout.sites, self.output_factors().size, 1, generators(one, 1)[0])
        found[:, :2] += means[:, None]
        return self._rows(found, layout)[0]

    def _rows(self, found: Array, layout: Layout) -> Array:
        """From ``(targets, outputs, rows)``, with NaN for the targets that have no position."""
        rows = np.full((*found.shape[:0:-1], layout.is_target.size), np.nan)
        rows[..., layout.is_target] = found.T * self.output_factors()[:, None]
        return rows.reshape(len(rows), -1)


def _placed(points: Array) -> tuple[Array, Array]:
    is_placed = np.asarray(np.isfinite(points).all(axis=1))
    return points[is_placed], is_placed
