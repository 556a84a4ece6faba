"""How well a local drift comes back from simulated fields, and the constants that this sets.

No real file enters. The fields come from the tests' solver, which shares no code with xspde.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

import xspde
from xspde.spectral import local_drift, objective, optical_flow, selection

# In place of this folder, whose spectral.py would hide the tests' folder of that name.
sys.path[0] = str(Path(__file__).parents[1] / "tests")
from spectral.records import drifting, noise, on_plane, rms, swirl, swirling  # noqa: E402

SIZE = 40
LOCAL = xspde.AdvectionDiffusion(local_drift=True)
CONSTANTS = [
    (local_drift, "_PUT_BACK", [0.0, 2.0, 4.0, 8.0]),
    (optical_flow, "_DURATIONS", [(100.0,), (100.0, 6.0), (100.0, 6.0, 1.5)]),
    (optical_flow, "_NODE_CELLS", [2.0, 3.0, 6.0]),
    (optical_flow, "_FAINT", [0.01, 0.1, 1.0]),
    (optical_flow, "_MOST_ROUNDS", [1, 3, 6]),
]
SMOOTHER_CONSTANTS = [
    (selection, "_RUN_TRAVEL", [0.05, 0.1, 0.4]),
    (objective, "_LONG_WAVES", [5.0, 20.0]),
]


def records():
    """Each has its values, and its true drift along y and x in cells a step."""
    vortex, true = (
        swirling(46, SIZE, damping=0.003),
        np.array(swirl(*np.indices((SIZE,) * 2), SIZE)),
    )
    true, pattern = true[:, None], drifting(1, (SIZE, SIZE), seed=4)
    back = np.sign(12 - np.arange(25))[:, None, None]

    def uniform(steps, speed):
        values = drifting(steps, (2 * SIZE,) * 2, (speed, 0), damping=0.02, diffusion=0.05)
        return values[:, :SIZE, :SIZE], np.reshape([0, speed], (2, 1, 1, 1))

    return {
        "vortex": (vortex[::3], 3 * true),
        "fast": (vortex[::5], 5 * true),
        "noisy": (vortex[:32:2] + noise((16, SIZE, SIZE), 0.3), 2 * true),
        "pattern": (vortex[:32:2] + 2 * pattern, 2 * true),
        "reverses": (np.concatenate([vortex[:25:2], vortex[22::-2]]), 2 * true * back),
        "slow": uniform(24, 0.2),
        "6 steps": uniform(6, 0.4),
    }


def drift_error(ds, fit, true):
    drift = ds.spde.drift(fit).isel(variable=0)
    found = np.array([drift["drift_y"], drift["drift_x"]])
    return rms(found - true) / rms(true)


def drifts():
    cases = records()
    fits = [(ds := on_plane(u), ds.spde.fit(model=LOCAL), true) for u, true in cases.values()]
    print("RMS error of the drift, over its RMS".ljust(36), *(f"{name:>8}" for name in cases))
    for module, name, values in CONSTANTS:
        for value in values:
            with mock.patch.object(module, name, value):
                errors = [drift_error(*case) for case in fits]
            print(f"{name} {value}".ljust(36), *(f"{error:8.2f}" for error in errors))


def between_steps():
    truth = on_plane(swirling(46, SIZE, damping=0.003))
    ds, between = truth.isel(time=slice(None, None, 3)), np.arange(46) % 3 > 0

    def error(model):
        return rms((ds.spde.smooth(model=model, times=truth.time)["u"] - truth["u"])[between])

    one = error(xspde.AdvectionDiffusion())
    for module, name, values in SMOOTHER_CONSTANTS:
        for value in values:
            with mock.patch.object(module, name, value):
                ratio = error(replace(LOCAL, multiscale=True)) / one
            print(f"{name} {value}: RMSE between steps {ratio:.2f} of that under one drift")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    drifts()
    between_steps()
