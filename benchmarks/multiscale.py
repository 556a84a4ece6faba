"""What method="multiscale" does on real files and on exact draws, and how fast.

Run it with the folder of the real files, and any of the parts' names: by default, all.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.fft
import xarray as xr
from measure import DATA, timed
from scipy.ndimage import gaussian_filter
from scipy.stats import norm

import xspde

REGIONAL = [
    ("era5_guiana_hourly_newcds.nc", ["u10", "v10"], [0, 60]),
    ("era5_antarctic_hourly_newcds.nc", ["u10", "v10"], [0, 60]),
    ("era5_iberia_3steps_oldcds.nc", ["u10", "v10", "t2m"], [0]),
    ("era5_med_daily_oldcds.nc", ["u10", "v10", "sst"], [0, 13]),
    ("lambert_arome_wind.nc", ["x_wind_10m", "y_wind_10m"], [0]),
    ("cal360_namerica_tas.nc", ["air_temperature"], [0]),
    ("storm1996_v.nc", ["v"], [5]),
    ("era5_uk_t2m_hourly.grib", ["t2m"], [12, 300]),
]


def regional_slices(folder):
    for file, names, steps in REGIONAL:
        options = {"engine": "cfgrib", "indexpath": ""} if file.endswith("grib") else {}
        ds = xr.load_dataset(folder / file, decode_coords="all", **options)
        for name in names:
            for step in steps:
                yield f"{file[:14]:14} {name[:8]:8} {step:3}", ds[name][step]


def exact_draws(shape, model, count, rng):
    """On a grid of unit cells, by embedding the covariance in a torus ten ranges wider."""
    sizes = [scipy.fft.next_fast_len(n + max(n, int(10 * model.range))) for n in shape]
    lags = [np.minimum(np.arange(n), n - np.arange(n)) for n in sizes]
    roots = np.sqrt(scipy.fft.rfft2(model.covariance(lags[1], lags[0][:, None])).real.clip(0))
    fields = np.empty((count, *shape))
    for field in fields:
        whole = scipy.fft.irfft2(roots * scipy.fft.rfft2(rng.standard_normal(sizes)), sizes)
        field[:] = whole[: shape[0], : shape[1]]
    coords = {"y": np.arange(shape[0]) * 1.0, "x": np.arange(shape[1]) * 1.0}
    return xr.DataArray(fields, coords, ("draw", "y", "x"), "field")


def clouds(shape, share, width, rng):
    cover = gaussian_filter(rng.standard_normal(shape), width)
    return cover < np.quantile(cover, share)


def thinning(folder):
    ratios, sigmas, statuses = [], [], []
    for label, field in regional_slices(folder):
        fits = [field[::step, ::step].spde.fit(method="multiscale") for step in (1, 2, 3)]
        ranges = np.array([fit["range"].item() for fit in fits])
        ratios.append(ranges.max() / ranges.min())
        statuses.append(fits[0]["status"].item())
        sigmas.append(fits[0]["sigma"].item() / field.std().item())
        print(
            f"{label}  ranges {ranges.round()}  ratio {ratios[-1]:.2f}  sigma/sd {sigmas[-1]:.2f}"
        )
    print(f"Ratio: median {np.median(ratios):.2f}, worst {max(ratios):.2f}")
    print(f"Median of sigma over the sd: {np.median(sigmas):.2f}")
    print("Slices with each status:", np.bincount(statuses))


def globe(folder):
    for name in ("uwnd", "vwnd"):
        wind = xr.load_dataset(folder / f"ncep_global_{name}_daily.nc")[name]
        fit = wind.spde.fit(method="multiscale")
        ratio = fit["sigma"] / wind.weighted(np.cos(np.radians(wind.lat))).std(["lat", "lon"])
        for label, values in (("range", fit["range"]), ("sigma/sd", ratio)):
            print(f"{name} {label}: {values.min().item():.2f} to {values.max().item():.2f}")
        print("Slices with each status:", np.bincount(fit["status"].values.ravel()))


def recovery(_, shape=(61, 81), count=200):
    rng = np.random.default_rng(0)
    models = dict.fromkeys(("sharp", "noisy", "clouds", "random gaps"), xspde.Matern(16.0, 1.0))
    models["blurred"] = xspde.Matern(16.0, 1.0, blur=1.0)
    # As rough as a surface wind, with ranges from a quarter of the domain's diagonal to all of it.
    models |= {f"range {r}": xspde.Matern(r, 1.0, 0.6, blur=0.6) for r in (25, 50, 100)}
    for case, model in models.items():
        data, truth = exact_draws(shape, model, count, rng), model.range
        if case == "noisy":
            data += 0.3 * rng.standard_normal(data.shape)
        elif case in ("clouds", "random gaps"):
            data = data.where(~clouds(shape, 0.4, 4 * (case == "clouds"), rng))
        fit = data.spde.fit(method="multiscale")
        low, high = (fit["posterior"].sel(statistic=q) for q in ("q025", "q975"))
        truths = {"range": truth, "sigma": 1, "smoothness": model.smoothness, "intercept": 0}
        covered = {
            name: ((low <= value) & (value <= high)).sel(parameter=name).mean().item()
            for name, value in truths.items()
        }
        print(
            f"{case:12} median range / truth {fit['range'].median().item() / truth:.2f}, sd of its "
            f"log {np.log(fit['range']).std().item():.2f}, covered {covered}, "
            f"status 0 {(fit['status'] == 0).mean().item():.2f}"
        )


def scores(field, hidden, **options):
    """The mean CRPS at the hidden cells, and the share of them that 95% intervals cover."""
    seen = field.where(~hidden)
    fit = seen.spde.fit(**options)
    predicted = seen.spde.predict(fit)
    sd = np.hypot(predicted[f"{field.name}_sd"].values, fit["noise_sd"].item())
    z = ((field - predicted[field.name]).values / sd)[hidden]
    crps = sd[hidden] * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    return np.nanmean(crps), np.mean(np.abs(z[~np.isnan(z)]) < 1.96)


def skill(folder):
    rng, table = np.random.default_rng(0), []
    for label, field in regional_slices(folder):
        rows, columns = np.indices(field.shape)
        # Holes of 12 by 14 cells, one in each block of 30 by 35.
        holes = ((rows - 9) % 30 < 12) & ((columns - 10) % 35 < 14)
        row = []
        for hidden in (rng.random(field.shape) < 0.5, holes):
            default, ours = scores(field, hidden), scores(field, hidden, method="multiscale")
            row += [ours[0] / default[0], ours[1], default[1]]
        table.append(row)
        print(label, np.round(row, 2), flush=True)
    print("CRPS over the default's, coverage, and the default's: on a random half, then in holes")
    for summary in (np.median, np.mean, np.min, np.max):
        print(summary.__name__, summary(table, axis=0).round(2))


def speed(folder):
    iberia = xr.load_dataset(folder / "era5_iberia_3steps_oldcds.nc")["u10"][0, 20:81, 20:101]
    guiana = xr.load_dataset(folder / "era5_guiana_hourly_newcds.nc")
    guiana["speed"] = np.hypot(guiana["u10"], guiana["v10"])
    world = xr.load_dataset(folder / "ncep_global_uwnd_daily.nc")["uwnd"][0, 5]
    world = world.interp(lat=np.linspace(90, -90, 721), lon=np.arange(0, 360, 0.25)).fillna(0)
    for label, data, count in (
        ("81 x 61", iberia, 1),
        ("Each of Guiana's 360", guiana, 360),
        ("NCEP interpolated to 0.25 degrees", world, 1),
    ):
        taken = timed(lambda data=data: data.spde.fit(method="multiscale"), 3)[0]
        print(f"{label}: {taken / count:.4f} s")


def large(_):
    rng, shape = np.random.default_rng(0), (300, 500)
    field = exact_draws(shape, xspde.Matern(60.0, 1.0, 1.3, blur=1.0), 1, rng)[0]
    hidden, start = clouds(shape, 0.3, 15, rng), time.process_time()
    crps, covered = scores(field, hidden, method="multiscale")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"300 x 500 with clouds: {time.process_time() - start:.1f} s, {peak:.2f} GB, "
        f"CRPS {crps:.3f}, covered {covered:.2f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.XspdeWarning)
    parts = {part.__name__: part for part in (large, thinning, globe, recovery, skill, speed)}
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]) if sys.argv[1:] else DATA)
