"""Readying records for a fit, and finding those that cannot be fitted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xspde.inference.parameters import Stated, free_names
from xspde.inference.screening import flat_levels, is_collinear, is_constant
from xspde.spectral.objective import Record
from xspde.status import Status

_FEWEST_VALUES = 8
# A fit with missing cells fills them many times over, so it keeps to about this many values.
_FILLED_VALUES, _FEWEST_FILLED_STEPS = 250_000, 24


def usable(records: Sequence[Record], stated: Stated) -> tuple[list[Record], Status]:
    """The records without their empty steps, and what keeps them from being fitted."""
    kept = [_steps(r, ~np.all(np.isnan(r.values), axis=(1, 2))) for r in records]
    kept = [record for record in kept if record.times.size]
    count = sum(np.count_nonzero(~np.isnan(record.values)) for record in kept)
    if count and not free_names(stated):
        return [_known_covariates(record) for record in kept], Status.OK
    if count and _is_flat(kept):
        return kept, Status.CONSTANT
    if count < _FEWEST_VALUES or max(record.times.size for record in kept) < 2:
        return kept, Status.TOO_FEW_VALUES
    if any(np.isnan(record.values).any() for record in kept):
        length = max(_FILLED_VALUES // (kept[0].values[0].size * len(kept)), _FEWEST_FILLED_STEPS)
        shorter = [_steps(record, _fullest(record, length)) for record in kept]
        kept = kept if _is_flat(shorter) else shorter
    if _are_collinear(kept):
        return kept, Status.COLLINEAR_COVARIATES
    return [_known_covariates(record) for record in kept], Status.OK


def constant_of(records: Sequence[Record]) -> float | None:
    """The one value that the records hold, if they hold only one."""
    ends = np.array([end.reduce(r.values, None) for r in records for end in (np.fmin, np.fmax)])
    return float(np.nanmin(ends)) if is_constant(ends) else None


def levels_of(record: Record) -> dict[float, float]:
    """The one value at each time, if the record does not vary in space, and otherwise nothing."""
    seen = ~np.isnan(record.values)
    if (seen.any(axis=(1, 2)) & ~is_constant(record.values, (1, 2))).any():  # the quick way out
        return {}
    return flat_levels(record.times[seen.nonzero()[0]], record.values[seen])


def _is_flat(records: Sequence[Record]) -> bool:
    return constant_of(records) is not None or all(map(levels_of, records))


def _steps(record: Record, keep: Any) -> Record:
    return record if keep.all() else record.steps(keep)


def _fullest(record: Record, length: int) -> np.ndarray:
    """The run of ``length`` steps that has the most data, or the one from an exact start."""
    counts = np.count_nonzero(~np.isnan(record.values), axis=(1, 2))
    sums = np.convolve(counts, np.ones(min(length, counts.size), int), "valid")
    start = 0 if record.exact_start else int(sums.argmax())
    return (np.arange(counts.size) >= start) & (np.arange(counts.size) < start + length)


def _are_collinear(records: Sequence[Record]) -> bool:
    if not records[0].covariates:
        return False
    columns = np.concatenate(
        [[array[~np.isnan(r.values)] for array in r.covariates.values()] for r in records], axis=1
    )
    return is_collinear(columns)


def _known_covariates(record: Record) -> Record:
    """Where a covariate is missing so is the field, and any number will do for it."""
    covariates = {
        name: np.where(np.isnan(array), np.nanmean(array), array)
        if np.isnan(array).any()
        else array
        for name, array in record.covariates.items()
    }
    return Record(record.times, record.values, covariates, record.exact_start)
