"""The posterior of a model's outputs at some targets, given one slice."""

from dataclasses import dataclass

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

    def moments(self, covariance: Covariance, values: Array, outputs: int) -> Array:
        """``(targets, outputs, 2)``, the mean and the sd, for ``(sites, 2)`` anomalies."""
        means, explained = self._krige(covariance, values[..., None], outputs, True)
        left = covariance.variances(self.targets, outputs) - explained
        return np.stack([means[..., 0], np.sqrt(left.clip(0))], axis=-1)

    def draws(
        self,
        covariance: Covariance,
        values: Array,
        outputs: int,
        count: int,
        rng: np.random.Generator,
    ) -> Array:
        """``(targets, outputs, count)``: prior draws, each corrected by kriging its misfit."""
        used = np.flatnonzero(~np.isnan(values).all(axis=1))
        if self.targets is self.sites:
            prior = covariance.draw(self.sites, outputs, count, rng)
            observed = prior[used, :2]
        else:
            points = np.vstack([self.sites[used], self.targets])
            observed, prior = np.split(covariance.draw(points, outputs, count, rng), [used.size])
        noise = np.sqrt(covariance.noise)[:, None] * rng.standard_normal((used.size, 2, count))
        misfits = np.repeat(values[..., None], count, axis=2)
        misfits[used] -= observed[:, :2] + noise
        return prior + self._krige(covariance, misfits, outputs, False)[0]

    def _krige(
        self, covariance: Covariance, columns: Array, outputs: int, with_variances: bool
    ) -> tuple[Array, Array]:
        if self.targets is self.sites and self.circles and self.circles.can_krige(columns):
            return self.circles.krige(covariance, self.sites, columns, outputs)
        return krige(covariance, self.sites, columns, self.targets, outputs, with_variances)
