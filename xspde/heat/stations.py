"""The evolution model with a Matérn operator, on a mesh, for a network of stations.

The eigenvectors of the mesh's Laplacian evolve independently, each as an Ornstein-Uhlenbeck
process, so steps of any length are exact. The slowest modes are kept as they are. The many faster
ones are replaced by one process for each station, with the same covariance at the stations at no
lag and at a lag of one step. A Kalman filter on those costs the cube of the stations a step.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, eigh, lapack

from xspde._types import Array
from xspde.geometry.elements import Elements
from xspde.geometry.sites import Sites
from xspde.inference.linear_mean import Terms, summed
from xspde.matern.observation_operator import ObservationOperator
from xspde.matern.precision import MaternPrecision
from xspde.progress import advance

Values = Mapping[str, float]

# Exact data get this share of sigma as noise, so that their covariance has a factor.
_NOISE_FLOOR = 1e-6
# The fewest slow modes, and the size of state that they fill up. A fit filters many times over.
_STATE_TO_FIT, _STATE_TO_PREDICT = (20, 130), (100, 300)
_KEPT_BYTES = 200e6

_lock = threading.Lock()
_spectra: OrderedDict[bytes, tuple[Array, Array]] = OrderedDict()


def laplacian_modes(elements: Elements) -> tuple[Array, Array]:
    """Eigenvalues, and eigenvectors of unit mass. The last two meshes' are remembered."""
    key = elements.mass.tobytes() + elements.stiffness.data.tobytes() + elements.vertices.tobytes()
    with _lock:
        if key not in _spectra:
            scale = elements.mass**-0.5
            matrix = elements.stiffness.toarray() * scale * scale[:, None]
            values, vectors = eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
            _spectra[key] = np.maximum(values, 0), np.ascontiguousarray(vectors * scale[:, None])
            if len(_spectra) > 2:
                _spectra.popitem(last=False)
        return _spectra[key]


@dataclass(frozen=True)
class Points:
    """Entry ``i`` is at position ``site[i]`` of ``sites``, at ``time[i]``."""

    sites: Sites
    site: Array
    time: Array

    def take(self, index: Array) -> "Points":
        return Points(self.sites, self.site[index], self.time[index])

    @property
    def placed(self) -> Array:
        """The entries whose position is known."""
        return np.flatnonzero(np.isfinite(self.sites.x[self.site]))


@dataclass(frozen=True)
class _Processes:
    """Independent processes of variance 1, and their weights at the stations and the targets.

    ``unseen`` is the variance at the targets that they leave out.
    """

    rates: Array
    stations: Array
    targets: Array
    unseen: Array


@dataclass(frozen=True)
class _Step:
    """After one step's data: the state, and the whitened weights, gains and innovations."""

    mean: Array
    covariance: Array
    weights: Array
    gains: Array
    innovations: Array


