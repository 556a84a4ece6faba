"""Dense Matérn calculations that share no code with the package."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def positions(x, y, sphere=False):
    if not sphere:
        return np.column_stack([np.ravel(x), np.ravel(y)])
    lon, lat = np.radians(np.ravel(x)), np.radians(np.ravel(y))
    return 6371.0 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def matern(first, second, practical_range, sigma=1.0, smoothness=1.0):
    index, distances = pd.factorize(cdist(first, second).ravel())  # a grid has few distinct ones
    scaled = np.maximum(distances * np.sqrt(8 * smoothness) / practical_range, 1e-12)
    front = sigma**2 * 2 ** (1 - smoothness) / gamma(smoothness)
    return (front * scaled**smoothness * kv(smoothness, scaled))[index].reshape(len(first), -1)


def draws(points, count, practical_range, sigma=1.0, smoothness=1.0, seed=0):
    covariance = matern(points, points, practical_range, sigma, smoothness)
    root = np.linalg.cholesky(covariance + 1e-10 * sigma**2 * np.eye(len(points)))
    return np.random.default_rng(seed).standard_normal((count, len(points))) @ root.T


def krige(points, values, targets, practical_range, sigma, noise_sd, smoothness=1.0):
    """Ordinary kriging: the mean and sd of the noise-free field under a flat intercept."""
    shape = (practical_range, sigma, smoothness)
    among = matern(points, points, *shape) + noise_sd**2 * np.eye(len(points))
    ones = np.ones((len(points), 1))
    system = np.block([[among, ones], [ones.T, np.zeros((1, 1))]])
    across = np.vstack([matern(points, targets, *shape), np.ones(len(targets))])
    weights = np.linalg.solve(system, across)
    variance = sigma**2 - (weights * across).sum(axis=0)
    return values @ weights[:-1], np.sqrt(np.maximum(variance, 0))


def grid_field(count=1, shape=(20, 26), practical_range=8.0, noise_sd=0.2, smoothness=1.0, seed=0):
    """Exact draws with sigma 2 and intercept 5, on a plane grid of unit cells."""
    y, x = (np.arange(size, dtype=float) for size in shape)
    values = draws(positions(*np.meshgrid(x, y)), count, practical_range, 2.0, smoothness, seed)
    values += 5 + noise_sd * np.random.default_rng(seed + 1).standard_normal(values.shape)
    coords = {"time": np.arange(count), "y": y, "x": x}
    return xr.DataArray(values.reshape(count, *shape), coords, name="f", attrs={"units": "K"})


def point_field(points, values, names=("x", "y")):
    coords = {name: ("point", column) for name, column in zip(names, points.T, strict=True)}
    return xr.DataArray(values, coords, ("time", "point")[2 - np.ndim(values) :], name="f")


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
