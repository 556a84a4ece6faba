import os
from pathlib import Path

import dask
import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=10, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def outside_folder(variable, default):
    folder = Path(os.environ.get(variable, default))
    if not folder.is_dir():
        pytest.skip(f"{folder} is absent; set {variable} to run this test")
    return folder


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With XSPDE_REQUIRE_ALL set, as in CI, a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("XSPDE_REQUIRE_ALL"):
        report.outcome, report.longrepr = "failed", f"May not be skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real files."""
    return outside_folder("XSPDE_DATA", SHARED / "data")


@pytest.fixture(scope="session")
def reference_dir():
    """The folder of R-INLA and spate results."""
    return outside_folder("XSPDE_REFERENCE", SHARED / "reference")


@pytest.fixture
def no_compute():
    """A context in which any dask computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("dask computed something")

    return lambda: dask.config.set(scheduler=refuse)
