"""How numerics tell that work goes on, which moves the bar and lets Ctrl-C stop other threads."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Listener = Callable[[int], object]

_DELAY_SECONDS = 3.0
_listener: ContextVar[Listener] = ContextVar("listener", default=lambda count: None)


def advance(count: int = 0) -> None:
    """Tell of ``count`` finished slices or windows. Call it with none inside any long loop."""
    _listener.get()(count)


def listen(listener: Listener) -> None:
    """Have ``listener`` told of this thread's work from now on."""
    _listener.set(listener)


@contextmanager
def _listening(listener: Listener) -> Iterator[Listener]:
    token = _listener.set(listener)
    try:
        yield listener
    finally:
        _listener.reset(token)


def uncounted() -> AbstractContextManager[Listener]:
    """A context for preliminary fits, which keep the bar alive but finish no slice."""
    outer = _listener.get()
    return _listening(lambda count: outer(0))


@contextmanager
def progress_bar(total: int, description: str, unit: str = "slice") -> Iterator[Listener]:
    """A tqdm bar that appears only once the work has proved to be long. Beside the count, it tells
    of compiling, or else of the steps taken, which move within a single slice."""
    from numba.core import event
    from tqdm import tqdm

    timing = {"delay": _DELAY_SECONDS, "mininterval": 1.0, "miniters": 0, "smoothing": 0}
    bar = tqdm(total=total, desc=description, unit=unit, leave=False, **timing)
    steps = itertools.count(1)

    def tell(count: int, note: str = "") -> None:
        bar.set_postfix_str(note or f"step {next(steps)}", refresh=False)
        bar.update(count)

    class Compiling(event.Listener):
        def on_start(self, _: object) -> None:
            tell(0, "compiling, once after an install")

        on_end = on_start

    with bar, event.install_listener("numba:compile", Compiling()), _listening(tell) as listener:
        yield listener
