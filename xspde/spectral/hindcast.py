"""Forecasts that are corrected by how earlier ones, made within the record, turned out.

A model that is fitted from one step to the next knows little of slow, large-scale change. So a
forecast is the last field plus only as much of the model's change as hindcasts bear out, and its
variance is at least their mean squared error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xspde._types import Array
from xspde.progress import advance
from xspde.spectral.bases import BANDS, Basis

# Hindcasts at each lead. More would cost time, and overlap too much to add anything.
_STARTS = 16


@dataclass(frozen=True, eq=False)
class Hindcasts:
    """At each of ``leads``: the (lead, band) ``shares`` of the model's change that served best,
    and the mean squared ``errors`` to expect with them. ``span`` is the record's length."""

    basis: Basis
    leads: Array
    shares: Array
    errors: Array
    span: float

    def change(self, change: Array, lead: float) -> Array:
        """What to keep of the (y, x) ``change`` that the model forecasts."""
        shares = np.array([np.interp(lead, self.leads, band) for band in self.shares.T])
        # Far beyond what was tried, the last field is forgotten.
        shares = 1 - (1 - shares) * min(self.span / lead, 1)
        kept = self.basis.forward(change[None]) * shares[self.basis.modes.bands()]
        return self.basis.inverse(kept)[0]

    def error(self, lead: float) -> float:
        """Outside the leads that were tried it grows as a random walk does, for one ``span``."""
        tried = np.clip(lead, self.leads[0], self.leads[-1])
        return float(np.interp(tried, self.leads, self.errors) * min(lead, self.span) / tried)


def hindcasts(
    forecast: Callable[[int, float], Array],
    basis: Basis,
    times: Array,
    values: Array,
    noise_sd: float,
    furthest: float,
) -> Hindcasts | None:
    """``forecast(step, time)`` is a (y, x) field from the steps up to ``step`` alone.

    ``values`` are the (time, y, x) data. None if there are too few steps to try any.
    """
    bands, span = basis.modes.bands(), float(np.ptp(times))
    rows: list[tuple[float, Array, float]] = []
    ahead, latest = 1, {}
    while 2 * ahead < times.size and not (rows and rows[-1][0] >= furthest):
        # The first steps give too poor a mean to stand for a forecast from the whole record.
        first, last = min(times.size // 4, times.size - 2 * ahead - 1), times.size - 1 - ahead
        starts = np.unique(np.linspace(first, last, _STARTS).round()).astype(int)
        sums, count = np.zeros((3, len(BANDS))), 0
        for start in starts.tolist():
            advance()
            if start not in latest:
                latest[start] = forecast(start, times[start])
            seen = ~np.isnan(values[start + ahead])
            pair = np.array([forecast(start, times[start + ahead]), values[start + ahead]])
            model, true = basis.forward(np.where(seen, pair - latest[start], 0))
            for total, a, b in zip(sums, (model, model, true), (model, true, true), strict=True):
                total += np.bincount(bands, (a * b.conj()).real * basis.modes.count, len(BANDS))
            count += np.sum(seen * basis.weights)
        share = np.clip(sums[1] / (sums[0] + 1e-300), 0, 1)
        error = (sums[2] - 2 * share * sums[1] + share**2 * sums[0]).sum() / count - noise_sd**2
        lead = float(np.median(times[starts + ahead] - times[starts]))
        # With n independent cases, one for each lead that fits in their period, estimating the
        # shares makes past errors smaller and new ones larger by 1 / n each (Akaike's allowance).
        cases = max((times[-1] - times[first]) / lead, 2)
        if not rows or lead > rows[-1][0]:
            rows.append((lead, share, max(error, 0) * (cases + 1) / (cases - 1)))
        ahead *= 2
    if not rows:
        return None
    leads, shares, errors = map(np.array, zip(*rows, strict=True))
    return Hindcasts(basis, leads, shares, np.maximum.accumulate(errors), span)
