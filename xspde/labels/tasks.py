"""What surrounds a piece of numerical work: thread limits, progress and the status warning."""

import functools
import sys
import threading
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from xspde._types import Array
from xspde.status import EXPLANATIONS, Status, XspdeWarning

_PROGRESS_DELAY_SECONDS = 3.0
_lock = threading.Lock()
_limit: dict[str, Any] = {"users": 0, "limiter": None}
_warned: set[str] = set()


@functools.cache
def _blas_controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread. The limit is process-wide, so the last task out lifts it."""
    with _lock:
        if _limit["users"] == 0:
            _limit["limiter"] = _blas_controller().limit(limits=1, user_api="blas")
        _limit["users"] += 1
    try:
        yield
    finally:
        with _lock:
            _limit["users"] -= 1
            if _limit["users"] == 0:
                _limit["limiter"].restore_original_limits()


def progress_bar(total: int | None, description: str, unit: str = "slice") -> Any:
    """A tqdm bar that appears only once the work has proved to be long."""
    from tqdm import tqdm

    timing = {"delay": _PROGRESS_DELAY_SECONDS, "mininterval": 1.0, "smoothing": 0}
    return tqdm(total=total, desc=description, unit=unit, leave=False, **timing)


class StatusReport:
    """Warns of bad slices once for a call, however many of its tasks run in this process."""

    def __init__(self) -> None:
        self._key = uuid.uuid4().hex

    def __call__(self, status: Array, names: Any, *, partial: bool = False) -> None:
        """Summarise ``status``, which is ``partial`` when it covers one task of several."""
        codes, counts = np.unique(status[status != Status.OK], return_counts=True)
        with _lock:
            if codes.size == 0 or self._key in _warned:
                return
            _warned.add(self._key)
        lines = [
            f"  {count} with status {code:.0f} ({Status(int(code)).name.lower()}): "
            f"{EXPLANATIONS[Status(int(code))]}"
            for code, count in zip(codes, counts, strict=True)
        ]
        scope = " in the first affected chunk" if partial else ""
        warnings.warn(
            f"{counts.sum()} of {status.size} slices of {', '.join(map(str, names))}{scope} "
            "need a look. To find them all, read 'status' in what .spde.fit(model=...) returns:\n"
            + "\n".join(lines),
            XspdeWarning,
            stacklevel=_user_stack_level(),
        )


def _user_stack_level() -> int:
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("xspde."):
        frame, level = frame.f_back, level + 1
    return level
