import time

import numba

from xspde import progress


def test_the_bar_tells_of_compiling_and_of_steps_within_a_slice(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.01)
    with progress.progress_bar(1, "fit"):
        time.sleep(1.05)  # the bar is drawn once a second
        numba.njit(lambda: 1)()
        time.sleep(1.05)
        progress.advance()
    shown = capsys.readouterr().err
    assert "compiling" in shown
    assert "step 1" in shown
