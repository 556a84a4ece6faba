"""Fitting, smoothing and drawing one slice of a `Heat` model, in either form.

A slice is a flat list of values, one for each of its domain's points. The mean is a set of columns
that pass through the engine beside the data, so its coefficients are integrated out exactly.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xspde._types import Array
from xspde.inference.markov.heat_domains import Domain, LineDomain
from xspde.inference.markov.heat_line import LineField
from xspde.inference.markov.heat_modes import Points, StationField
from xspde.inference.markov.hyperparameters import (
    Problem,
    Terms,
    coefficients,
    estimate,
    normal_summary,
)
from xspde.inference.scales import Scale
from xspde.inference.screening import screen
from xspde.inference.summaries import SUMMARY_SIZE, point_summary
from xspde.models.base import Parameter
from xspde.priors import Normal
from xspde.status import Status

AMPLITUDES = ("scale", "sigma", "initial_scale", "initial_sigma", "noise_sd")
_MOST_POOLED = 8


@dataclass(frozen=True)
class Slice:
    """The ``values`` and (covariate, entry) ``covariates`` of the usable entries, ``index``.

    ``first`` is a fixed start on the nodes.
    """

    index: Array
    values: Array
    covariates: Array
    first: Array | None
    status: Status

    def take(self, index: Array) -> "Slice":
        rows = np.searchsorted(self.index, index)
        return Slice(index, self.values[rows], self.covariates[:, rows], self.first, self.status)


def read_slice(
    domain: Domain, values: Array, covariates: Array, first: Array, exact: bool
) -> Slice:
    """``first`` holds a fixed start at each position. ``exact`` data average their replicates."""
    points = domain.points
    values, status = screen(values, 0)
    flaws = (Status.INFINITE_VALUES, Status.FILL_VALUES_IGNORED)
    status = status if status in flaws else Status.OK
    start = None
    if isinstance(domain, LineDomain) and domain.start.kind == "fixed":
        first, flaw = screen(first, 0)
        status = status or (flaw if flaw in flaws else Status.OK)
        known = np.flatnonzero(np.isfinite(first + points.sites.x))
        known = known[np.argsort(points.sites.x[known])]
        if known.size == 0:
            status = status or Status.TOO_FEW_VALUES
        else:
            start = np.interp(domain.x, points.sites.x[known], first[known])
    usable = np.isfinite(values + covariates.sum(axis=0) + points.sites.x[points.site])
    index = np.flatnonzero(usable & (status not in (Status.INFINITE_VALUES, Status.TOO_FEW_VALUES)))

    # Exact copies, as overlapping files leave, would pass for evidence that there is no noise.
    place = points.site[index]
    keys = values[index], points.sites.x[place], points.sites.y[place], points.time[index]
    order = np.lexsort(keys)
    changes = [np.append(True, np.diff(key[order]) != 0)[: index.size] for key in keys]
    is_new_place = np.any(changes[1:], axis=0)
    if exact and index.size:
        group, values = np.cumsum(is_new_place) - 1, values.copy()
        values[index[order]] = (np.bincount(group, values[index[order]]) / np.bincount(group))[
            group
        ]
    index = np.sort(index[order[is_new_place | (changes[0] & (not exact))]])
    return Slice(index, values[index], covariates[:, index], start, status)


class _Mean:
    """The columns of the mean, scaled for the arithmetic, and what is taken from the data first."""

    def __init__(self, domain: Domain, slices: Sequence[Slice]) -> None:
        self.domain, stated = domain, domain.model.intercept
        known = np.concatenate(
            [s.values for s in slices] + [s.first for s in slices if s.first is not None]
        )
        self.level, self.sd = (
            (float(known.mean()), float(known.std())) if known.size else (0.0, 0.0)
        )
        self.is_constant = bool(known.size) and np.ptp(known) <= 1e-14 * abs(self.level)
        self.is_free = domain.has_intercept and not isinstance(stated, float)
        self.offset = stated if domain.has_intercept and isinstance(stated, float) else self.level
        self.prior = None
        if self.is_free and isinstance(stated, Normal):
            self.prior = Normal(stated.mean - self.offset, stated.sd)
        elif self.is_free and domain.start.kind in ("fixed", "walk"):
            # As the damping vanishes, such a start leaves the intercept undetermined.
            self.prior = Normal(0.0, 10 * self.sd or 1.0)
        covariates = np.hstack([one.covariates for one in slices])
        self.centres = np.zeros(len(covariates))
        if covariates.size and self.is_free and self.prior is None:
            self.centres = covariates.mean(axis=1)
        self._centred = covariates - self.centres[:, None]
        self._sizes = np.abs(covariates).max(axis=1, initial=0)

    @property
    def is_collinear(self) -> bool:
        if not len(self._centred):
            return False
        columns = self._centred
        if self.is_free or not self.domain.has_intercept:
            columns = columns - columns.mean(axis=1, keepdims=True)
        norms = np.linalg.norm(columns, axis=1, keepdims=True)
        if (norms[:, 0] <= 1e-10 * self._sizes).any():
            return True
        return bool(np.linalg.svd(columns / norms, compute_uv=False)[-1] < 1e-6)

    def design(
        self, one: Slice, covariates: Array, points: Points, field: object, values: Mapping
    ) -> tuple[Array, Array]:
        """At ``points``: the mean's columns, and the part of the mean that is known."""
        ones, known = np.ones(points.site.size), np.full(points.site.size, self.offset)
        if one.first is not None:
            assert isinstance(field, LineField)
            paths = field.grid.path(
                np.column_stack([one.first - self.offset, 0 * one.first + 1]), values
            )
            carried = field.grid.interpolator(points.sites.x[points.site], points.time) @ paths
            ones, known = ones - carried[:, 1], known + carried[:, 0]
        columns = np.vstack([ones, covariates - self.centres[:, None]])
        return columns[0 if self.is_free else 1 :].T, known

    def columns(self, one: Slice, field: object, values: Mapping) -> Array:
        """Those of the mean, and then the data's."""
        points = self.domain.points
        points = Points(points.sites, points.site[one.index], points.time[one.index])
        design, known = self.design(one, one.covariates, points, field, values)
        return np.column_stack([design, one.values - known])

    def summaries(self, mean: Array, covariance: Array) -> list[Array]:
        """Of the intercept, if there is one, and the covariates' coefficients."""
        back = np.eye(mean.size)
        if self.is_free:
            back[0, 1:] = -self.centres
        mean, sds = back @ mean, np.sqrt(np.diagonal(back @ covariance @ back.T))
        mean[: int(self.is_free)] += self.offset
        found = [normal_summary(lambda x: x, *pair) for pair in zip(mean, sds, strict=True)]
        is_fixed = self.domain.has_intercept and not self.is_free
        return [point_summary(self.offset)] * is_fixed + found


