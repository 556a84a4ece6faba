"""How often 95% intervals hold real values that the fit did not see: the figures of docs/trust.md.

Give the names of any of the parts: by default, all. It needs the real files and iris-sample-data.
"""

import itertools
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from measure import DATA
from multiscale import clouds

import xspde

IRIS = Path(iris_sample_data.path)
METHODS = ("multiscale", "bayes")


def anomalies():
    """Of 240 simulated years of a climate model, from a cubic trend in each cell."""
    temperature = xr.load_dataset(IRIS / "A1B_north_america.nc")["air_temperature"]
    powers = np.vander(np.linspace(-1, 1, len(temperature)), 4)
    return temperature - np.tensordot(powers @ np.linalg.pinv(powers), temperature.values, 1)


def maps():
    """Each kind of field's name, and some maps of it."""
    iberia = xr.load_dataset(DATA / "era5_iberia_3steps_oldcds.nc").isel(longitude=slice(40, None))
    med = xr.load_dataset(DATA / "era5_med_daily_oldcds.nc").isel(time=[3, 20])
    arome = xr.load_dataset(DATA / "lambert_arome_wind.nc", decode_coords="all")
    image = xr.load_dataset(IRIS / "toa_brightness_stereographic.nc", decode_coords="all")["data"]
    halves = [image[60:, :128], image[60:, 128:]]
    yield "ERA5 10 m wind", list(med["v10"][:, :, :100])
    yield "ERA5 2 m temperature", list(iberia["t2m"][1:, :81])
    yield "ERA5 sea temperature", list(med["sst"])
    yield "ERA5 rain", list(iberia["tp"][1:, :81])
    yield "AROME 10 m wind", [arome[f"{x}_wind_10m"][2, 30:120, 30:120] for x in "xy"]
    yield "Satellite brightness", halves
    yield "Yearly temperature anomaly", list(anomalies()[[20, 100, 180]])
    globe = xr.load_dataset(DATA / "ncep_global_vwnd_daily.nc")["vwnd"]
    yield "NCEP 500 hPa wind, globe", [globe[2, 5, 1:-1]]  # a pole's row is only one place


def errors(field, seen, method, at=None):
    """In sds, which include the noise."""
    fit = seen.spde.fit(method=method)
    found = seen.spde.predict(fit, at=at)
    sd = np.hypot(found[f"{field.name}_sd"].values, fit["noise_sd"].item())
    return (field.values - found[field.name].values) / sd


def scores(field, seen, method):
    """The `errors` at the cells that are not ``seen``."""
    z = errors(field, seen, method)
    return z[seen.isnull().values & np.isfinite(z)]


def percent(z, bound=1.96):
    return f"{100 * np.mean(np.abs(np.concatenate(z)) < bound):.1f}"


def gaps():
    print("Coverage by multiscale and by the default: a random half, the roughest tenth of that")
    print("half, and clouds. Then the share within 3.29 sds, nominally 99.9, in both masks")
    rng = np.random.default_rng(0)
    for label, fields in maps():
        found = defaultdict(list)
        for field in fields:
            half, cloudy = rng.random(field.shape) < 0.5, clouds(field.shape, 0.3, 4, rng)
            # Roughness is judged by the cells that stay, so that it does not select large errors.
            window = field.where(~half).rolling(dict.fromkeys(field.dims, 5), 3, center=True).std()
            is_rough = (window > window.where(field.notnull()).quantile(0.9)).values
            for method in METHODS:
                z = errors(field, field.where(~half), method)
                found["half", method].append(z[half & np.isfinite(z)])
                found["rough", method].append(z[half & is_rough & np.isfinite(z)])
                found["clouds", method].append(scores(field, field.where(~cloudy), method))
        row = [percent(found[task, one]) for task in ("half", "rough", "clouds") for one in METHODS]
        tails = [percent(found["half", one] + found["clouds", one], 3.29) for one in METHODS]
        print(f"{label:28}", *row, "|", *tails, flush=True)


def downscaling():
    print("Coverage of the original cells by multiscale and by the default: from every second")
    print("cell, from every fourth, from the means of 2 x 2 cells, and from those of 4 x 4")
    for label, fields in maps():
        found = defaultdict(list)
        for field, averaged, step in itertools.product(fields, (False, True), (2, 4)):
            coarse, is_new = field[::step, ::step], (np.indices(field.shape) % step).any(axis=0)
            if averaged:
                coarse = field.coarsen(dict.fromkeys(field.dims, step), boundary="trim").mean()
                is_new[:] = True
            for method in METHODS:
                z = errors(field, coarse, method, at=field)
                found[averaged, step, method].append(z[is_new & np.isfinite(z)])
        print(f"{label:28}", *map(percent, found.values()), flush=True)


