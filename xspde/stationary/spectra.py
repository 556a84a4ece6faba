"""The spectrum of each stationary model. Axes come in the order time, y, x."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from xspde._types import Array
from xspde.matern.covariance import correlation, log_unit_variance
from xspde.matern.mixture import Correlation, log_variance_left
from xspde.models.heat import Heat
from xspde.models.matern import Matern
from xspde.models.symbols import Evolution, SpaceTimeMarkov, Stein, Symbol, arguments_of
from xspde.stationary.fourier import Density, Transform, survey

_NAMES = {1: ["kx"], 2: ["ky", "kx"]}


@dataclass(frozen=True)
class Spectrum:
    """A density over ``dimension`` wavenumbers, after a frequency if it ``has_time``.

    ``closed_form`` is the covariance as a function of the lags, where that is known. ``lagged``
    gives, where that is known, the density in space of the covariance at a lag in time.
    """

    density: Density
    dimension: int
    has_time: bool
    closed_form: Callable[..., Array] | None = None
    lagged: Callable[[float], Density] | None = None

    @cached_property
    def ends(self) -> Array:
        return survey(self.density, ["omega"] * self.has_time + _NAMES[self.dimension])

    @cached_property
    def transform(self) -> Transform:
        """That of the whole density, or of one timestep's if the time is done exactly."""
        if self.lagged is None:
            return Transform(self.density, self.ends)
        return Transform(self.lagged(0.0), survey(self.lagged(0.0), _NAMES[self.dimension]))

    def density_at(self, kx: Array, ky: Array | None = None, omega: Array | None = None) -> Array:
        if self.has_time and omega is None:
            raise ValueError("This model spans time, so its density needs omega= as well.")
        self._refuse_time(omega)
        if self.closed_form is None:
            _ = self.transform  # refuses a model that has no covariance
        with np.errstate(divide="ignore", over="ignore"):
            return self.density(*_given(omega, ky, kx))

    def covariance_at(self, x: Array, y: Array | None = None, t: Array | None = None) -> Array:
        self._refuse_time(t)
        if self.closed_form is not None:
            return self.closed_form(*_given(y, x))
        t = 0 * x if t is None and self.has_time else t
        if self.lagged is None or t is None:
            return self.transform.at(_given(t, y, x))
        out, still = np.empty(x.size), self.transform
        for lag in np.unique(np.abs(t)):
            here, lagged = np.abs(t) == lag, Transform(self.lagged(lag), still.ends, still.variance)
            out[here] = lagged.at([part[here] for part in _given(y, x)])
        return out

    def _refuse_time(self, given: Array | None) -> None:
        if given is not None and not self.has_time:
            raise ValueError("This model spans space alone. Leave out the time or the frequency.")


