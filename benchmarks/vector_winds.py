"""Helmholtz and Coupled against separate Matérn fits on real winds, and what they cost.

Usage: python benchmarks/vector_winds.py [skill] [coupling] [speed]
"""

import sys
import warnings

import numpy as np
import xarray as xr
from measure import DATA, timed

import xspde

POINTS, HELD_OUT = 300, 1500


def ncep(level, day=0):
    parts = [xr.open_dataset(DATA / f"ncep_global_{c}wnd_daily.nc")[f"{c}wnd"] for c in "uv"]
    return xr.merge(parts, compat="override").isel(time=day).sel(level=level).load()


def pacific(wind):
    return wind.sel(lon=slice(120, 300), lat=slice(70, 20))


def era5(name):
    wind = xr.open_dataset(DATA / f"era5_{name}.nc")[["u10", "v10"]]
    return wind.isel({wind["u10"].dims[0]: 0}).load()


def split(wind, seed=0):
    """Random cells of a grid as stations, and others to predict."""
    cells = wind.stack(station=wind[next(iter(wind))].dims).reset_index("station")
    order = np.random.default_rng(seed).permutation(cells.sizes["station"])
    return cells.isel(station=order[:POINTS]), cells.isel(station=order[POINTS:][:HELD_OUT])


def score(seen, hidden, model):
    """The RMSE, and the share of hidden values within the 95% interval of an observation."""
    fit = seen.spde.fit(list(seen), model=model)
    found = seen.spde.predict(fit, at=hidden)
    errors = np.array([found[name] - hidden[name] for name in seen])
    sds = np.hypot([found[f"{name}_sd"] for name in seen], fit["noise_sd"].values[:, None])
    return np.sqrt(np.mean(errors**2)), np.mean(abs(errors) < 1.96 * sds), fit


def skill():
    days = range(3)
    cases = {
        "NCEP 500 hPa, globe": [ncep(500, day) for day in days],
        "NCEP 500 hPa, 120..300 E, 20..70 N": [pacific(ncep(500, day)) for day in days],
        "NCEP 250 hPa, there": [pacific(ncep(250, day)) for day in days],
        "ERA5 10 m, Iberia": [era5("iberia_3steps_oldcds")],
        "ERA5 10 m, Guiana": [era5("guiana_hourly_newcds")],
        "ERA5 10 m, Antarctic coast": [era5("antarctic_hourly_newcds")],
        "ERA5 10 m, Mediterranean": [era5("med_daily_oldcds")],
    }
    print("| Wind | Rotational share | RMSE over Matérn's | Coverage, % |")
    for name, winds in cases.items():
        rows = []
        for seed, wind in enumerate(winds):
            seen, hidden = split(wind, seed)
            apart = score(seen, hidden, xspde.Matern(smoothness=None))[0]
            rmse, coverage, fit = score(seen, hidden, xspde.Helmholtz())
            share = fit["rotational_share"].values[0]
            rows.append([f"{share:.2f}", f"{rmse / apart:.2f}", f"{100 * coverage:.1f}"])
        print("|", " | ".join([name, *map(", ".join, zip(*rows, strict=True))]), "|", flush=True)


def coupling(repeats=10):
    """A correlation of 0.8, with the second variable at 60 of the first's 600 stations."""
    truth = xspde.Coupled(xspde.Matern(300, 2), xspde.Matern(300, 0.75), 0.5)
    rows = []
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        blank = xr.Dataset(coords={name: ("station", rng.uniform(0, 1000, 600)) for name in "xy"})
        fields = blank.spde.simulate(truth, seed=seed)
        data = fields + xr.Dataset({k: ("station", rng.normal(0, 0.1, 600)) for k in fields})
        data["second"][60:] = np.nan
        fits = data.spde.fit(model=xspde.Coupled()), data.spde.fit("second")
        together, apart = (data.spde.predict(fit) for fit in fits)
        errors = [(found["second"] - fields["second"]).values[60:] for found in (together, apart)]
        covered = np.mean(abs(errors[0]) < 1.96 * together["second_sd"].values[60:])
        ratio = np.linalg.norm(errors[0]) / np.linalg.norm(errors[1])
        rows.append([fits[0]["coupling"].values[0], ratio, covered])
    print("Coupling (0.5), RMSE over Matérn's, coverage: mean", np.mean(rows, axis=0).round(3))
    print("Least", np.min(rows, axis=0).round(3), "most", np.max(rows, axis=0).round(3))


def speed():
    iberia = era5("iberia_3steps_oldcds")
    gappy = iberia.where(np.random.default_rng(0).random(iberia["u10"].shape) > 0.3)
    cases = {
        "300 stations": split(ncep(500))[0],
        "A complete 2.5 degree globe": ncep(500),
        "81 x 61, 30% missing": gappy.isel(longitude=slice(81), latitude=slice(61)),
        "121 x 121, 30% missing": gappy,
    }
    print("| Data | Helmholtz: fit | predict | Coupled: fit | predict |")
    for name, data in cases.items():
        seconds, repeats = [], 2 if data is cases["300 stations"] else 1  # the first compiles
        for model in (xspde.Helmholtz(), xspde.Coupled()):
            fitting, fit = timed(lambda: data.spde.fit(model=model), repeats)  # noqa: B023
            seconds += [fitting, timed(lambda: data.spde.predict(fit), repeats)[0]]  # noqa: B023
        print(f"| {name} | {' | '.join(f'{s:.2f}' for s in seconds)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.XspdeWarning)
    for part in sys.argv[1:] or ["skill", "coupling", "speed"]:
        {"skill": skill, "coupling": coupling, "speed": speed}[part]()
