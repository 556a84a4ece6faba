"""The posterior of a model's outputs at some targets, given one slice."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xspde._types import Array
from xspde.bivariate.covariance import Covariance
from xspde.bivariate.kriging import krige
from xspde.bivariate.zonal import Circles


@dataclass(frozen=True, eq=False)
class Layout:
    """Sites and targets as rows of `frames`, without those whose position is unknown.

    ``targets`` is ``sites`` itself for the data's own places. The masks tell which were kept.
    """

    sites: Array
    targets: Array
    is_site: Array
    is_target: Array
    circles: Circles | None

    def without_copies(self, values: Array) -> Array:
        """``(members, sites, 2)``. An exact copy, as at 0° and 360°, would seem to show that there
        is no noise, so it counts once."""
        shared, place = self._shared_places
        values = values.copy()
        for row in (own for member in values for own in member.T) if shared.size else ():
            first = np.unique(place + 1j * np.nan_to_num(row[shared], nan=1e300), True)[1]
            row[np.delete(shared, first)] = np.nan
        return values

    def moments(self, covariance: Covariance, columns: Array, outputs: int) -> tuple[Array, Array]:
        """``(targets, outputs, count)`` means, for ``(sites, 2, count)`` anomalies, and the
        ``(targets, outputs)`` variances."""
        means, explained = self._krige(covariance, columns, outputs, True)
        return means, (covariance.variances(self.targets, outputs) - explained).clip(0)

    def draws(
        self, covariance: Covariance, columns: Array, outputs: int, rng: np.random.Generator
    ) -> Array:
        """One for each column: a draw from the prior, corrected by kriging its misfit."""
        count = columns.shape[-1]
        used = np.flatnonzero(~np.isnan(columns[..., 0]).all(axis=1))
        if self.targets is self.sites:
            prior = covariance.draw(self.sites, outputs, count, rng)
            observed = prior[used, :2]
        else:
            points = np.vstack([self.sites[used], self.targets])
            observed, prior = np.split(covariance.draw(points, outputs, count, rng), [used.size])
        noise = np.sqrt(covariance.noise)[:, None] * rng.standard_normal((used.size, 2, count))
        misfits = columns.copy()
        misfits[used] -= observed[:, :2] + noise
        return prior + self._krige(covariance, misfits, outputs, False)[0]

    @cached_property
    def _shared_places(self) -> tuple[Array, Array]:
        """The sites that share their position and axes with another, and a label for each place."""
        size = np.abs(self.sites[:, :3]).max(initial=0) or 1.0
        rounded = (self.sites[:, :6] / np.repeat([size, 1], 3)).round(9) + 0.0  # without -0
        keys = np.ascontiguousarray(rounded).view("V48").ravel()
        _, place, counts = np.unique(keys, return_inverse=True, return_counts=True)
        shared = np.flatnonzero(counts[place] > 1)
        return shared, place[shared]

    def _krige(
        self, covariance: Covariance, columns: Array, outputs: int, with_variances: bool
    ) -> tuple[Array, Array]:
        if self.targets is self.sites and self.circles and self.circles.can_krige(columns):
            return self.circles.krige(covariance, self.sites, columns, outputs)
        return krige(covariance, self.sites, columns, self.targets, outputs, with_variances)
