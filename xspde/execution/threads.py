"""One BLAS thread inside a task, since the tasks themselves run side by side."""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_tasks = 0
# By the path of each library: whether a limit holds for the whole process or only for the thread
# that set it, and for the first kind the user's count, to be restored by the last task out.
_is_shared: dict[str, bool] = {}
_suspended: dict[str, tuple[Any, int]] = {}


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> list[Any]:
    """Looked up again whenever the count of ``modules`` changes, as an import may load a BLAS."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set(library: Any, count: int) -> None:
    # From threadpoolctl 3.8, OpenBLAS ignores all but the first thread to set it, until released.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


def _limit(library: Any) -> bool:
    """Limit it for this thread, and tell whether that limits all threads."""
    if library.filepath not in _is_shared:
        other = threading.Thread(target=_set, args=(library, 1))
        other.start()
        other.join()
        _is_shared[library.filepath] = library.num_threads == 1
    _set(library, 1)
    return _is_shared[library.filepath]


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread, and afterwards restore what the user had."""
    global _tasks
    own = []
    with _lock:
        for library in _libraries(len(sys.modules)):
            if (count := library.num_threads or 1) == 1:
                continue
            if _limit(library):
                _suspended[library.filepath] = library, count
            else:
                own.append((library, count))
        _tasks += 1
    try:
        yield
    finally:
        with _lock:
            _tasks -= 1
            if _tasks == 0:
                own += _suspended.values()
                _suspended.clear()
            for library, count in own:
                _set(library, count)