def fit_pool(domain: Domain, slices: Sequence[Slice], noise_sd: Parameter, method: str) -> Array:
    """The status, the log evidence, and the summaries of the parameters and then of the mean."""
    stated = domain.stated | {"noise_sd": noise_sd}
    flaw = max(one.status for one in slices)
    count = len(stated) + domain.has_intercept + len(slices[0].covariates)
    row = np.full(2 + count * SUMMARY_SIZE, np.nan)
    summaries = row[2:].reshape(count, SUMMARY_SIZE)
    usable = [one for one in slices if one.index.size]
    if not usable and flaw in (Status.INFINITE_VALUES, Status.TOO_FEW_VALUES):
        row[0] = flaw
        return row
    if not usable and noise_sd is None:  # with no data the noise plays no part
        stated["noise_sd"] = 0.0
    picks = np.linspace(0, len(usable) - 1, min(len(usable), _MOST_POOLED)).round().astype(int)
    mean = _Mean(domain, usable or slices)
    usable = [usable[pick] for pick in picks]
    free = [name for name, value in stated.items() if not isinstance(value, float)]
    needed = 2 * len(free) + len(mean.centres) + domain.start.nullity
    needed += mean.is_free and mean.prior is None
    if mean.is_constant and free and usable:
        row[0] = Status.CONSTANT
        evident = [0.0 if name in AMPLITUDES else np.nan for name in stated]
        evident += [mean.level] * domain.has_intercept + [0.0] * len(mean.centres)
        summaries[:] = point_summary(np.array(evident))
    elif free and usable and all(_levels(domain, one) for one in usable):
        row[0] = Status.CONSTANT
    elif sum(one.index.size for one in usable) < needed or _lacks_times(domain, usable, free):
        row[0] = Status.TOO_FEW_VALUES
    elif mean.is_collinear:
        row[0] = Status.COLLINEAR_COVARIATES
    else:
        try:
            found = estimate(_problem(domain, usable, mean, stated, method))
        except np.linalg.LinAlgError:
            row[0] = Status.NOT_CONVERGED
            return row
        own = [found.summaries[name] for name in stated]
        summaries[:] = own + mean.summaries(found.coefficients, found.covariance)
        status = domain.resolution_status(found.values) if found.converged else Status.NOT_CONVERGED
        row[:2] = status or (flaw if flaw == Status.FILL_VALUES_IGNORED else 0), found.log_evidence
    return row


def _levels(domain: Domain, one: Slice) -> dict[float, float]:
    """The one value at each time, if the slice does not vary in space, and otherwise nothing."""
    time = domain.points.time[one.index]
    times, first, step = np.unique(time, return_index=True, return_inverse=True)
    # Lone values say nothing about space.
    if one.first is not None or time.size < 2 * times.size:
        return {}
    is_flat = np.allclose(one.values, one.values[first][step], rtol=1e-14, atol=0)
    return dict(zip(times, one.values[first], strict=True)) if is_flat else {}


