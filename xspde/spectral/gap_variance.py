"""The variance that missing cells add to an estimate.

A small run gets it exactly. A large one gets it from a few simulated errors, which are far too
few for one cell, so they are pooled over all the cells that lie alike among the gaps.
"""

from typing import Protocol

import numpy as np
from scipy import linalg, ndimage

from xspde._types import Array
from xspde.spectral.bases import Basis
from xspde.spectral.kalman import Kalman

# Random features of the regression, and about a thousand cells to fit each by.
_UNITS, _TRAINING_CELLS, _BATCH = 64, 60_000, 2**14
# The sds, in cells, over which the missing share is measured: from a neighbour to a large hole.
_WIDTHS = (0.8, 2.0, 5.0, 12.0)


class _Smoother(Protocol):
    basis: Basis
    missing: Array
    seen: Array
    causal: bool

    @property
    def kalman(self) -> Kalman: ...
    def crop(self, fields: Array) -> Array: ...
    def respond(self, fields: Array, noise_factor: float = 1.0) -> Array: ...


def exact(smoother: _Smoother) -> Array:
    """From the response to an impulse at each missing cell."""
    basis, missing = smoother.basis, smoother.missing
    cells = np.flatnonzero(missing)
    impulse = np.zeros(missing.shape)
    whitened = np.empty((cells.size, len(missing), missing[0].size))
    responses = np.empty((cells.size, *smoother.crop(impulse).shape))
    for n, cell in enumerate(cells):
        impulse.flat[cell] = 1
        white = basis.inverse(smoother.kalman.whiten(basis.forward(impulse)))
        whitened[n] = (white * np.sqrt(basis.weights)).reshape(len(missing), -1)
        responses[n] = smoother.respond(impulse)
        impulse.flat[cell] = 0

    def variance(precision: Array, response: Array) -> Array:
        ridged = precision + 1e-13 * np.diag(precision.diagonal())
        flat = response.reshape(len(response), -1)
        solved = linalg.solve_triangular(linalg.cholesky(ridged, lower=True), flat, lower=True)
        return (solved**2).sum(0).reshape(response.shape[1:])

    if not smoother.causal:
        flat = whitened.reshape(cells.size, -1)
        return variance(flat @ flat.T, responses)
    precision, out = np.zeros((cells.size, cells.size)), np.zeros(responses.shape[1:])
    for step, count in enumerate(np.cumsum(missing.sum(axis=(1, 2)))):
        if count:
            precision[:count, :count] += whitened[:count, step] @ whitened[:count, step].T
            out[step] = variance(precision[:count, :count], responses[:count, step])
    return out


def pooled(smoother: _Smoother, base: Array, squares: Array, draws: int) -> Array:
    """The whole variance, given that of complete steps and the mean of ``draws`` squared errors."""
    total = (base + squares).ravel()
    floor = 1e-12 * total.max() + np.finfo(float).tiny
    total = total + floor
    features = _features(smoother, base + floor)
    fitted = np.empty(total.size)
    inside = smoother.crop(smoother.missing).ravel()
    for group in (np.flatnonzero(inside), np.flatnonzero(~inside)):
        if group.size:
            fitted[group] = _regress(features, total, group)
            # What the regression misses beyond the simulation's own scatter, with a margin of a
            # fifth for the error in that, is taken per cell.
            share = np.clip(1 - base.ravel()[group] / fitted[group], 0, 1)
            scatter = 2 / draws * np.mean(share**2)
            misfit = np.mean(np.minimum(total[group] / fitted[group] - 1, 5) ** 2)
            trust = max(1 - 1.2 * scatter / max(misfit, 1e-12), 0)
            fitted[group] += trust * (total[group] - fitted[group])
    return np.maximum(fitted.reshape(base.shape), base)


def _features(smoother: _Smoother, base: Array) -> list[Array]:
    """Measures, for each cell, of how much is missing around it."""
    missing, seen = smoother.missing.astype(np.float32), smoother.seen
    features = [np.log(base)]

    # The estimate from a field of ones with zeros in the gaps is the weight that data carry.
    # With more noise it reaches further, always in the model's own shape in space and time.
    process = smoother.kalman.process
    largest = np.quantile(process.table[process.kind[0], 2], 0.995) / process.noise.mean()
    for factor in np.geomspace(1, max(largest, 30), 4):
        features.append(_stretch(smoother.respond(missing.astype(float), factor)))

    steps = np.flatnonzero(seen)
    missing = missing[seen]
    position = np.arange(seen.size)
    before = np.maximum(np.searchsorted(steps, position, "left") - 1, 0)
    latest = np.maximum(np.searchsorted(steps, position, "right") - 1, 0)
    after = np.minimum(np.searchsorted(steps, position, "right"), steps.size - 1)
    edges = [
        "wrap" if periodic else "reflect"
        for periodic in smoother.basis.flat_patches()[0][1].periodic
    ]
    for n, width in enumerate(_WIDTHS):
        share = ndimage.gaussian_filter(missing, width, axes=(1, 2), mode=edges, truncate=3)
        share = _stretch(smoother.crop(share))
        features.append(share[latest])
        if n in (0, 2):
            other = latest if smoother.causal else after
            features += [np.minimum(share[before], share[other]), share[before] + share[other]]
    ever = np.cumsum(smoother.crop(missing), axis=0) / np.arange(1, steps.size + 1)[:, None, None]
    features.append(_stretch(ever[latest if smoother.causal else np.full(seen.size, -1)]))
    return [feature.astype(np.float32).ravel() for feature in features]


def _stretch(share: Array) -> Array:
    """Spread out the shares near 0 and 1, where the variance changes fastest."""
    return np.arcsinh(share * 20) - np.arcsinh((1 - share) * 20)


def _regress(features: list[Array], total: Array, cells: Array) -> Array:
    """A gamma regression with a log link, on the features and random sigmoids of them."""
    rng = np.random.default_rng(0)
    training = rng.choice(cells, min(cells.size, _TRAINING_CELLS), replace=False)
    sample = np.column_stack([feature[training] for feature in features])
    centre, spread = sample.mean(0), sample.std(0)
    scale = np.where(spread > 1e-3, 1 / np.maximum(spread, 1e-3), 0).astype(np.float32)
    units = min(_UNITS, cells.size // 30)
    mixing = (rng.normal(size=(len(features), units)) / len(features) ** 0.5).astype(np.float32)
    shift = rng.normal(size=units).astype(np.float32)

    def design(index: Array) -> Array:
        x = (np.column_stack([feature[index] for feature in features]) - centre) * scale
        return np.column_stack([np.ones(index.size, np.float32), x, np.tanh(x @ mixing + shift)])

    matrix, target = design(training).astype(float), np.log(total[training])
    level = target.mean()
    ridge = 1e-4 * training.size * np.diag(np.arange(matrix.shape[1]) > 0)
    factor = linalg.cho_factor(matrix.T @ matrix + ridge)
    weights = linalg.cho_solve(factor, matrix.T @ (target - level))
    for _ in range(12):
        excess = np.minimum(np.expm1(target - level - matrix @ weights), 20)
        weights += 0.5 * linalg.cho_solve(factor, matrix.T @ excess - ridge @ weights)
    batches = np.array_split(cells, -(-cells.size // _BATCH))
    logs = np.concatenate([design(batch) @ weights.astype(np.float32) for batch in batches]) + level
    return np.exp(np.clip(logs.astype(float), target.min(), target.max()))
