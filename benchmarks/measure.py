"""What the benchmarks share: clocks, fresh processes and exact simulated fields."""

import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.fft
import xarray as xr
from scipy.special import k1

DATA = Path(os.environ.get("XSPDE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
RANGE, SIGMA, NOISE_SD, STEP = 4.4, 3.3, 0.65, 0.25


def timed(work, repeats=1, clock=time.process_time):
    """The least time of some runs of ``work``, and its result."""
    best = np.inf
    for _ in range(repeats):
        start = clock()
        result = work()
        best = min(best, clock() - start)
    return best, result


def _with_peak(function, arguments):
    sys.stderr = open(os.devnull, "w")  # noqa: SIM115  (progress bars)
    result = function(*arguments)
    if sys.platform == "darwin":
        return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # Unlike ru_maxrss, this does not inherit the parent's peak.
    status = Path("/proc/self/status").read_text()
    return result, int(status.split("VmHWM:")[1].split()[0]) / 1e3


def in_fresh_process(function, *arguments):
    """The result, and the peak memory in MB of a process that did nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def exact_fields(count, rows, columns, seed=0):
    """Distinct Matérn draws of smoothness 1, by circulant embedding: ``truth`` and ``noisy``."""
    rng = np.random.default_rng(seed)
    shape = [scipy.fft.next_fast_len(size + int(6 * RANGE / STEP) + 60) for size in (rows, columns)]
    lags = [STEP * np.minimum(np.arange(size), size - np.arange(size)) for size in shape]
    scaled = np.maximum(np.hypot(lags[0][:, None], lags[1]) * np.sqrt(8) / RANGE, 1e-12)
    root = SIGMA * np.sqrt(scipy.fft.rfft2(scaled * k1(scaled)).real.clip(0))
    truth = np.array(
        [
            2
            + scipy.fft.irfft2(root * scipy.fft.rfft2(rng.normal(size=shape)), shape)[
                :rows, :columns
            ]
            for _ in range(count)
        ]
    )
    coords = {"time": np.arange(count), "y": STEP * np.arange(rows), "x": STEP * np.arange(columns)}
    noisy = truth + rng.normal(0, NOISE_SD, truth.shape)
    return xr.Dataset({"truth": (tuple(coords), truth), "noisy": (tuple(coords), noisy)}, coords)
