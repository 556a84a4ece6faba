"""The one warning of a call, which sums up the slices whose status is not 0."""

import threading
import uuid
from collections import deque
from collections.abc import Hashable, Sequence

import numpy as np

from xspde._types import Array
from xspde.status import EXPLANATIONS, Status, warn

# So many outliers are named in a warning.
MOST_NAMED = 5
_lock = threading.Lock()
# The latest calls that have warned. Their tasks may each hold their own copy of the report.
_warned: deque[str] = deque(maxlen=1024)


def _is_first(key: str) -> bool:
    with _lock:
        if is_first := key not in _warned:
            _warned.append(key)
    return is_first


def _named(count: int, first: Sequence[str]) -> str:
    lines = [f"  Outlier: {line}" for line in first[:MOST_NAMED]]
    return "\n".join(lines + [f"  and {count - len(lines)} more outliers"] * (count > len(lines)))


class WarnsOnce:
    """Only the first of its warnings in each process is given."""

    def __init__(self) -> None:
        self._key = uuid.uuid4().hex

    def warn(self, message: str) -> None:
        if _is_first(self._key):
            warn(message)


class StatusReport:
    """Work in memory is summed up by `flush`. Lazy work warns from its first affected task."""

    def __init__(self) -> None:
        self._key = uuid.uuid4().hex
        self._statuses: list[Array] = []
        self._names: list[Hashable] = []
        self._outliers: list[str] = []
        self._outlier_count = 0

    def add(self, status: Array, names: Sequence[Hashable], is_lazy: bool) -> None:
        if is_lazy:
            status = np.where(status == Status.GROSS_OUTLIERS, Status.OK, status)
            self._warn(np.ravel(status), names, " in the first affected chunk")
        else:
            self._statuses.append(np.ravel(status))
            self._names += names

    def add_outliers(self, count: int, first: Sequence[str], is_lazy: bool) -> None:
        """Lazy work tells of them apart, lest an earlier chunk has used up the warning."""
        if not is_lazy:
            self._outliers += first
            self._outlier_count += count
        elif _is_first(f"{self._key}-outliers"):
            code = Status.GROSS_OUTLIERS
            warn(
                f"In the first affected chunk, {EXPLANATIONS[code]}. Each slice with any has "
                f"status {code:d} in what .spde.fit() returns.\n{_named(count, first)}"
            )

    def flush(self) -> None:
        if self._statuses:
            self._warn(np.concatenate(self._statuses), self._names, "")
        self._statuses, self._names, self._outliers, self._outlier_count = [], [], [], 0

    def _warn(self, status: Array, names: Sequence[Hashable], scope: str) -> None:
        codes, counts = np.unique(status[status != Status.OK].astype(int), return_counts=True)
        if codes.size == 0 or not _is_first(self._key):
            return
        lines = [
            f"  {count} with status {code} ({Status(code).name.lower()}): {EXPLANATIONS[code]}"
            for code, count in zip(codes, counts, strict=True)
        ]
        lines += [_named(self._outlier_count, self._outliers)] * bool(self._outlier_count)
        listed = ", ".join(map(str, dict.fromkeys(names)))
        warn(
            f"{counts.sum()} of {status.size} slices of {listed}{scope} need a look. To find them "
            "all, read 'status' in what .spde.fit(model=...) returns:\n" + "\n".join(lines)
        )
