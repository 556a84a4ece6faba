"""Simulated records, made without xspde."""

import numpy as np
import xarray as xr


def drifting(steps, size, drift=(0.0, 0.0), damping=0.1, diffusion=0.3, range_=10.0, seed=0):
    """(time, y, x) on a torus of unit cells, with sd near 1. ``drift`` is (x, y)."""
    rng = np.random.default_rng(seed)
    ky, kx = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in size), indexing="ij")
    rate = damping + diffusion * (kx**2 + ky**2)
    variance = (8 / range_**2 + kx**2 + ky**2) ** -2 / rate
    sd, decay = np.sqrt(variance / variance.mean()), np.exp(-rate)
    turn = np.exp(-1j * (drift[0] * kx + drift[1] * ky))
    state, fields = 0, []
    for step in range(steps):
        kick = sd * np.fft.fft2(rng.normal(size=size))
        state = turn * decay * state + (np.sqrt(1 - decay**2) if step else 1) * kick
        fields.append(np.fft.ifft2(state).real)
    return np.array(fields)


def on_plane(values, name="u"):
    coords = {
        dim: np.arange(float(n)) for dim, n in zip(("time", "y", "x"), values.shape, strict=True)
    }
    return xr.Dataset({name: (("time", "y", "x"), values)}, coords)


def on_earth(values, south=40.0, west=-5.0, spacing=0.25):
    steps, ny, nx = values.shape
    coords = {
        "time": xr.date_range("2020-01-01", periods=steps, freq="h"),
        "lat": ("lat", south + spacing * np.arange(ny), {"units": "degrees_north"}),
        "lon": ("lon", west + spacing * np.arange(nx), {"units": "degrees_east"}),
    }
    return xr.Dataset({"u": (("time", "lat", "lon"), values, {"units": "m s-1"})}, coords)


def noise(shape, sd, seed=1):
    return np.random.default_rng(seed).normal(0, sd, shape)


def rms(values):
    return float(np.sqrt(np.nanmean(np.asarray(values) ** 2)))


def moving_gaps(shape, share=0.3, width=5.0, seed=1):
    """Blobs that cross one cell a step and change shape over a few steps."""
    from scipy import ndimage

    blobs = ndimage.gaussian_filter(noise(shape, 1, seed), (2, width, width), mode="wrap")
    blobs = np.stack([np.roll(field, step, axis=1) for step, field in enumerate(blobs)])
    return blobs > np.quantile(blobs, 1 - share)


def within_interval(fit, truth):
    """For each true value, how many of its 95% interval's half-widths it is from the median."""
    distances = {}
    for name, value in truth.items():
        low, median, high = (
            float(fit["posterior"].sel(parameter=name, statistic=key).squeeze())
            for key in ("q025", "median", "q975")
        )
        distances[name] = (value - median) / (high - median if value > median else median - low)
    return distances
