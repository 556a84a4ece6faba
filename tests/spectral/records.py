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


def swirl(y, x, size):
    """A vortex in a shear, as (along y, along x) in cells a step, on a torus of ``size`` cells."""
    dy, dx = y % size - size / 2, x % size - size / 2
    turning = 0.22 * np.exp(-(dy**2 + dx**2) / (2 * (size / 7) ** 2))
    return turning * dx, -turning * dy + 0.4 + 0.9 * np.sin(2 * np.pi * dy / size)


def swirling(steps, size, damping=0.01, seed=0):
    """(time, y, x) carried by `swirl`, by Fourier derivatives and Runge-Kutta steps."""
    rng = np.random.default_rng(seed)
    ky, kx = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(size)] * 2, indexing="ij")
    vy, vx = swirl(*np.indices((size, size)), size)
    shape = (0.3 + kx**2 + ky**2) ** -1.5
    shape /= np.sqrt(np.mean(shape**2))

    def tendency(waves):
        slopes = np.fft.ifft2(1j * np.array([ky, kx]) * waves).real
        decay = damping * (1 + 2 * (kx**2 + ky**2))
        return -np.fft.fft2(vy * slopes[0] + vx * slopes[1]) - decay * waves

    state, fields, dt = shape * np.fft.fft2(rng.normal(size=(size, size))), [], 1 / 3
    for _ in range(steps):
        fields.append(np.fft.ifft2(state).real)
        for _ in range(3):
            a = tendency(state)
            b = tendency(state + dt / 2 * a)
            c = tendency(state + dt / 2 * b)
            state = state + dt / 6 * (a + 2 * b + 2 * c + tendency(state + dt * c))
            state += np.sqrt(2 * damping * dt) * shape * np.fft.fft2(rng.normal(size=(size, size)))
    return np.array(fields)
