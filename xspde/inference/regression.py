"""Slices made ready for an engine: screened, standardised and grouped by their missing values."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from xspde._types import Array
from xspde.inference.readout import Readout
from xspde.inference.screening import find_fill_values, screen
from xspde.status import Status


@dataclass(frozen=True)
class Unit:
    """Slices that share parameters: one slice, or a pool. The mean's *design* is a column of ones,
    if the intercept is estimated, and the covariates less ``centres`` over ``spreads``."""

    status: Status
    values: Array  # (slices, sites), NaN where missing
    covariates: Array  # (slices or 1, covariates, sites)
    has_intercept: bool
    offset: float
    scale: float
    centres: Array
    spreads: Array

    @property
    def coefficient_count(self) -> int:
        return self.has_intercept + self.centres.size

    def design(self, covariates: Array) -> Array:
        """The ``(coefficients, sites)`` design for one slice's covariates."""
        standard = (covariates - self.centres[:, None]) / self.spreads[:, None]
        return np.concatenate([np.ones((int(self.has_intercept), standard.shape[1])), standard])

    def to_raw(self) -> tuple[Array, Array]:
        """T and c such that T b + c is the intercept and then each covariate's coefficient, where
        b are the coefficients of the design for the data less ``offset``."""
        matrix = np.diag(np.append(1.0, 1 / self.spreads))
        matrix[0, 1:] = -self.centres / self.spreads
        shift = np.append(self.offset, np.zeros(self.centres.size))
        return matrix[:, 1 - self.has_intercept :], shift


def clean_covariates(covariates: Array) -> Array:
    """As float64, with NaN for infinite and fill values."""
    cleaned = np.where(np.isfinite(covariates), covariates, np.nan).astype(float)
    for place in np.ndindex(covariates.shape[:-1]):
        cleaned[place][find_fill_values(cleaned[place])] = np.nan
    return cleaned


def clean(values: Array, covariates: Array, readout: Readout) -> tuple[Array, Array, Status]:
    """Slices with NaN wherever they cannot be used, their covariates, and the worst fault."""
    finite = np.count_nonzero(np.isfinite(covariates))
    covariates = clean_covariates(covariates)
    usable = ~np.isnan(covariates)
    screened = [screen(one, 1) for one in values]
    statuses = {status for _, status in screened}
    # In a pool, a slice with infinite values is left out and the others go on.
    cleaned = np.array([
        readout.drop_copies(one + np.nan if status == Status.INFINITE_VALUES else one)
        for one, status in screened
    ])  # fmt: skip
    if covariates.shape[1]:
        cleaned[~np.broadcast_to(usable.all(axis=1), cleaned.shape)] = np.nan
    status = Status.OK
    if usable.sum() < finite or Status.FILL_VALUES_IGNORED in statuses:
        status = Status.FILL_VALUES_IGNORED
    if Status.INFINITE_VALUES in statuses:
        status = Status.INFINITE_VALUES
    return cleaned, covariates, status


def make_unit(
    values: Array, covariates: Array, readout: Readout, intercept: float | None, spare: int
) -> Unit:
    """Screen a unit, which needs ``spare`` more observations than its mean has coefficients."""
    cleaned, covariates, status = clean(values, covariates, readout)
    seen = ~np.isnan(cleaned)
    data = cleaned[seen]
    has_intercept, count = intercept is None, covariates.shape[1]
    if data.size < max(has_intercept + count + spare, 1):
        status = status if status == Status.INFINITE_VALUES else Status.TOO_FEW_VALUES
        nothing = np.zeros(count)
        return Unit(
            status, cleaned, covariates, has_intercept, np.nan, np.nan, nothing, nothing + 1
        )

    offset = float(data.mean()) if intercept is None else intercept
    scale = float(np.sqrt(np.mean((data - offset) ** 2)))
    is_constant = scale <= 1e-14 * abs(offset)
    centres, spreads = np.zeros(count), np.ones(count)
    if count:
        used = np.broadcast_to(covariates, (len(values), *covariates.shape[1:])).swapaxes(0, 1)[
            :, seen
        ]
        centres = used.mean(axis=1) * has_intercept
        used = used - centres[:, None]
        spreads = np.sqrt((used**2).mean(axis=1))
        is_flat = spreads <= 1e-12 * np.abs(centres)
        spreads[is_flat] = 1.0
        _, left, rank, _ = np.linalg.lstsq((used / spreads[:, None]).T, data - offset, rcond=1e-7)
        if rank < count or is_flat.any():
            return Unit(
                Status.COLLINEAR_COVARIATES,
                cleaned,
                covariates,
                has_intercept,
                np.nan,
                np.nan,
                centres,
                spreads,
            )
        is_constant |= bool(left.size) and left[0] <= (1e-12 * scale) ** 2 * data.size
    if is_constant and spare:
        status = Status.CONSTANT
    return Unit(status, cleaned, covariates, has_intercept, offset, scale or 1.0, centres, spreads)


def is_usable(unit: Unit) -> bool:
    return not np.isnan(unit.scale) and unit.status != Status.CONSTANT


@dataclass(frozen=True)
class Stack:
    """The columns of slices that have the same missing values. A slice's design and data are the
    ``shared`` columns and its row of ``own``, with the data last."""

    members: list[tuple[int, int]]  # unit and slice
    observed: Array
    columns: Array
    shared: Array
    own: Array


def group_by_mask(
    units: list[Unit], chosen: list[int], keep_empty: bool = False
) -> list[list[tuple[int, int]]]:
    """The slices of the ``chosen`` units, grouped by their missing values."""
    groups = defaultdict(list)
    for number in chosen:
        for index, values in enumerate(units[number].values):
            if not (missing := np.isnan(values)).all() or keep_empty:
                groups[np.packbits(missing).tobytes()].append((number, index))
    return list(groups.values())


def stack(units: list[Unit], members: list[tuple[int, int]], covariates_vary: bool) -> Stack:
    first = units[members[0][0]]
    observed = ~np.isnan(first.values[members[0][1]])
    shared = int(first.has_intercept) if covariates_vary else first.coefficient_count
    each = first.coefficient_count - shared + 1
    columns = np.empty((shared + each * len(members), observed.size))
    columns[:shared] = first.design(first.covariates[0])[:shared]
    own = np.arange(shared, len(columns)).reshape(-1, each)
    for rows, (number, index) in zip(own, members, strict=True):
        unit = units[number]
        if each > 1:
            columns[rows[:-1]] = unit.design(unit.covariates[index])[shared:]
        columns[rows[-1]] = (unit.values[index] - unit.offset) / unit.scale
    columns[:, ~observed] = 0.0
    return Stack(members, observed, columns, np.arange(shared), own)
