"""The simulations behind constants that change an answer. Each prints a score for several values.

No real file enters them.
"""

import warnings
from unittest import mock

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import xspde
from xspde.matern import observation_operator
from xspde.matern.covariance import correlation
from xspde.matern.engines import dense
from xspde.random_walk import fit as walk_fit


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@mock.patch.object(dense, "_MOST_STATIONS", 0)  # the dense engine has no nodes
def share_off_nodes():
    """The error of the sd against dense kriging, on scattered points."""
    rng = np.random.default_rng(0)
    points, targets = rng.uniform(0, 20, (2, 300, 2))
    data, at = (
        xr.Dataset({"f": ("p", rng.normal(size=300))}, {"x": ("p", p[:, 0]), "y": ("p", p[:, 1])})
        for p in (points, targets)
    )
    for share in (0.3, 0.45, 0.62, 0.8, 1.0):
        errors = []
        for length, noise in ((3, 0.05), (3, 0.3), (8, 0.05), (8, 0.3)):
            own, cross = (
                correlation(8**0.5 / length * cdist(points, p), 1) for p in (points, targets)
            )
            gain = np.linalg.solve(own + noise**2 * np.eye(300), cross)
            options = {"model": xspde.Matern(length, 1, 1, 0), "likelihood": xspde.Gaussian(noise)}
            with mock.patch.object(observation_operator, "_SHARE_OFF_NODES", share):
                sd = data.spde.predict(data.spde.fit(**options), at=at)["f_sd"].values
            errors.append(sd / np.sqrt(1 - (gain * cross).sum(axis=0)) - 1)
        print(f"_SHARE_OFF_NODES {share}: sd off by {rms(errors):.1%}, bias {np.mean(errors):+.1%}")


def misfit():
    """The smoother's error for true random walks, and for sines, which are smoother."""
    rng, times = np.random.default_rng(0), np.arange(200.0)
    blank = xr.Dataset(coords={"member": np.arange(400), "time": times})
    walks = blank.spde.simulate(xspde.RandomWalk2(0.03), seed=0)["field"]
    sines = walks.copy(data=3 * np.sin(times / rng.uniform(5, 20, (400, 1))))
    for limit in (1.0, 2.5, 5.0, np.inf):
        with mock.patch.object(walk_fit, "_MISFIT", limit):
            errors = [
                rms((truth + noise).spde.smooth(model=xspde.RandomWalk2())["field"] - truth)
                for truth in (walks, sines)
                for noise in [np.random.default_rng(1).normal(0, 0.3, truth.shape)]
            ]
        print(f"_MISFIT {limit}: RMSE {errors[0]:.4f} for walks, {errors[1]:.4f} for sines")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    share_off_nodes()
    misfit()
