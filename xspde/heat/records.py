"""Fitting, smoothing and drawing one record of a `Heat` model, in either form.

A record is a flat list of values, one for each of its domain's points.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xspde._types import Array
from xspde.heat.domains import Domain, LineDomain
from xspde.heat.line import LineField
from xspde.heat.stations import Points, StationField
from xspde.inference.linear_gaussian import LinearGaussian
from xspde.inference.linear_mean import InterceptPrior, LinearMean, Regression, Terms, summed
from xspde.inference.parameters import ParameterSpace, Scale, Stated, free_names
from xspde.inference.posterior import Posterior
from xspde.inference.screening import flat_levels, is_collinear, is_constant, screen
from xspde.inference.summaries import MEDIAN
from xspde.models.base import fixed
from xspde.status import Status

AMPLITUDES = ("scale", "sigma", "initial_scale", "initial_sigma", "noise_sd")
# So many members of a pool split one record's budget of steps. Each further one adds a share.
_SHARING_MEMBERS = 8


@dataclass(frozen=True)
class Record:
    """The ``values`` and (covariate, entry) ``covariates`` of the usable entries, ``index``.

    ``first`` is a fixed start on the nodes, and ``status`` tells of any flaw in it.
    """

    index: Array
    values: Array
    covariates: Array
    first: Array | None
    status: int

    def take(self, index: Array) -> "Record":
        rows = np.searchsorted(self.index, index)
        return Record(index, self.values[rows], self.covariates[:, rows], self.first, self.status)


def _start(domain: Domain, first: Array) -> tuple[Array | None, int]:
    """A fixed start on the nodes, from its value at each position. NaN if it cannot be used."""
    if not (isinstance(domain, LineDomain) and domain.start.kind == "fixed"):
        return None, Status.OK
    (first, flaw), x = screen(first), domain.points.sites.x
    known = np.flatnonzero(np.isfinite(first + x))
    if known.size == 0 or flaw == Status.INFINITE_VALUES:
        return domain.x * np.nan, int(flaw) or Status.TOO_FEW_VALUES
    known = known[np.argsort(x[known])]
    return np.interp(domain.x, x[known], first[known]), int(flaw)


def read_record(
    domain: Domain, values: Array, covariates: Array, first: Array, exact: bool
) -> Record:
    """``first`` holds a fixed start at each position. ``exact`` data average their replicates."""
    points, (start, status) = domain.points, _start(domain, first)
    usable = np.isfinite(values + points.sites.x[points.site])
    index = np.flatnonzero(usable & (start is None or np.isfinite(start).all()))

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
    return Record(index, values[index], covariates[:, index], start, status)


class _Mean:
    """The linear mean of some records, with the start's share of it."""

    def __init__(self, domain: Domain, records: Sequence[Record], method: str = "bayes") -> None:
        self.domain, stated = domain, domain.model.intercept
        data = np.concatenate([one.values for one in records])
        known = np.concatenate([data, *(one.first for one in records if one.first is not None)])
        self.level, self.sd = (
            (float(known.mean()), float(known.std())) if known.size else (0.0, 0.0)
        )
        self.is_constant = bool(is_constant(known))
        covariates = np.hstack([one.covariates for one in records])
        intercept = fixed(stated) if domain.has_intercept else self.level
        # A start that is flat in its level takes the place of the intercept.
        self.is_collinear = is_collinear(covariates, intercept is None or not domain.has_intercept)
        self.linear = LinearMean.of(data, covariates, intercept, 0)
        if self.linear.status != Status.OK:  # a prior may yet determine the mean
            offset = self.level if intercept is None else intercept
            self.linear = LinearMean.raw(intercept is None, offset, len(covariates))
        self.prior = self.linear.prior(stated, method)
        if self.prior is None and intercept is None and domain.start.kind in ("fixed", "walk"):
            # As the damping vanishes, such a start leaves the intercept undetermined.
            row, centre = self.linear.to_raw()[0][0], self.level - self.linear.offset
            self.prior = InterceptPrior(row, centre, 10 * self.sd or 1.0)
        self.needed = self.linear.coefficient_count - bool(self.prior) + domain.start.nullity

    def design(
        self, one: Record, covariates: Array, points: Points, field: object, values: Mapping
    ) -> tuple[Array, Array]:
        """At ``points``: the mean's columns, and the part of the mean that is known."""
        offset = self.linear.offset
        columns, known = self.linear.design(covariates), np.full(points.site.size, offset)
        if one.first is not None:
            assert isinstance(field, LineField)
            paths = field.grid.path(
                np.column_stack([one.first - offset, 0 * one.first + 1]), values
            )
            carried = field.grid.interpolator(points.sites.x[points.site], points.time) @ paths
            columns[: int(self.linear.has_intercept)] -= carried[:, 1]
            known += carried[:, 0]
        return columns.T, known

    def columns(self, one: Record, field: object, values: Mapping) -> Array:
        """Those of the mean, and then the data's."""
        points = self.domain.points.take(one.index)
        design, known = self.design(one, one.covariates, points, field, values)
        return np.column_stack([design, one.values - known])