def _lacks_times(domain: Domain, slices: Sequence[Slice], free: Sequence[str]) -> bool:
    """Whether a rate is wanted from data that are all of one time."""
    if not {"damping", "diffusion"} & set(free):
        return False
    times = [domain.points.time[one.index] for one in slices]
    if domain.start.kind == "stationary":
        return all(np.ptp(part) == 0 for part in times)
    return all(part.max() == domain.points.time.min() for part in times)


def _problem(
    domain: Domain, slices: Sequence[Slice], mean: _Mean, stated: Mapping, method: str
) -> Problem:
    parts = [
        (one.take(index), domain.field(index))
        for one in slices
        for index in domain.windows(one.index, len(slices))
    ]
    width = mean.is_free + len(mean.centres) + 1

    def terms(values: dict[str, float]) -> Terms:
        values, total = domain.values(values), Terms(0.0, np.zeros((width, width)), 0)
        for one, field in parts:
            total += field.terms(values, mean.columns(one, field, values))
        return total

    sd = mean.sd or 1.0
    return Problem(
        terms,
        stated,
        domain.scales(sd) | {"noise_sd": Scale(0.1 * sd, 3.0)},
        [name for name in AMPLITUDES if name in stated],
        method,
        domain.dimension,
        mean.prior,
        domain.ridges,
    )


def condition(
    domain: Domain,
    one: Slice,
    values: Mapping[str, float],
    targets: Points,
    covariates: Array,
    count: int,
    seed: Sequence[int],
) -> tuple[Array, Status]:
    """The mean and the sd at the ``targets``, or else ``count`` draws, and what went wrong."""
    out, mean = np.full((count or 2, targets.site.size), np.nan), _Mean(domain, [one])
    known = np.flatnonzero(np.isfinite(targets.sites.x[targets.site]))
    if not np.isfinite(list(values.values())).all():
        if mean.is_constant:
            out[:, known] = mean.level
        elif levels := _levels(domain, one):
            out[:, known] = [levels.get(time, np.nan) for time in targets.time[known]]
        if not count:
            out[1] = np.where(np.isnan(out[0]), np.nan, 0.0)
        return out, one.status
    needed = len(mean.centres) + domain.start.nullity + (mean.is_free and mean.prior is None)
    is_blind = one.index.size == 0 and not isinstance(domain, LineDomain)
    if one.status in (Status.INFINITE_VALUES, Status.TOO_FEW_VALUES):
        return out, one.status
    if is_blind or one.index.size < needed:
        return out, Status.TOO_FEW_VALUES

    targets, values = (
        Points(targets.sites, targets.site[known], targets.time[known]),
        domain.values(values),
    )
    try:
        field = domain.field(one.index, targets)
        columns, rng = mean.columns(one, field, values), np.random.default_rng(seed)
        gram, estimates, errors = (
            field.errors(values, columns, count, rng) if count else field.moments(values, columns)
        )
        effects, covariance, _, _ = coefficients(gram, mean.prior)
    except np.linalg.LinAlgError:
        return out, Status.NOT_CONVERGED
    design, centre = mean.design(one, covariates[:, known], targets, field, values)
    leverage = (design - estimates[:, :-1]) @ np.linalg.cholesky(covariance)
    centre += estimates[:, -1] + (design - estimates[:, :-1]) @ effects
    if count:
        out[:, known] = centre + (errors + leverage @ rng.standard_normal((effects.size, count))).T
    else:
        out[:, known] = centre, np.sqrt(np.maximum(errors, 0) + (leverage**2).sum(axis=1))
    return out, one.status


def free_draws(domain: Domain, first: Array, seeds: Sequence[Sequence[int]]) -> Array:
    """A draw from the model at its points for each seed, with each row of ``first`` as a start."""
    points, out = domain.points, np.full((len(seeds), domain.points.site.size), np.nan)
    known = np.flatnonzero(np.isfinite(points.sites.x[points.site]))
    targets = Points(points.sites, points.site[known], points.time[known])
    values = domain.values(domain.stated | {"noise_sd": 0.0})  # type: ignore[arg-type]
    level = domain.model.intercept if isinstance(domain.model.intercept, float) else 0.0
    rngs = [np.random.default_rng(seed) for seed in seeds]
    field = domain.field(known[:0] if isinstance(domain, LineDomain) else known, targets)
    if isinstance(field, StationField):
        out[:, known] = [field.free_draws(values, 1, rng)[1][:, 0] + level for rng in rngs]
        return out
    out[:, known] = field.free_draws(values, rngs) + level
    if domain.start.kind == "fixed":
        reader = field.grid.interpolator(points.sites.x[targets.site], targets.time)
        nothing = np.full(points.site.size, np.nan), np.empty((0, points.site.size))
        starts = [read_slice(domain, *nothing, row, False).first for row in first]
        filled = [field.grid.x * np.nan if start is None else start for start in starts]
        out[:, known] += (reader @ field.grid.path(np.transpose(filled) - level, values)).T
    return out