class StationField:
    """The field of mean zero given data at the ``points``, and read at the ``targets``."""

    def __init__(
        self, elements: Elements, points: Points, step: float, targets: Points | None = None
    ) -> None:
        self._elements, self._step = elements, step
        used, self._site = np.unique(points.site, return_inverse=True)
        self._sites = Sites(points.sites.manifold, points.sites.x[used], points.sites.y[used])
        self._targets, self._edge = targets, np.median(elements.edge_lengths(self._sites))
        self._times = np.union1d(points.time, [] if targets is None else targets.time)
        self._rows = _by_step(self._times, points.time)
        self._target_rows = _by_step(self._times, np.empty(0) if targets is None else targets.time)
        self._obs_operators: dict[float, tuple[ObservationOperator, Array, Array]] = {}

    def terms(self, values: Values, columns: Array) -> Terms:
        steps = self._filter(self._reduced(values), values, columns, 0, None)
        return summed(terms for _, terms in steps)

    def moments(self, values: Values, columns: Array) -> tuple[Array, Array, Array]:
        """The columns' Gram matrix, their estimates at the targets, and the variance there."""
        return self._smooth(values, columns, with_variance=True)

    def errors(
        self, values: Values, columns: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """As `moments`, with draws of the estimate's error: a free field less its own estimate."""
        data, truth = self.free_draws(values, count, rng)
        data += values["noise_sd"] * rng.standard_normal(data.shape)
        gram, means, _ = self._smooth(values, np.hstack([columns, data]), with_variance=False)
        own = columns.shape[1]
        return gram[:own, :own], means[:, :own], truth - means[:, own:]

    def free_draws(
        self, values: Values, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draws from all the modes, at the points and at the targets."""
        assert self._targets is not None
        obs_operator, at_stations, at_targets = self._obs_operator(values["smoothness"])
        sds, rates, station_sds, target_sds, fine_rate = self._spectrum(values)
        # What lies between nodes is drawn for each place. A target at a station shares its draw.
        shared, place = obs_operator.target_position, obs_operator.position
        own = np.where(shared >= 0, shared, obs_operator.size + np.arange(shared.size))
        rates = np.append(rates, np.full(obs_operator.size + shared.size, fine_rate))[:, None]
        state = np.zeros((rates.size, count))
        data, truth = np.empty((self._site.size, count)), np.empty((self._targets.site.size, count))
        for gap, rows, wanted in zip(
            np.diff(self._times, prepend=-np.inf), self._rows, self._target_rows, strict=True
        ):
            state *= np.exp(-rates * gap)
            state += np.sqrt(-np.expm1(-2 * rates * gap)) * rng.standard_normal(state.shape)
            modes, fine = sds[:, None] * state[: sds.size], state[sds.size :]
            at = place[self._site[rows]]
            data[rows] = at_stations[at] @ modes + station_sds[at, None] * fine[at]
            at = self._targets.site[wanted]
            truth[wanted] = at_targets[at] @ modes + target_sds[at, None] * fine[own[at]]
        return data, truth

    def _obs_operator(self, smoothness: float) -> tuple[ObservationOperator, Array, Array]:
        """How the mesh is read, and each mode at the stations and at the targets."""
        if smoothness not in self._obs_operators:
            vectors = laplacian_modes(self._elements)[1]
            targets = None if self._targets is None else self._targets.sites
            obs_operator = ObservationOperator(
                MaternPrecision(self._elements, smoothness), self._sites, targets
            )
            at_targets = vectors[:0]
            if targets is not None:
                at_targets = obs_operator.target_rows[:, : len(vectors)] @ vectors
            at_stations = obs_operator.rows[:, : len(vectors)] @ vectors
            self._obs_operators = {smoothness: (obs_operator, at_stations, at_targets)}
        return self._obs_operators[smoothness]

    def _spectrum(self, values: Values) -> tuple[Array, Array, Array, Array, float]:
        """The modes' sds and rates; the sds between nodes, at stations and targets; their rate."""
        obs_operator, length = self._obs_operator(values["smoothness"])[0], values["range"]
        precision, eigenvalues = obs_operator.precision, laplacian_modes(self._elements)[0]
        squared, alpha = precision.kappa_squared(length), precision.alpha
        unit = values["sigma"] ** 2 / precision.variance(length)
        finest = (np.pi / self._edge) ** 2
        rates = values["damping"] * (1 + np.append(eigenvalues, finest) / squared) ** alpha
        between = obs_operator.extra_variance(length)
        at_targets = (
            between[:0] if self._targets is None else obs_operator.target_extra_variance(length)
        )
        sds = np.sqrt(unit * (squared + eigenvalues) ** -alpha)
        return sds, rates[:-1], np.sqrt(unit * between), np.sqrt(unit * at_targets), rates[-1]

    def _reduced(self, values: Values) -> _Processes:
        obs_operator, at_stations, at_targets = self._obs_operator(values["smoothness"])
        sds, rates, station_sds, target_sds, fine_rate = self._spectrum(values)
        fewest, state = _STATE_TO_FIT if self._targets is None else _STATE_TO_PREDICT
        kept = min(max(fewest, state - obs_operator.size), sds.size)
        at_stations, at_targets = at_stations * sds, at_targets * sds
        fast = at_stations[:, kept:]
        # Diagonalise the covariance together with the part of it that one step forgets.
        spread, axes = eigh(fast @ fast.T + np.diag(station_sds**2), driver="evd")
        is_real = spread > 1e-13 * max(spread[-1], 1e-3 * values["sigma"] ** 2)
        whiten = axes[:, is_real] / np.sqrt(spread[is_real])
        forgotten = fast * np.sqrt(-np.expm1(-rates[kept:] * self._step))
        loss = forgotten @ forgotten.T - np.diag(station_sds**2) * math.expm1(
            -fine_rate * self._step
        )
        losses, turn = np.linalg.eigh(whiten.T @ loss @ whiten)
        merged_rates = -np.log1p(-np.clip(losses, 1e-14, 1 - 1e-14)) / self._step
        merged = axes[:, is_real] * np.sqrt(spread[is_real]) @ turn
        stations = np.hstack([at_stations[:, :kept], merged])
        targets, unseen = stations[:0], sds[:0]
        if self._targets is not None:
            targets = np.hstack(
                [at_targets[:, :kept], at_targets[:, kept:] @ (fast.T @ whiten @ turn)]
            )
            unseen = (at_targets**2).sum(axis=1) + target_sds**2 - (targets**2).sum(axis=1)
            shared = obs_operator.target_position
            targets[shared >= 0], unseen[shared >= 0] = stations[shared[shared >= 0]], 0.0
        rates = np.append(rates[:kept], merged_rates)
        return _Processes(rates, stations[obs_operator.position], targets, unseen)

    def _filter(
        self, processes: _Processes, values: Values, columns: Array, first: int, last: _Step | None
    ) -> Iterator[tuple[_Step, Terms]]:
        """The steps from ``first`` on, given the one before. Covariances are lower triangles."""
        size = processes.rates.size
        noise = max(values["noise_sd"], _NOISE_FLOOR * values["sigma"]) ** 2
        mean, covariance = np.zeros((size, columns.shape[1])), np.eye(size, order="F")
        if last is not None:
            mean, covariance = last.mean, last.covariance
        gap = math.nan
        for index in range(first, self._times.size):
            if index:
                if gap != (gap := self._times[index] - self._times[index - 1]):
                    exponent = np.minimum(processes.rates * gap, 60)
                    decay, fresh = np.exp(-exponent), -np.expm1(-2 * exponent)
                    both = np.outer(decay, decay).T
                mean, covariance = decay[:, None] * mean, both * covariance
                covariance[np.diag_indices(size)] += fresh
            advance()
            rows = self._rows[index]
            weights = processes.stations[self._site[rows]]
            gains, innovations, log_determinant = weights, columns[rows] - weights @ mean, 0.0
            if rows.size:
                gains = blas.dsymm(1.0, covariance, weights.T, lower=1)
                total = weights @ gains
                total[np.diag_indices(rows.size)] += noise
                root, failed = lapack.dpotrf(total.T, lower=1, overwrite_a=1)
                if failed:
                    raise np.linalg.LinAlgError("The data's covariance is not positive definite.")
                log_determinant = 2 * np.log(root.diagonal()).sum()
                whiten = lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
                gains = blas.dtrmm(1.0, whiten, gains, side=1, lower=1, trans_a=1, overwrite_b=1).T
                innovations = whiten @ innovations
                if self._targets is not None:
                    weights = whiten @ weights
                mean = mean + gains.T @ innovations
                covariance = blas.dsyrk(-1.0, gains.T, 1.0, covariance, lower=1, overwrite_c=1)
            terms = Terms(log_determinant, innovations.T @ innovations, rows.size)
            yield _Step(mean, covariance, weights, gains, innovations), terms

    def _smooth(
        self, values: Values, columns: Array, with_variance: bool
    ) -> tuple[Array, Array, Array]:
        """The backward pass of de Jong (1989). A long record is filtered again, block by block."""
        assert self._targets is not None
        processes, count = self._reduced(values), self._times.size
        size, width = processes.rates.size, columns.shape[1]
        length = max(int(_KEPT_BYTES / (8 * size * (3 * size + 2 * width))), math.isqrt(count) + 1)
        gram = np.zeros((width, width))
        block: list[_Step] = []
        before: dict[int, _Step | None] = {0: None}
        for index, (step, terms) in enumerate(self._filter(processes, values, columns, 0, None)):
            block = [*block, step] if index % length else [step]
            gram += terms.gram
            if (index + 1) % length == 0:
                before[index + 1] = step

        site = self._targets.site
        means, variances = np.empty((site.size, width)), np.zeros(site.size)
        score, information = np.zeros((size, width)), np.zeros((size, size))
        for index in range(count - 1, -1, -1):
            if not block:
                first = index + 1 - length
                steps = self._filter(processes, values, columns, first, before[first])
                block = [next(steps)[0] for _ in range(length)]
            step, wanted = block.pop(), self._target_rows[index]
            if wanted.size:
                weights = processes.targets[site[wanted]]
                means[wanted] = weights @ (
                    step.mean + blas.dsymm(1.0, step.covariance, score, lower=1)
                )
                if with_variance:
                    cross = blas.dsymm(1.0, step.covariance, weights.T, lower=1).T
                    variances[wanted] = np.einsum("ij,ij->i", cross, weights - cross @ information)
            gap = self._times[index] - self._times[max(index - 1, 0)]
            decay = np.exp(-np.minimum(processes.rates * gap, 60))[:, None]
            score = decay * (score + step.weights.T @ (step.innovations - step.gains @ score))
            if with_variance:
                moved = step.gains @ information
                inner = (moved @ step.gains.T + np.eye(len(moved))) @ step.weights / 2 - moved
                half = step.weights.T @ inner
                information = decay * (information + half + half.T) * decay.T
        return gram, means, variances + processes.unseen[site]


def _by_step(times: Array, entries: Array) -> list[Array]:
    """The entries at each of the ascending ``times``."""
    order = np.argsort(entries, kind="stable")
    return np.split(order, np.searchsorted(entries[order], times[1:]))
