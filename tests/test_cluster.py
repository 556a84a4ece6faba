"""Parallel work, a lost worker, and limits."""

import os
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

import xspde
from xspde.execution import windows
from xspde.execution.threads import single_threaded_blas


def fit_and_predict(ds):
    fit = ds.spde.fit("u10")
    return xr.merge([fit[["range"]], ds.spde.predict(fit)], compat="override")


def test_concurrent_fits_equal_serial_ones():
    records = [xspde.tutorial.era5_like(steps=4, resolution=1.0, seed=seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(fit_and_predict, records))
    for ds, result in zip(records, together, strict=True):
        xr.testing.assert_allclose(result, fit_and_predict(ds), rtol=1e-9)


def test_blas_is_limited_inside_tasks_only():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with single_threaded_blas():
        assert threads() == {1}
    with threadpool_limits(2):
        before = threadpool_info()
        with single_threaded_blas():
            assert min(threads()) == 1
        assert threadpool_info() == before


def smooth(ds):
    return ds.spde.smooth(model=xspde.AdvectionDiffusion(drift_x=0, drift_y=0, tilt=0))


@pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")
@pytest.mark.parametrize(("work", "steps"), [(fit_and_predict, 480), (smooth, 960)])
def test_a_killed_worker_leaves_the_result_unchanged(work, steps, monkeypatch):
    from distributed import Client, LocalCluster, wait

    ds = xspde.tutorial.era5_like(steps=steps, resolution=2.0)[["u10"]]
    monkeypatch.setattr(windows, "_LONGEST", 60)  # many windows, so that some are still to do
    expected = work(ds)
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        workers = client.run(os.getpid)
        running = client.persist(work(ds.chunk(valid_time=120)))
        futures = client.futures_of(running)
        first = next(iter(wait(futures, timeout=240, return_when="FIRST_COMPLETED").done))
        assert not all(future.done() for future in futures)
        os.kill(workers[client.who_has(first)[first.key][0]], signal.SIGKILL)
        result = running.compute()
    xr.testing.assert_allclose(result, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "call"),
    [
        ((20_000, 40_000), "fit()"),
        ((1_500, 1_900), "fit()"),
        ((20_000, 40_000), "smooth()"),
        (
            (20, 20),
            "predict(ds.spde.fit(), at=dict.fromkeys('xy', np.linspace(0, 9, 90_000)))",
        ),
    ],
)
def test_input_past_a_limit_is_refused_under_a_memory_cap(shape, call):
    script = f"""
        import resource
        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
        import dask.array as da, numpy as np, xarray as xr, xspde
        rows, columns = {shape}
        values = da.random.random((4, rows, columns), chunks=(1, 1000, 1000))
        coords = dict(time=np.arange(4), y=np.arange(rows), x=np.arange(columns))
        ds = xr.DataArray(values, coords, name="f")
        try:
            ds.spde.{call}
        except (ValueError, MemoryError) as error:
            print(error)
    """
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=one_thread)
    assert "limit" in done.stdout, done.stderr