@dataclass(frozen=True)
class FirstOrder:
    """Each wave follows ``du = -rate u dt + sqrt(forcing) dW``, from the density ``start``."""

    rate: Density
    forcing: Density
    dimension: int
    start: Density | None = None
    has_time = True

    def variance_density(self, elapsed: float) -> Density:
        """The density of one timestep, so long after the start."""

        def density(*k: Array) -> Array:
            decay = self.rate(*k).real
            if (decay < 0).any():
                raise ValueError(
                    "This model has no stationary solution: the rate's real part is negative at "
                    "some wavenumbers, so those waves grow. Check its signs; diffusion is +k**2."
                )
            if np.isinf(elapsed):
                forcing = self.forcing(*k)
                return np.where(forcing == 0, 0.0, forcing / (2 * decay))
            kept = 0.0 if self.start is None else self.start(*k) * np.exp(-2 * decay * elapsed)
            return kept + self.forcing(*k) * built_up(decay, elapsed)

        return density

    def ends(self, elapsed: float = np.inf) -> Array:
        ends = survey(self.variance_density(elapsed), _NAMES[self.dimension])
        k = np.meshgrid(*(np.geomspace(low, high, 9) for low, high in ends), sparse=True)
        with np.errstate(all="ignore"):
            ahead, behind = self.rate(*k), self.rate(*(-part for part in k))
            if (np.abs(ahead - behind.conj()) > 1e-6 * np.abs(ahead)).any():
                raise ValueError(
                    "This rate is not that of a real operator, whose value at -k is the conjugate "
                    "of that at k. A drift is 1j * speed * kx."
                )
        return ends

    def velocity(self, ends: Array) -> Array:
        """The speed of the longest waves along each axis."""
        steps = np.diag(ends[:, 0])
        return self.rate(*steps).imag / ends[:, 0]

    def density_at(self, kx: Array, ky: Array | None = None, omega: Array | None = None) -> Array:
        self.ends()
        k = _given(ky, kx)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            if omega is None:
                return self.variance_density(np.inf)(*k)
            return self.forcing(*k) / np.abs(1j * omega + self.rate(*k)) ** 2

    def covariance_at(
        self, x: Array, y: Array | None = None, t: Array | None = None, elapsed: Array | None = None
    ) -> Array:
        t = np.zeros(x.size) if t is None else t
        earlier = np.full(x.size, np.inf) if elapsed is None else elapsed + np.minimum(t, 0)
        if (earlier < 0).any():
            raise ValueError("Both times must be at or after the start. Raise elapsed=.")
        out, lags = np.zeros(x.size), np.array(_given(y, x)) * np.where(t < 0, -1, 1)
        for age in np.unique(earlier if self.start else earlier[earlier > 0]):
            density, ends = self.variance_density(age), self.ends(age)
            velocity, variance = self.velocity(ends), Transform(density, ends).variance
            for lag in np.unique(np.abs(t[earlier == age])):
                here = (earlier == age) & (np.abs(t) == lag)
                lagged = Transform(self._lagged(density, velocity, lag), ends, variance)
                out[here] = lagged.at(list(lags[:, here] - lag * velocity[:, None]))
        return out

    def own_rate(self, velocity: Array, *k: Array) -> Array:
        """The rate as seen when moving with the field, which leaves a smooth integrand."""
        return self.rate(*k) - 1j * sum(v * part for v, part in zip(velocity, k, strict=True))

    def _lagged(self, density: Density, velocity: Array, lag: float) -> Density:
        return lambda *k: density(*k) * np.exp(-lag * self.own_rate(velocity, *k))


def built_up(decay: Array, elapsed: float) -> Array:
    """The variance that unit forcing gives a wave in this time."""
    exponent = 2 * decay * elapsed
    return np.where(exponent > 1e-12, -np.expm1(-exponent) / np.maximum(2 * decay, 1e-300), elapsed)


def _given(*arrays: Array | None) -> list[Array]:
    return [array for array in arrays if array is not None]


def _squared(k: Sequence[Array]) -> Any:
    return sum(part**2 for part in k)


def _numbers(model: Any, *names: str) -> list[float]:
    if free := [name for name in names if not isinstance(getattr(model, name), float)]:
        raise ValueError(f"This needs a number for each of {free} in {type(model).__name__}(...).")
    return [getattr(model, name) for name in names]


def _called(function: Any, dimension: int, kind: type) -> Density:
    """A user's function, which names its arguments, as one of the axes in their order."""
    if function is None:
        return lambda *axes: np.ones(np.broadcast_shapes(*map(np.shape, axes)))
    if isinstance(function, Matern):
        spatial = matern_spectrum(function, dimension).density
        return lambda *axes: spatial(*axes[-dimension:])
    names = arguments_of(function)

    def called(*axes: Array) -> Array:
        k = axes[-dimension:]
        known = {"kx": k[-1], "ky": k[0] * (dimension - 1), "omega": axes[0]}
        if "k" in names:
            known["k"] = np.sqrt(_squared(k))
        try:
            values = np.asarray(function(**{name: known[name].copy() for name in names}))
        except (TypeError, ValueError) as error:
            error.add_note("A symbol is called with arrays, so write it with NumPy's functions.")
            raise
        if kind is float and np.iscomplexobj(values):
            raise ValueError("The forcing is a spectral density, so it must be real.")
        return np.broadcast_to(values.astype(kind), np.broadcast_shapes(*map(np.shape, axes)))

    return called


