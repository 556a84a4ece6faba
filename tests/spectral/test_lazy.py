"""Long records: windows, laziness and the order in which chunks are read."""

import dask
import numpy as np
import pytest
import xarray as xr
from spectral.records import drifting, noise, on_plane, rms

from xspde import AdvectionDiffusion, XspdeWarning
from xspde.execution import windows
from xspde.families.spectral import advection

MODEL = AdvectionDiffusion(periodic=True, pattern_sd=0)


@pytest.fixture(scope="module")
def ds():
    return on_plane(drifting(300, (8, 10), (1, 0)) + noise((300, 8, 10), 0.3))


@pytest.fixture
def short_windows(monkeypatch):
    def shorten():
        monkeypatch.setattr(windows, "_LONGEST", 60)
        monkeypatch.setattr(windows, "_FIT_STEPS", (24, 40))

    return shorten


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("steps", [1, 23, 24, 25, 41, 1000])
def test_windows_give_every_time_once_with_its_margin(steps, causal):
    times = np.arange(float(steps))
    wanted = np.arange(-2, steps + 2, 0.25)
    plan = windows.plan_windows(times, wanted, 10**6, causal)
    np.testing.assert_array_equal(np.concatenate([window.times for window in plan]), wanted)
    for window in plan:
        assert window.stop - window.start <= 24
        assert window.start == 0 or window.times[0] >= window.start + 4
        assert window.stop == steps or window.times[-1] < window.stop - (0 if causal else 4)


def test_windows_leave_no_seam(ds, short_windows):
    fit = ds.spde.fit(model=MODEL)

    def results():
        return ds.spde.smooth(fit=fit), ds.spde.filter(fit=fit), ds.spde.sample(fit, 1, seed=0)

    whole = results()
    short_windows()
    for pieced, expected in zip(results(), whole, strict=True):
        xr.testing.assert_allclose(pieced, expected, atol=0.01 * whole[0]["u_sd"].min().item())


@pytest.mark.parametrize("chunks", [{"time": 1}, {"time": -1}, {"time": 37, "x": 3}])
def test_chunks_change_nothing(ds, short_windows, no_compute, chunks):
    short_windows()
    with no_compute():
        lazy = ds.chunk(chunks).spde.smooth(model=MODEL)
        refit = ds.spde.smooth(fit=ds.chunk(chunks).spde.fit(model=MODEL))
    assert lazy["u"].chunks is not None and refit["u_sd"].chunks is not None
    eager = ds.spde.smooth(model=MODEL)
    xr.testing.assert_identical(lazy.compute(), eager)
    xr.testing.assert_allclose(refit.compute(), eager)


def test_lazy_results_stream_to_zarr(ds, short_windows, tmp_path):
    short_windows()
    ds = ds.isel(time=slice(None, None, -1))
    ds.chunk(time=25).spde.smooth(model=MODEL).to_zarr(tmp_path / "out", consolidated=False)
    stored = xr.open_zarr(tmp_path / "out", consolidated=False)
    xr.testing.assert_identical(stored.load(), ds.spde.smooth(model=MODEL))


def test_the_record_is_not_read_while_the_fit_runs(ds, short_windows):
    short_windows()
    events = []

    def read(block):
        events.append("read")
        return block

    class Watch(dask.callbacks.Callback):
        def _posttask(self, key, *_):
            events.extend(["fit"] * ("xspde-fit" in str(key)))

    chunked = ds["u"].chunk(time=7).chunk(time=10)
    watched = chunked.copy(data=chunked.data.map_blocks(read, meta=np.empty((0, 0, 0))))
    with Watch(), dask.config.set(scheduler="threads", num_workers=4):
        watched.spde.smooth(model=MODEL).compute(optimize_graph=False)
    assert events.index("fit") == 4 and events.count("read") == 34


def test_data_outside_the_fits_sample_are_still_smoothed(ds, short_windows):
    short_windows()
    with pytest.warns(XspdeWarning, match="too_few_values"):
        result = ds.where(ds.time >= 200).spde.smooth(model=MODEL)
    assert rms((result["u"] - ds["u"])[200:]) < 0.3 and result["u"][200:].notnull().all()


def test_a_simulation_does_not_depend_on_how_it_is_cut(ds, monkeypatch):
    model = AdvectionDiffusion(range=4, sigma=1, damping=0.2, order=2, drift_x=1, periodic=True)
    whole = ds.spde.simulate(model, seed=3)
    monkeypatch.setattr(advection, "_RUN_VALUES", 1000)
    xr.testing.assert_allclose(ds.chunk().spde.simulate(model, seed=3).compute(), whole)


def test_a_cluster_gives_the_same_result(ds, short_windows):
    distributed = pytest.importorskip("distributed")
    short_windows()
    expected = (ds + 1).spde.smooth(model=MODEL)
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    cluster = distributed.LocalCluster(n_workers=2, protocol="tcp", **options)
    with cluster, distributed.Client(cluster):
        for lazy in (ds.chunk(time=50), ds.chunk(time=50).persist()):
            xr.testing.assert_identical((lazy + 1).spde.smooth(model=MODEL).compute(), expected)
