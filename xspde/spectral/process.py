"""From an equation's symbol to the exact transition of each mode between two times."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from xspde._types import Array
from xspde.spectral.bases import Modes

# Coefficients that vary in time are held at their mid-point values over this many parts of a step.
_SUBSTEPS = 8


class Symbol(Protocol):
    """Each mode follows ``du = -rate u dt + sqrt(forcing) dW`` (Pieper 2021, 5.1.1 and 5.1.3).

    With ``order`` 2 the mode relaxes towards such a process at the same rate, which keeps its
    stationary variance, ``forcing / (2 Re rate)``, and makes it differentiable in time.
    """

    @property
    def order(self) -> int: ...

    @property
    def steady(self) -> bool:
        """Whether the rate is the same at all times."""
        ...

    @property
    def mirrored(self) -> tuple[bool, bool]:
        """Whether the equation is the same as its mirror image along y, and along x."""
        ...

    def rate(self, modes: Modes, time: float | Array) -> Array:
        """Complex, with a real part that is positive wherever there is forcing.

        A symbol that is not steady is also given a column of times, for one row of rates each.
        """
        ...

    def forcing(self, modes: Modes) -> Array:
        """The forcing's spectral density: the integral over wavenumbers is (2 pi)^2 variances."""
        ...


@dataclass(frozen=True, eq=False)
class Process:
    """The state-space model of every mode over a run of steps.

    Step ``t`` is reached by row ``kind[t]`` of ``table``, which holds the decay, the coupling of
    the second state to the first, and the three entries of the innovation's covariance, and of
    ``turn``, the rotation in phase. A mode's value is its first state plus ``design[t]`` times
    constant coefficients of variance ``prior``. It is seen through noise of variance ``noise``
    times ``noise_scale[t]``, which is infinite at a step without data.
    """

    order: int
    kind: Array
    table: Array
    turn: Array
    design: Array
    prior: Array
    noise: Array
    noise_scale: Array


def transitions(symbol: Symbol, modes: Modes, times: Array) -> tuple[Array, Array, Array]:
    """``kind``, ``table`` and ``turn`` of a `Process` that is stationary at its first step."""
    steps = np.concatenate([[np.inf], times[1:] - times[:-1]])
    forcing = symbol.forcing(modes) / modes.cell_area
    if symbol.steady:
        lengths, kind = _distinct(steps.tobytes())
        rate = symbol.rate(modes, times[0])
        rows = [transition(rate, forcing, length, symbol.order) for length in lengths]
        table, angle = (np.stack(part) for part in zip(*rows, strict=True))
    else:
        kind = np.arange(times.size)
        table, angle = _varying_steps(symbol, modes, forcing, times)
    turn = np.ones(angle.shape, complex if modes.travelling.any() else float)
    if turn.dtype == complex:
        turning = angle.any(axis=1)
        turn[turning] = np.exp(-1j * (angle[turning] * modes.travelling))
    return kind, table, turn


@lru_cache(maxsize=8)
def _distinct(steps: bytes) -> tuple[Array, Array]:
    """The lengths among ``steps``, and which each has. Rounding does not set them apart."""
    mantissa, exponent = np.frexp(np.frombuffer(steps))
    return np.unique(np.ldexp(mantissa.round(11), exponent), return_inverse=True)


def stationary_variance(rate: Array, forcing: Array) -> Array:
    return np.divide(forcing, 2 * rate.real, out=np.zeros(rate.shape), where=rate.real > 0)


def transition(
    rate: Array, forcing: Array, length: float | Array, order: int
) -> tuple[Array, Array]:
    variance = stationary_variance(rate, forcing)
    row = np.zeros((5, *rate.shape))
    if np.isinf(length).any():
        row[2] = variance
        if order == 2:
            row[3], row[4] = variance, 2 * variance
        return row, np.zeros(rate.size)
    # The cap keeps products of decays clear of subnormal numbers.
    z = np.minimum(rate.real * length, 60.0)
    row[0] = np.exp(-z)
    lost = -np.expm1(-2 * z)
    if order == 1:
        row[2] = variance * lost
    else:
        row[1] = z * row[0]
        # Incomplete gamma functions of 2z. The closed form of the third cancels for small z.
        square = 2 * row[1] ** 2
        series = 1 + z / 2 * (1 + z / 2.5 * (1 + z / 3 * (1 + z / 3.5 * (1 + z / 4))))
        third = np.where(z < 0.02, square * z / 1.5 * series, lost - 2 * row[0] * row[1] - square)
        row[2], row[3], row[4] = variance * third, variance * (third + square), 2 * variance * lost
    return row, rate.imag * length


def _varying_steps(
    symbol: Symbol, modes: Modes, forcing: Array, times: Array
) -> tuple[Array, Array]:
    first = transition(symbol.rate(modes, times[0]), forcing, np.inf, symbol.order)
    length = np.diff(times)[:, None] / _SUBSTEPS
    row, angle = np.zeros((5, length.size, modes.size)), np.zeros((length.size, modes.size))
    row[0] = 1
    for substep in range(_SUBSTEPS):
        rate = symbol.rate(modes, times[:-1, None] + (substep + 0.5) * length)
        part, turned = transition(rate, forcing, length, symbol.order)
        (a, b), (decay, coupling, q00, q01, q11) = part[:2], row
        row = np.stack(
            [
                a * decay,
                a * coupling + b * decay,
                a * a * q00 + 2 * a * b * q01 + b * b * q11 + part[2],
                a * a * q01 + a * b * q11 + part[3],
                a * a * q11 + part[4],
            ]
        )
        angle += turned
    row[:2] *= row[0] > 1e-26
    table = np.ascontiguousarray(np.concatenate([first[0][None], row.transpose(1, 0, 2)]))
    return table, np.concatenate([first[1][None], angle])
