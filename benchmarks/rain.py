"""Held-out skill on real rain, with and without `transform="sqrt"`.

python benchmarks/rain.py
"""

import time
import warnings

import numpy as np
import xarray as xr
from measure import DATA
from threadpoolctl import threadpool_limits

import xspde
from xspde.inference.scores import normal_scores

DRAWS = 40


def crps_of_draws(draws, truth):
    """The fair estimate, whose expectation does not depend on the number of draws."""
    ranks = (2 * np.arange(DRAWS) - DRAWS + 1)[:, None] / (DRAWS - 1)
    return np.mean(np.abs(draws - truth) - ranks * np.sort(draws, axis=0))


def compare(title, truth, data, model, at=None):
    is_hidden = (truth.notnull() & data.reindex_like(truth).isnull()).values
    wanted = truth.values[is_hidden]
    print(title)
    for transform in (None, "sqrt"):
        start = time.process_time()
        fit = data.spde.fit(model=model, transform=transform)
        found = data.spde.predict(fit, at=at)
        seconds = time.process_time() - start
        mean, sd = (found[f"{truth.name}{end}"].values[is_hidden] for end in ("", "_sd"))
        draws = data.spde.sample(fit, DRAWS, at=at, seed=0)[truth.name].values[:, is_hidden]
        _, _, error, normal, covered = normal_scores(wanted, mean, sd, 0.95)
        print(
            f"  transform={transform}: {(found[truth.name] < 0).mean():.1%} negative, CRPS "
            f"{crps_of_draws(draws, wanted):.4f} from draws and {np.nanmean(normal):.4f} from the "
            f"mean and sd, RMSE {np.sqrt(np.nanmean(error**2)):.3f}, coverage "
            f"{np.nanmean(covered):.1%}, {seconds:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.XspdeWarning)
    with threadpool_limits(1):
        tp = 1000 * xr.load_dataset(DATA / "era5_iberia_3steps_oldcds.nc")["tp"]
        grid = {name: tp[name].values for name in ("latitude", "longitude")}
        compare("ERA5 tp in mm, from every third cell", tp, tp[:, ::3, ::3], xspde.Matern(), grid)
        pr = 86400 * xr.load_dataset(DATA / "noleap_daily_precip.nc")["pr"][150:180]
        kept = np.random.default_rng(0).random(pr.shape) > 0.2
        model = xspde.AdvectionDiffusion()
        compare("30 days of rain in mm/day, a fifth hidden", pr, pr.where(kept), model)
