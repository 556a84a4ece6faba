"""How xspde scales: over slices, to large grids, over workers and along a streamed record.

Usage: python benchmarks/scaling.py [sharing] [globe] [masked] [workers] [streaming] [startup]
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import scipy.fft
import xarray as xr
from measure import DATA, exact_fields, in_fresh_process, timed

import xspde


def winds():
    if DATA.is_dir():
        return xr.load_dataset(DATA / "era5_guiana_hourly_newcds.nc").spde.assign_wind_speed()
    return xspde.tutorial.era5_like(steps=120)[["u10", "v10"]].spde.assign_wind_speed()


def sharing():
    ds = winds()
    alone = np.median([timed(ds[name][step].spde.fit)[0] for name in ds for step in (0, 50, 100)])
    together = timed(ds.spde.fit)[0] / 360
    print(
        f"one slice alone {alone:.3f} s; each of 360 {together:.4f} s; {alone / together:.0f} to 1"
    )


def _globe():
    grid = xr.Dataset(coords={"lat": np.linspace(90, -90, 721), "lon": np.arange(1440) / 4})
    field = grid.spde.simulate(xspde.Matern(1500, 3, intercept=280), seed=1)["field"]
    noisy = field + np.random.default_rng(0).normal(0, 0.3, field.shape)
    fft = timed(lambda: scipy.fft.rfft2(field.values), 20)[0]
    return fft, [timed(data.spde.fit, 3)[0] for data in (field, noisy)]


def globe():
    (fft, fits), peak = in_fresh_process(_globe)
    for label, fit in zip(("exact", "noisy"), fits, strict=True):
        print(f"721 x 1440, {label}: fit {fit:.3f} s, {fit / fft:.0f} rfft2s; peak {peak:.0f} MB")


def _masked():
    exact_fields(1, 9, 11)["noisy"].spde.fit()
    fields = exact_fields(2, 300, 500)
    land = fields["truth"][1].values
    data = fields["noisy"][0].where(land <= np.sort(land, axis=None)[99_999])
    fit_time, fit = timed(data.spde.fit)
    return fit_time, timed(lambda: data.spde.predict(fit))[0], fit["range"].item()


def masked():
    (fit, predict, found), peak = in_fresh_process(_masked)
    print(
        f"300 x 500 with 100,000 values: fit {fit:.1f} s, predict {predict:.1f} s, "
        f"peak {peak:.0f} MB, range {found:.2f} for 4.4"
    )


def workers():
    from distributed import Client, LocalCluster

    record = exact_fields(960, 61, 81)["noisy"].chunk(time=240)

    def wall(**options):
        # The best of several, since a virtual machine's host takes cycles away at times.
        return timed(lambda: record.spde.fit().compute(**options), 4, time.perf_counter)[0]

    threads, processes = [wall(scheduler="threads", num_workers=count) for count in (1, 2)], []
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    for count in (1, 2):
        with (
            LocalCluster(n_workers=count, **local) as cluster,
            Client(cluster),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")  # of the size of the graph, which holds the data here
            processes.append(wall())
    for label, (one, two) in (("threads", threads), ("processes", processes)):
        print(f"960 slices on {label}: one {one:.1f} s, two {two:.1f} s; {one / two:.2f} times")


def _stream(verb, source, folder):
    def work(ds, name):
        if verb == "smooth":
            result = ds.spde.smooth()
        else:
            result = ds.spde.fit() if verb == "fit" else ds.spde.predict(ds.spde.fit())
        with dask.config.set(scheduler="synchronous"):
            result.to_netcdf(Path(folder, name))

    ds = xr.open_dataset(source, chunks={"valid_time": 120})
    work(ds.isel(valid_time=slice(8), latitude=slice(9), longitude=slice(9)), "warm.nc")
    return timed(lambda: work(ds, "out.nc"), 1 if verb == "smooth" else 2)[0]


def streaming():
    with tempfile.TemporaryDirectory() as folder:
        record = xspde.tutorial.era5_like(steps=4800, resolution=0.5)[["u10"]]
        for steps in (480, 4800):
            record.isel(valid_time=slice(steps)).to_netcdf(Path(folder, f"{steps}.nc"))
        for verb in ("fit", "predict", "smooth"):
            short, long = (
                in_fresh_process(_stream, verb, Path(folder, f"{n}.nc"), folder)
                for n in (480, 4800)
            )
            times, peaks = np.transpose([short, long])
            print(
                f"{verb}, 480 and 4,800 steps: {times.round(1)} s, x{times[1] / times[0]:.1f}; "
                f"{peaks.round()} MB, x{peaks[1] / peaks[0]:.2f}"
            )
    year = winds().isel(valid_time=0, drop=True).chunk()
    year = year.expand_dims(valid_time=xr.date_range("2025", periods=8760, freq="h"))
    for size in (1, 8760):
        ds = year.chunk(valid_time=size)
        spatial, temporal = (
            timed(lambda ds=ds: ds.spde.predict(ds.spde.fit()))[0],
            timed(ds.spde.smooth)[0],
        )
        print(f"8,760 steps by {size}: graphs of predict {spatial:.2f} s, smooth {temporal:.2f} s")


def startup():
    script = (
        "import time, xarray; clock = time.process_time; start = clock();"
        "import xspde; print(clock() - start);"
        "ds = xspde.tutorial.era5_like(steps=1); start = clock();"
        "ds.spde.predict(ds.spde.fit('u10')); print(clock() - start)"
    )
    with tempfile.TemporaryDirectory() as cache:
        command, environment = (
            [sys.executable, "-c", script],
            os.environ | {"NUMBA_CACHE_DIR": cache},
        )
        runs = [
            subprocess.run(command, env=environment, capture_output=True, check=True)
            for _ in range(2)
        ]
    (_, cold), (imported, warm) = (map(float, run.stdout.split()) for run in runs)
    print(f"import {imported:.2f} s; first fit and predict {cold:.0f} s, or {warm:.1f} s cached")


def main(parts):
    warnings.simplefilter("ignore", xspde.XspdeWarning)
    for part in parts:
        globals()[part]()
        sys.stdout.flush()


if __name__ == "__main__":
    main(sys.argv[1:] or ["sharing", "globe", "masked", "workers", "streaming", "startup"])
