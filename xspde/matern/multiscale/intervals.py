"""How uncertain the matched parameters are.

A *scatter* is the ``(pools, levels, levels)`` covariance of the data's mean squares over their
expectations.
"""

from collections.abc import Callable

import numpy as np

from xspde._types import Array
from xspde.matern.multiscale.search import NOISE_UNIT, Coordinates, Match
from xspde.matern.shared_factors.results import standard_normals

_ROUNDING = 1e-9


def scatter_between_runs(scatter: Array, departures: Array) -> Array:
    """What a pool's own runs of slices show beyond the ``scatter`` of independent slices.

    Successive hours are much alike, and one week is stormier than the next. ``departures`` are
    ``(pools, runs, levels)``: what each run adds to the pool's ratios (the method of batch means).
    """
    runs, levels = departures.shape[1:]
    if runs < 2:
        return np.zeros_like(scatter)
    root = np.linalg.cholesky(np.where(np.isfinite(scatter), scatter, np.eye(levels)))
    white = np.linalg.solve(root, np.nan_to_num(departures).mT) * np.sqrt(runs / (runs - 1))
    variances, axes = np.linalg.eigh(white @ white.mT)
    # Chance alone reaches Marchenko and Pastur's edge.
    is_real = variances > (1 + np.sqrt(levels / (runs - 1))) ** 2
    axes = root @ axes
    return (axes * np.where(is_real, variances - 1, 0)[:, None]) @ axes.mT


def scatter_of_misfit(match: Match, weights: Array, scatter: Array, precision: Array) -> Array:
    """Where the ratios stray further than ``scatter`` allows, the variance that explains them."""
    slopes, half = match.slopes, weights / 2
    prior = np.eye(slopes.shape[2]) * precision[:, None]
    gain = np.linalg.solve(slopes.mT @ (half[:, None] * slopes) + prior, slopes.mT * half)
    left = np.eye(half.size) - slopes @ gain
    # With its few degrees of freedom, the misfit is twice its mean about one time in ten.
    by_chance = 2 * ((left @ scatter) * left).sum(axis=2) @ half
    excess = (np.log(match.ratios) ** 2 @ half - by_chance) / ((left**2).sum(axis=2) @ half)
    return np.eye(half.size) * excess.clip(0)[:, None, None]


def sandwich(slopes: Array, weights: Array, scatter: Array, precision: Array) -> Array:
    """The coordinates' ``(pools, axes, axes)`` covariance. ``precision`` is the priors'."""
    # Godambe's information, by way of a basis of the scores, since some may be all but zero.
    basis = np.linalg.qr(weights[:, None] * slopes)[0]
    seen = basis.mT @ slopes
    information = seen.mT @ np.linalg.solve(basis.mT @ scatter @ basis, seen)
    return np.linalg.inv(information + np.eye(slopes.shape[2]) * precision[:, None])


def draws_within(coordinates: Coordinates, centres: Array, covariance: Array) -> Array:
    """``(draws, pools, axes)`` evenly spread normals, held to their limits.

    The noise and the blur are often zero. A draw that would be below stays at zero, as a fit
    would, and the other parameters make up for it.
    """
    names, low, high = coordinates.names, coordinates.low.copy(), coordinates.high.copy()
    x = centres + (np.linalg.cholesky(covariance) @ standard_normals(len(names))).transpose(2, 0, 1)
    noise = names.index("noise_sd") if coordinates.may_be_zero("noise_sd") else None
    if noise is not None:
        # The mean squares are linear in the noise's variance, so that is what is normal. It cannot
        # fall below zero, nor rise by more than the finest mean square.
        centre = centres[:, noise]
        low[:, noise] = centre + np.expm1(-centre)
        high[:, noise] = centre + np.exp(-centre) / NOISE_UNIT**2
    bounded = [axis for axis, name in enumerate(names) if coordinates.may_be_zero(name)]
    x = _nearest_above(x, low, covariance, bounded).clip(low, high)
    if noise is not None:
        x[..., noise] = centre + np.log1p(x[..., noise] - centre)
    # What rounding leaves of a zero would show as a tiny blur.
    return np.where(x < coordinates.low + _ROUNDING, coordinates.low, x)


def _nearest_above(x: Array, low: Array, covariance: Array, bounded: list[int]) -> Array:
    """The nearest points, as the ``covariance`` measures, whose ``bounded`` axes are not ``low``.

    There are two such axes at most, so each set of them is put on its limit in turn.
    """
    found = x.copy()
    is_left = np.array((x < low)[..., bounded].any(axis=-1))
    for held in [[axis] for axis in bounded] + [bounded] * (len(bounded) == 2):
        gain = np.linalg.solve(covariance[:, held][:, :, held], covariance[:, held])
        draws, pools = np.nonzero(is_left)
        rises = low[pools][:, held] - x[draws, pools][:, held]
        moved = x[draws, pools] + np.einsum("nh,nha->na", rises, gain[pools])
        is_found = (moved > low[pools] - _ROUNDING)[:, bounded].all(axis=1) & (rises[:, 0] > 0)
        is_found |= held == bounded
        found[draws[is_found], pools[is_found]] = moved[is_found]
        is_left[draws[is_found], pools[is_found]] = False
    return found


def skewed(
    draws: Array,
    coordinates: Coordinates,
    centres: Array,
    covariance: Array,
    covariance_at: Callable[[Array], Array],
) -> Array:
    """A domain says less of a longer range. So each side of the range's ``draws``, and sigma with
    them, is scaled to the sd that holds half way to that end of its interval. There the other
    parameters have moved too: a longer range goes with a rougher field, which shows it less."""
    if "range" not in coordinates.names:
        return draws
    axis = coordinates.names.index("range")
    along = covariance[:, axis] / covariance[:, axis, axis, None]
    steps = draws[..., axis] - centres[:, axis]
    ends, ratios = np.quantile(steps, [0.025, 0.975], axis=0), []
    for end in ends:
        half_way = (centres + end[:, None] / 2 * along).clip(coordinates.low, coordinates.high)
        ratio = covariance_at(half_way)[:, axis, axis] / covariance[:, axis, axis]
        ratios.append(np.where(ratio > 0, np.sqrt(ratio), 1.0))
    # The scaling grows from none at the estimate to the whole ratio at the end.
    progress = np.tanh(2 * np.nan_to_num(steps / np.where(steps < 0, *ends))) / np.tanh(2)
    changes = steps * (np.where(steps < 0, *ratios) ** progress - 1)
    along *= np.isin(coordinates.names, ("range", "sigma"))
    return (draws + changes[..., None] * along).clip(coordinates.low, coordinates.high)
