"""Readying records for a fit, and finding those that cannot be fitted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xspde._types import Array
from xspde.spectral.objective import Record
from xspde.spectral.parameters import Stated
from xspde.status import Status

_FEWEST_VALUES = 8
# A fit with missing cells fills them many times over, so it keeps to about this many values.
_FILLED_VALUES, _FEWEST_FILLED_STEPS = 250_000, 24


def usable(records: Sequence[Record], stated: Stated) -> tuple[list[Record], Status]:
    """The records without their empty steps, and what keeps them from being fitted."""
    kept = [_steps(r, ~np.all(np.isnan(r.values), axis=(1, 2))) for r in records]
    kept = [record for record in kept if record.times.size]
    count = sum(np.count_nonzero(~np.isnan(record.values)) for record in kept)
    if all(isinstance(value, float) for value in stated.values()) and count:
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
    """The one value that records with data hold, if they hold only one."""
    low = min(np.nanmin(record.values) for record in records)
    high = max(np.nanmax(record.values) for record in records)
    return float(low) if high - low <= 1e-14 * abs(high) else None


def levels_of(record: Record) -> Array | None:
    """Each step's one value, or NaN for an empty step, if the record does not vary in space."""
    counts = np.count_nonzero(~np.isnan(record.values), axis=(1, 2))
    if counts.sum() < 2 * np.count_nonzero(counts):  # lone values say nothing about space
        return None
    low, high = (extreme.reduce(record.values, axis=(1, 2)) for extreme in (np.fmin, np.fmax))
    return None if np.any(high - low > 1e-14 * np.abs(high)) else low


def _is_flat(records: Sequence[Record]) -> bool:
    return constant_of(records) is not None or all(levels_of(r) is not None for r in records)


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
    if np.any(np.ptp(columns, axis=1) <= 1e-12 * np.abs(columns).max(axis=1)):
        return True
    return bool(np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(columns)))[0] < 1e-10)


def _known_covariates(record: Record) -> Record:
    """Where a covariate is missing so is the field, and any number will do for it."""
    covariates = {
        name: np.where(np.isnan(array), np.nanmean(array), array)
        if np.isnan(array).any()
        else array
        for name, array in record.covariates.items()
    }
    return Record(record.times, record.values, covariates, record.exact_start)
