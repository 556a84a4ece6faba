"""The one warning of a call, which sums up the slices whose status is not 0."""

import threading
import uuid
from collections import deque
from collections.abc import Hashable, Sequence

import numpy as np

from xspde._types import Array
from xspde.status import EXPLANATIONS, Status, warn

_lock = threading.Lock()
# The latest calls that have warned. Their tasks may each hold their own copy of the report.
_warned: deque[str] = deque(maxlen=1024)


class StatusReport:
    """Work in memory is summed up by `flush`. Lazy work warns from its first affected task."""

    def __init__(self) -> None:
        self._key = uuid.uuid4().hex
        self._statuses: list[Array] = []
        self._names: list[Hashable] = []

    def add(self, status: Array, names: Sequence[Hashable], is_lazy: bool) -> None:
        if is_lazy:
            self._warn(np.ravel(status), names, " in the first affected chunk")
        else:
            self._statuses.append(np.ravel(status))
            self._names += names

    def flush(self) -> None:
        if self._statuses:
            self._warn(np.concatenate(self._statuses), self._names, "")
        self._statuses, self._names = [], []

    def _warn(self, status: Array, names: Sequence[Hashable], scope: str) -> None:
        codes, counts = np.unique(status[status != Status.OK].astype(int), return_counts=True)
        with _lock:
            if codes.size == 0 or self._key in _warned:
                return
            _warned.append(self._key)
        lines = [
            f"  {count} with status {code} ({Status(code).name.lower()}): {EXPLANATIONS[code]}"
            for code, count in zip(codes, counts, strict=True)
        ]
        listed = ", ".join(map(str, dict.fromkeys(names)))
        warn(
            f"{counts.sum()} of {status.size} slices of {listed}{scope} need a look. To find them "
            "all, read 'status' in what .spde.fit(model=...) returns:\n" + "\n".join(lines)
        )