def regions():
    """The mean over a hidden block, and the probability of exceeding the map's upper quartile."""
    rng, misses, chances, outcomes = np.random.default_rng(0), [], [], []
    for _, fields in maps():
        for field in fields * 3:
            field = field[:60, :60] if field.shape[0] > 40 else field
            row, column = (rng.integers(size - 14) for size in field.shape)
            block = xr.zeros_like(field, dtype=bool).drop_attrs(deep=False)
            block[row : row + 12, column : column + 14] = True
            block &= field.notnull()
            if block.sum() < 50:
                continue
            seen, name, threshold = field.where(~block), field.name, field.quantile(0.75).item()
            fit = seen.spde.fit(method="multiscale")
            found, truth = (own.spde.area_mean(fit, where=block) for own in (seen, field))
            misses.append(((found[name] - truth[name]) / found[f"{name}_sd"]).item())
            chance = seen.spde.exceedance(fit, threshold)[f"{name}_probability"]
            chances.append(chance.values[block.values])
            outcomes.append((field > threshold).values[block.values])
    print(f"Area means of {len(misses)} hidden blocks: {percent([misses])}% covered")
    chances, outcomes = np.concatenate(chances), np.concatenate(outcomes)
    for low, high in ((0, 0.05), (0.05, 0.3), (0.3, 0.7), (0.7, 0.95), (0.95, 1)):
        chosen = (low <= chances) & (chances <= high)
        print(
            f"Probability {low} to {high}: {chosen.sum()} cells, {chances[chosen].mean():.3f} on "
            f"average, and {outcomes[chosen].mean():.3f} exceeded"
        )


def ranges():
    """A real field has no true range. So does one map's interval hold the whole record's?"""
    records = {"Yearly temperature anomaly": anomalies()}
    for label, file, names in (
        ("Guiana", "era5_guiana_hourly_newcds.nc", ["u10", "v10"]),
        ("Antarctic", "era5_antarctic_hourly_newcds.nc", ["u10", "v10"]),
        ("Mediterranean", "era5_med_daily_oldcds.nc", ["u10", "v10"]),
    ):
        records |= {f"{label} {name}": xr.load_dataset(DATA / file)[name] for name in names}
    records["UK t2m"] = xr.load_dataset(
        DATA / "era5_uk_t2m_hourly.grib", engine="cfgrib", indexpath=""
    )["t2m"]
    for label, record in records.items():
        fit = record.spde.fit(method="multiscale")
        pooled = record.spde.fit(method="multiscale", pool=record.dims[0])
        low, high = (fit["posterior"].sel(statistic=end) for end in ("q025", "q975"))
        whole = pooled["posterior"].sel(statistic="median", drop=True)
        covered = ((low <= whole) & (whole <= high)).mean(record.dims[0])
        ends = pooled["posterior"].sel(parameter="range", statistic=["q025", "median", "q975"])
        print(
            f"{label:28} {len(record)} maps, median range {fit['range'].median().item():.0f}, "
            f"pooled {ends.values.round()}, covered: range, sigma "
            f"{covered.sel(parameter=['range', 'sigma']).values.ravel().round(2)}, high over low "
            f"{(high / low).sel(parameter='range').median().item():.1f}"
        )


def stations():
    """Surface reports over the United States and southern Canada, a fifth hidden in turn."""
    reports = xr.load_dataset(DATA / "stations_sao_wind.nc").set_coords(["lon", "lat"])
    is_inside = (abs(reports["lon"] + 97) < 30) & (abs(reports["lat"] - 39) < 15)
    for name in ("T", "PSL", "SPD"):
        field = reports[name][is_inside & reports[name].notnull()]
        field = field[np.unique(field["lon"] + 1j * field["lat"], return_index=True)[1]]
        folds = np.random.default_rng(0).permutation(field.size) % 5
        z = [scores(field, field.where(folds != fold), "bayes") for fold in range(5)]
        print(f"{name}: {field.size} stations, {percent(z)}% covered, {percent(z, 3.29)}% in 3.29")
        networks = [np.random.default_rng(seed).permutation(field.size) < 20 for seed in range(20)]
        z = [scores(field, field.where(network), "bayes") for network in networks]
        worst = min(float(percent([own])) for own in z)
        print(f"  From 20 of them: {percent(z)}% covered, and {worst}% in the worst of 20 networks")


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.XspdeWarning)
    parts = {part.__name__: part for part in (gaps, downscaling, regions, ranges, stations)}
    for name in sys.argv[1:] or parts:
        parts[name]()