def fit_pool(
    domain: Domain, records: Sequence[Record], stated: Stated, betas: Sequence[str], method: str
) -> Posterior:
    """``stated`` is of the field and the noise. ``betas`` names the covariates' coefficients."""
    flaw = max(one.status for one in records)
    usable = [one for one in records if one.index.size]
    if not usable and flaw in (Status.INFINITE_VALUES, Status.TOO_FEW_VALUES):
        return Posterior(flaw)
    if not usable and stated["noise_sd"] is None:  # with no data the noise plays no part
        stated = {**stated, "noise_sd": 0.0}
    mean, free = _Mean(domain, usable or records, method), free_names(stated)
    if mean.is_constant and free and usable:
        evident = dict.fromkeys([*AMPLITUDES, *betas], 0.0) | {"intercept": mean.level}
        return Posterior.exact(Status.CONSTANT, evident)
    if free and usable and all(_levels(domain, one) for one in usable):
        return Posterior(Status.CONSTANT)
    count = sum(one.index.size for one in usable)
    if count < 2 * len(free) + mean.needed or _lacks_times(domain, usable, free):
        return Posterior(Status.TOO_FEW_VALUES)
    if mean.is_collinear:
        return Posterior(Status.COLLINEAR_COVARIATES)

    parts = [
        (one.take(index), domain.field(index))
        for one in usable
        for index in domain.windows(one.index, min(len(usable), _SHARING_MEMBERS))
    ]
    nothing = Terms(0.0, np.zeros((mean.linear.coefficient_count + 1,) * 2), 0)

    def terms(values: dict[str, float]) -> Terms:
        values = domain.values(values)
        own = [field.terms(values, mean.columns(one, field, values)) for one, field in parts]
        return summed([nothing, *own])

    sd = mean.sd or 1.0
    scales = domain.scales(sd) | {"noise_sd": Scale(0.1 * sd, 3.0)}
    space = ParameterSpace(stated, scales, method, domain.dimension)
    amplitudes = [name for name in AMPLITUDES if name in stated]
    model = LinearGaussian(terms, space, mean.linear, amplitudes, mean.prior, domain.ridges)
    found = model.fit(["intercept", *betas])
    if found.status != Status.OK:
        return found
    medians = {name: summary[MEDIAN] for name, summary in found.summaries.items()}
    return replace(found, status=flaw or domain.resolution_status(medians))


def _levels(domain: Domain, one: Record) -> dict[float, float]:
    return flat_levels(domain.points.time[one.index], one.values) if one.first is None else {}


def _lacks_times(domain: Domain, records: Sequence[Record], free: Sequence[str]) -> bool:
    """Whether a rate is wanted from data that are all of one time."""
    if not {"damping", "diffusion"} & set(free):
        return False
    times = [domain.points.time[one.index] for one in records]
    if domain.start.kind == "stationary":
        return all(np.ptp(part) == 0 for part in times)
    return all(part.max() == domain.points.time.min() for part in times)


def condition(
    domain: Domain,
    one: Record,
    values: Mapping[str, float],
    targets: Points,
    covariates: Array,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, int]:
    """The ``(2, targets)`` mean and sd, or else ``count`` draws, and what went wrong."""
    out, mean = np.full((count or 2, targets.site.size), np.nan), _Mean(domain, [one])
    known = targets.placed
    if not np.isfinite(list(values.values())).all():
        if mean.is_constant:
            out[:, known] = mean.level
        elif levels := _levels(domain, one):
            out[:, known] = [levels.get(time, np.nan) for time in targets.time[known]]
        if not count:
            out[1] = np.where(np.isnan(out[0]), np.nan, 0.0)
        return out, one.status
    if one.status in (Status.INFINITE_VALUES, Status.TOO_FEW_VALUES):
        return out, one.status
    if one.index.size < max(mean.needed, not isinstance(domain, LineDomain)):
        return out, Status.TOO_FEW_VALUES

    targets, values = targets.take(known), domain.values(values)
    field = domain.field(one.index, targets)
    columns = mean.columns(one, field, values)
    gram, estimates, errors = (
        field.errors(values, columns, count, rng) if count else field.moments(values, columns)
    )
    effects, covariance = Regression(Terms(0.0, gram, 0), mean.prior).linear(1.0)
    design, centre = mean.design(one, covariates[:, known], targets, field, values)
    leverage = (design - estimates[:, :-1]) @ np.linalg.cholesky(covariance)
    centre += estimates[:, -1] + (design - estimates[:, :-1]) @ effects
    if count:
        out[:, known] = centre + (errors + leverage @ rng.standard_normal((effects.size, count))).T
    else:
        out[:, known] = centre, np.sqrt(np.maximum(errors, 0) + (leverage**2).sum(axis=1))
    return out, one.status


def free_draws(
    domain: Domain, values: Mapping[str, float], first: Array, rngs: Sequence[np.random.Generator]
) -> Array:
    """A draw from the model at its points for each generator, with rows of ``first`` as starts."""
    out, known = np.full((len(rngs), domain.points.site.size), np.nan), domain.points.placed
    targets, values = domain.points.take(known), domain.values(values)
    level = values.get("intercept", fixed(domain.model.intercept) or 0.0)
    field = domain.field(known[:0] if isinstance(domain, LineDomain) else known, targets)
    if isinstance(field, StationField):
        out[:, known] = [field.free_draws(values, 1, rng)[1][:, 0] + level for rng in rngs]
        return out
    out[:, known] = field.free_draws(values, rngs) + level
    if domain.start.kind == "fixed":
        reader = field.grid.interpolator(targets.sites.x[targets.site], targets.time)
        starts = np.column_stack([_start(domain, row)[0] for row in first])  # type: ignore[misc]
        out[:, known] += (reader @ field.grid.path(starts - level, values)).T
    return out
