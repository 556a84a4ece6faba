"""Threads, memory limits and seeds."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

import xspde
from xspde.execution import threads
from xspde.limits import cgroup_limits


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def overlapping_tasks(read):
    """What two tasks see, of which the first to start is the first to end, and what is left."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with threads.single_threaded_blas():
            first_in.set()
            second_in.wait(30)
            seen = read()
        first_out.set()
        return seen, read()

    def second():
        first_in.wait(30)
        with threads.single_threaded_blas():
            second_in.set()
            first_out.wait(30)
            seen = read()
        return seen, read()

    with ThreadPoolExecutor(2) as pool:
        return [task.result() for task in [pool.submit(first), pool.submit(second)]]


def test_blas_is_limited_in_any_thread_and_then_the_users_again():
    with threads.single_threaded_blas():  # as in an eager fit
        pass
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        assert 2 in before
        assert [seen for seen, _ in overlapping_tasks(blas_threads)] == [{1}, {1}]
        assert blas_threads() == before
        with threadpool_limits(1, "blas"):
            assert blas_threads() == {1}


def test_a_limit_that_belongs_to_a_thread_is_set_and_lifted_in_each(monkeypatch):
    class OpenMP(threading.local):
        filepath, num_threads = "simulated", 4

        def set_num_threads(self, count):
            self.num_threads = count

    library = OpenMP()
    monkeypatch.setattr(threads, "_libraries", lambda modules: [library])
    assert overlapping_tasks(lambda: library.num_threads) == [(1, 4), (1, 4)]


@pytest.mark.parametrize(
    "line, folder, name, unlimited",
    [
        ("0::/slurm/job/step", "", "memory.max", "max"),
        ("4:cpu,memory:/slurm/job/step", "memory", "memory.limit_in_bytes", 2**63 - 4096),
    ],
)
def test_a_limit_on_a_parent_control_group_counts(tmp_path, line, folder, name, unlimited):
    for group, limit in (("slurm", 9000), ("slurm/job", 4000), ("slurm/job/step", unlimited)):
        (tmp_path / folder / group).mkdir(parents=True)
        (tmp_path / folder / group / name).write_text(f"{limit}\n")
    (tmp_path / "membership").write_text(f"1:pids:/elsewhere\n{line}\n")
    assert min(cgroup_limits(tmp_path / "membership", tmp_path)) == 4000


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


@pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")
def test_a_seed_gives_each_time_and_level_its_own_draws_in_any_call():
    coords = {"time": pd.date_range("2000", periods=3), "level": [500, 850]}
    grid = xr.Dataset(coords=coords | dict.fromkeys("yx", np.arange(6.0)))
    model = xspde.Matern(2, 1)
    data = grid.spde.simulate(model, seed=0)
    fit = data.spde.fit(model=model, likelihood=xspde.Gaussian(1.0))
    whole = data.spde.sample(fit, 40, seed=1)["field"]
    noises = []
    for one in ({"time": 0, "level": 0}, {"time": 1, "level": 0}, {"time": [1], "level": 1}):
        part = data.isel(one).spde.sample(fit, 40, seed=1)["field"]
        xr.testing.assert_allclose(part, whole.isel(one))
        noises.append(part - part.mean("draw"))
    assert max(abs(correlation(noises[i], noises[i - 1])) for i in range(3)) < 0.15


@pytest.mark.parametrize(
    "model", [xspde.RandomWalk2(1.0), xspde.AdvectionDiffusion(range=2, sigma=1, damping=1.0)]
)
def test_a_seed_gives_records_of_other_times_other_draws(model):
    def steps(start):
        coords = {"time": start + np.arange(12.0)} | dict.fromkeys("yx", np.arange(8.0))
        return xr.Dataset(coords=coords).spde.simulate(model, seed=0)["field"].diff("time", 2)

    assert abs(correlation(steps(0), steps(12))) < 0.2
    xr.testing.assert_equal(steps(12), steps(12))