def matern_spectrum(model: Matern, dimension: int) -> Spectrum:
    length, sigma, smoothness, ratio = _numbers(model, "range", "sigma", "smoothness", "anisotropy")
    (blur,) = _numbers(model, "blur")
    if model.range_covariates or model.sigma_covariates or model.barrier:
        raise ValueError("A Matern with covariates or a barrier is non-stationary. Leave them out.")
    if ratio != 1 and dimension == 1:
        raise ValueError("A line has no anisotropy. Give the second coordinate too.")
    angle = 0.0 if ratio == 1 else math.radians(*_numbers(model, "direction"))

    def stretched(axes: Sequence[Array], factor: float) -> Array:
        """The squared length, with its part along the longest range multiplied by ``factor``."""
        if ratio == 1:
            return _squared(axes)
        (y, x), cos, sin = axes, math.cos(angle), math.sin(angle)
        return factor * (x * cos + y * sin) ** 2 + (y * cos - x * sin) ** 2 / factor

    kappa, alpha = math.sqrt(8 * smoothness) / length, smoothness + dimension / 2
    log_unit = log_unit_variance(math.log(length), smoothness, dimension, False)
    shape: Any = ("line" if dimension == 1 else "plane", length, smoothness, blur)
    height = sigma**2 * math.exp(
        -log_unit - log_variance_left(*shape) - 2 * alpha * math.log(kappa)
    )

    def density(*k: Array) -> Array:
        squared = stretched(k, ratio)
        sharp = height * (1 + squared / kappa**2) ** -alpha
        return sharp / (1 + blur**2 * squared) ** 2 if blur else sharp

    def covariance(*lags: Array) -> Array:
        distances = stretched(lags, 1 / ratio) ** 0.5
        if blur:
            return sigma**2 * Correlation(*shape)(distances)
        return sigma**2 * correlation(kappa * distances, smoothness)

    return Spectrum(density, dimension, False, covariance)


def own_spectrum(model: Symbol, dimension: int) -> Spectrum:
    symbol = _called(model.function, dimension, complex)
    forcing = _called(model.forcing, dimension, float)

    def density(*axes: Array) -> Array:
        values, strength = symbol(*axes), forcing(*axes)
        if (
            not values.imag.any()
            and ((values.real < 0) & (strength > 0)).any()
            and ((values.real > 0) & (strength > 0)).any()
        ):
            raise _vanishing()
        return model.scale**2 * strength / (values.real**2 + values.imag**2)

    has_time = "omega" in arguments_of(model.function) + arguments_of(model.forcing)
    return Spectrum(density, dimension, has_time)


def _vanishing() -> ValueError:
    return ValueError(
        "This model has no stationary solution: its symbol passes through 0, so nothing damps the "
        "waves there. Add a damping term, such as a first derivative in time."
    )


def stein_spectrum(model: Stein, dimension: int) -> Spectrum:
    weight, alpha = model.time_weight, model.power
    kappa2 = 8 * (1 - weight) * model.smoothness / model.range**2
    s2 = 8 * weight * model.time_smoothness / model.time_range**2
    beta = alpha * model.time_smoothness / model.smoothness
    nu = (model.smoothness + dimension / 2) / alpha + 1 / (2 * beta)

    def shape(omega: Array, *k: Array) -> Array:
        in_space = (1 - weight) * (1 + _squared(k) / kappa2) ** alpha
        return (in_space + weight * (1 + omega**2 / s2) ** beta) ** -nu

    unit = Spectrum(shape, dimension, True)
    height = model.sigma**2 / unit.transform.variance
    return replace(unit, density=lambda *axes: height * shape(*axes))


def markov_spectrum(model: SpaceTimeMarkov, dimension: int) -> Spectrum | FirstOrder:
    in_space = Polynomial([model.constant, *model.space]).trim()
    in_time = Polynomial([0, *(a * 1j ** (n + 1) for n, a in enumerate(model.time))]).trim()
    even, odd = Polynomial(in_time.coef.real), Polynomial(in_time.coef.imag).trim()
    if odd.coef.any():
        # The symbol can only vanish at a frequency where its imaginary part does.
        for omega in _real(odd.roots()):
            if (_real((in_space + even(omega)).roots()) > 0).any():
                raise _vanishing()
    # With a negative sign it runs backward in time, which gives the same covariance.
    if in_time.degree() == 1 and model.time[0] * in_space.coef[-1] > 0:
        return FirstOrder(
            lambda *k: in_space(_squared(k)) / model.time[0] + 0j,
            lambda *k: (model.scale / model.time[0]) ** 2 + 0 * _squared(k),
            dimension,
        )
    symbol = Symbol(lambda k, omega: in_space(k**2) + in_time(omega), scale=model.scale)
    spectrum, powers = own_spectrum(symbol, dimension), Polynomial([0, *model.time]).trim()
    # Without an odd derivative there is no ridge, and without a constant there is no solution.
    if not (odd.coef.any() and model.constant):
        return spectrum

    def lagged(lag: float) -> Density:
        return lambda *k: model.scale**2 * _autocovariance(powers, in_space(_squared(k)), lag)

    return replace(spectrum, lagged=lagged)


