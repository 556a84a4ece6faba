"""The outlier warning's false alarms, power and cost, and StudentT's error and cost."""

import cProfile
import pstats
import time
import warnings

import numpy as np
import xarray as xr
from measure import exact_fields, timed
from scipy.spatial.distance import cdist
from scipy.special import k1

import xspde
from xspde.geometry.sites import Sites
from xspde.inference.outliers import Map, OutlierSearch

STATIONS, RANGE, SIGMA, NOISE_SD = 500, 1000.0, 5.0, 0.5


def network(rng, count, steps=1):
    """Points in a square of two ranges, and the field there."""
    points = rng.uniform(0, 2 * RANGE, (count, 2))
    scaled = cdist(points, points) * 8**0.5 / RANGE + 1e-9
    root = SIGMA * np.linalg.cholesky(scaled * k1(scaled) + 1e-9 * np.eye(count))
    return points, rng.standard_normal((steps, count)) @ root.T


def labelled(points, values):
    coords = {"x": ("station", points[:, 0]), "y": ("station", points[:, 1])}
    return xr.DataArray(values, coords, ("time", "station")[-values.ndim :], name="f")


def alarms(rng):
    sizes = np.array([0, 1, 2, 4, 8])
    print(f"Of 100 networks, those that warn, with one error of {sizes} field sds")
    for count in (30, 100, STATIONS):
        warnings_ = np.zeros(sizes.size, int)
        for _ in range(100):
            points, (field,) = network(rng, count)
            search, sites = OutlierSearch(Sites("plane", *points.T)), np.arange(count)
            values = field + rng.normal(0, NOISE_SD, count) + np.outer(SIGMA * sizes, sites == 0)
            maps = (Map(sites, row, np.empty((0, count))) for row in values)
            warnings_ += [search.find([one]).entry.size > 0 for one in maps]
        print(f"  {count} stations: {warnings_}")


def cost_of_the_warning(rng):
    points, fields = network(rng, STATIONS, 100)
    record = labelled(points, fields + rng.normal(0, NOISE_SD, fields.shape))
    cases = {
        "500 stations": record[0],
        "500 stations x 100 steps": record,
        "500 stations x 20 steps, 10% missing": record[:20].where(rng.random((20, 500)) > 0.1),
        "81 x 61 cells x 120 steps": exact_fields(120, 61, 81)["noisy"],
    }
    record[0].spde.fit()
    for name, data in cases.items():
        profile = cProfile.Profile(time.process_time)
        profile.runcall(data.spde.fit)
        stats = pstats.Stats(profile)
        own = sum(
            row[3]
            for (file, _, function), row in stats.stats.items()
            if file.endswith("families/outliers.py") and function in ("__init__", "status")
        )
        print(f"Looking for outliers is {own / stats.total_tt:.1%} of a fit of {name}")


def student(rng):
    rows = []
    for _ in range(8):
        points, (field,) = network(rng, STATIONS + 400)
        clean = labelled(points[:STATIONS], field[:STATIONS] + rng.normal(0, NOISE_SD, STATIONS))
        spoilt, at = clean.copy(), labelled(points[STATIONS:], field[STATIONS:])
        spoilt[:5] += rng.choice([-1, 1], 5) * rng.uniform(2, 20, 5) * SIGMA
        rows.append([])
        for data, kind in (
            (clean, xspde.Gaussian),
            (spoilt, xspde.Gaussian),
            (spoilt, xspde.StudentT),
        ):
            seconds, fit = timed(lambda: data.spde.fit(likelihood=kind()))  # noqa: B023
            predicted = data.spde.predict(fit, at=at.to_dataset())
            errors = predicted["f"].values - at.values
            covered = np.mean(abs(errors) < 1.96 * predicted["f_sd"].values)
            rows[-1].append([np.sqrt(np.mean(errors**2)), seconds, covered])
    rows = np.array(rows)
    for index, name in ((1, "Gaussian"), (2, "StudentT")):
        rmse, cost, _ = (rows[:, index] / rows[:, 0]).T
        print(
            f"{name} with 1% gross errors, over Gaussian with none: RMSE {np.median(rmse):.3f} "
            f"(worst {rmse.max():.3f}), time {np.median(cost):.1f} (worst {cost.max():.1f}); "
            f"coverage {rows[:, index, 2].mean():.1%}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.XspdeWarning)
    for part in (alarms, cost_of_the_warning, student):
        part(np.random.default_rng(0))