def _autocovariance(powers: Polynomial, constants: Array, lag: float) -> Array:
    """Of the solution of ``(powers(d/dt) + constant) u = white noise``, as a sum of residues."""
    distinct, place = np.unique(np.nan_to_num(constants), return_inverse=True)
    order, leading = powers.degree(), powers.coef[-1]
    companions = np.tile(np.eye(order, k=1), (distinct.size, 1, 1))
    companions[:, -1] = -powers.coef[:-1] / leading
    companions[:, -1, 0] = -np.clip(distinct / leading, -1e300, 1e300)
    roots = np.linalg.eigvals(companions).astype(complex)
    # A fast wave's damping is lost in the rounding of its frequency, until Newton restores it.
    for _ in range(2):
        step = (powers(roots) + distinct[:, None]) / powers.deriv()(roots)
        roots -= np.where(np.abs(step) < 1e-9 * np.abs(roots), step, 0)
    # A growing root has the spectrum of its mirror image. Equal roots are set slightly apart.
    roots = -np.abs(roots.real) * (1 + 1e-5 * np.arange(order)) + 1j * roots.imag
    own, others = roots[:, :, None], roots[:, None, :]
    slopes = ((own - others + np.eye(order)) * (-own - others.conj())).prod(axis=2)
    total = np.nan_to_num(np.exp(roots * lag) / slopes).sum(axis=1).real / leading**2
    return (np.abs(total) if lag == 0 else total)[place].reshape(constants.shape)


def _real(roots: Array) -> Array:
    return roots.real[np.abs(roots.imag) <= 1e-7 * np.abs(roots)]


def evolution_spectrum(model: Evolution, dimension: int) -> FirstOrder:
    (scale,), forcing = _numbers(model, "scale"), _called(model.forcing, dimension, float)
    start = _called(model.initial, dimension, float) if isinstance(model.initial, Matern) else None
    rate = _called(model.rate, dimension, complex)
    return FirstOrder(rate, lambda *k: scale**2 * forcing(*k), dimension, start)


def heat_spectrum(model: Heat, dimension: int) -> FirstOrder:
    if model.damping == 0:
        raise ValueError(
            "The undamped heat equation with white noise is non-stationary in one and two "
            "dimensions: the variance of its largest waves grows without bound. Give it damping."
        )
    if model._states_plain:
        diffusion, scale, damping = _numbers(model, "diffusion", "scale", "damping")
        return evolution_spectrum(
            Evolution(lambda k: damping + diffusion * k**2, None, scale), dimension
        )
    length, sigma, smoothness, damping = _numbers(model, "range", "sigma", "smoothness", "damping")
    trace = matern_spectrum(Matern(length, sigma, smoothness), dimension).density
    height = trace(*np.zeros(dimension))
    return FirstOrder(
        lambda *k: damping * height / trace(*k) + 0j,
        lambda *k: 2 * damping * height + 0 * _squared(k),
        dimension,
    )


_SPECTRA: dict[type, Callable[[Any, int], Spectrum | FirstOrder]] = {
    Evolution: evolution_spectrum,
    Heat: heat_spectrum,
    Matern: matern_spectrum,
    SpaceTimeMarkov: markov_spectrum,
    Stein: stein_spectrum,
    Symbol: own_spectrum,
}


def spectrum_of(model: Any, dimension: int) -> Spectrum | FirstOrder:
    kind = next(kind for kind in type(model).__mro__ if kind in _SPECTRA)
    return _SPECTRA[kind](model, dimension)
