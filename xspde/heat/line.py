"""The heat equation on a line as a Markov field: finite volumes in space, implicit Euler in time.

With C the cells' lengths, G the stiffness and K = damping C + diffusion G, a step of length k is
(C + k K) u' = C u + scale sqrt(k C) z. Unknowns are numbered step by step, and those that only a
Matérn start needs, beyond the line's ends, come last.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky_banded, solveh_banded
from scipy.special import erf

from xspde._types import Array
from xspde.geometry.triangulation import PlainLine
from xspde.inference.linear_mean import Terms
from xspde.linalg.factor import Factor, Pattern
from xspde.matern.precision import MaternPrecision, operator_powers, structure_of

Values = Mapping[str, float]

# Exact data get this share of one step's sd as noise, which the factor can still resolve.
_NOISE_FLOOR = 1e-6
# Of a cell's width: it allows for coordinates in single precision.
_ON_NODE = 1e-4


@dataclass(frozen=True)
class Start:
    """``kind`` is "stationary", "fixed", "walk" or "matern"; the last has the other two."""

    kind: str
    smoothness: float = math.nan
    reach: float = 0.0

    @property
    def nullity(self) -> int:
        return 2 if self.kind == "walk" else 0


class HeatGrid:
    """The prior on the nodes ``x`` at the times ``t``, which are usually ``step`` apart."""

    def __init__(self, x: Array, t: Array, start: Start, step: float) -> None:
        self.x, self.t, self.start = x, t, start
        self.steps, self.step = np.diff(t), step
        self._line = PlainLine("line", x, np.zeros(1))
        self.mass = self._line.mass
        self._outer = self._beyond_ends() if start.kind == "matern" else (x[:0], x[:0])
        self.size = x.size * t.size
        if start.kind == "matern":
            self.size += self._matern.components * self._matern.elements.size - x.size

    def reader(self, x: Array, t: Array) -> sp.csr_array:
        """Rows that interpolate the unknowns. A fixed start is known, and so is left to `path`."""
        return sp.csr_array(self.interpolator(x, t) @ sp.diags_array(self._is_unknown))

    def interpolator(self, x: Array, t: Array) -> sp.csr_array:
        (i, s), (j, r) = _cells(self.x, x), _cells(self.t, t)
        corner = j * self.x.size + i
        later = corner + self.x.size * (r > 0)
        nodes = np.column_stack([corner, corner + 1, later, later + 1]).ravel()
        weights = np.column_stack([(1 - s) * (1 - r), s * (1 - r), (1 - s) * r, s * r]).ravel()
        rows = sp.csr_array((weights, nodes, 4 * np.arange(x.size + 1)), (x.size, self.size))
        rows.eliminate_zeros()
        return rows

    def energy(self, fields: Array, values: Values) -> Array:
        """fields' Q fields, for the prior's precision Q, without the cancellation of forming it."""
        innovations = _innovations([term @ fields for term in self._innovation_terms], values)
        first = self._on_start @ fields
        left = right = first
        if self.start.kind == "walk":
            left = right = self._bends @ first / values["initial_scale"]
        elif self.start.kind == "matern":
            left, right = self._matern.split(first, values["initial_range"])
            right = right * self._matern_factor(values)
        elif self.start.kind == "stationary":
            right = self._stationary([term @ first for term in self._powers], values)
        return innovations.T @ innovations + left.T @ right

    def log_determinant(self, values: Values) -> float:
        """log |Q|. A random walk's level and slope have densities of 1."""
        n, log_mass = self.x.size, np.log(self.mass).sum()
        _, first, counts = np.unique((self.steps / self.step).round(11), True, return_counts=True)
        lengths = self.steps[first]
        each = [2 * _log_determinant(self._bands(values, 1, k)) - n * math.log(k) for k in lengths]
        total = counts @ each - self.steps.size * (log_mass + 2 * n * math.log(values["scale"]))
        if self.start.kind == "walk":
            total -= 2 * np.log(np.diff(self.x)).sum() + np.log(self.mass[1:-1]).sum()
            total -= 2 * (n - 2) * math.log(values["initial_scale"])
        elif self.start.kind == "matern":
            total += self._matern.log_determinant(values["initial_range"])
            total += self._start_nodes.size * math.log(self._matern_factor(values))
        elif self.start.kind == "stationary":
            total += _log_determinant(self._bands(values, 0, 1))
            total += _log_determinant(self._bands(values, 2, self.step))
            total -= log_mass + 2 * n * math.log(values["scale"])
        return float(total)

    def path(self, first: Array, values: Values) -> Array:
        """The solution without noise from each column of ``first``."""
        fields = np.empty((self.t.size, *first.shape))
        fields[0] = first
        for index, step in enumerate(self.steps):
            bands = self._bands(values, 1, step)
            fields[index + 1] = solveh_banded(
                bands, self.mass[:, None] * fields[index], check_finite=False
            )
        return fields.reshape(self.size, -1)

    def between_nodes(self, x: Array, t: Array, values: Values) -> Array:
        """The variance that interpolation misses, from the equation's own variograms."""
        (i, s), (j, r) = _cells(self.x, x), _cells(self.t, t)
        width, step = np.diff(self.x)[i], np.append(self.steps, self.step)[j]
        # Noise has only built up since the start, which acts much as more damping would.
        age = np.inf if self.start.kind == "stationary" else np.maximum(t - self.t[0], 1e-9 * step)
        rate, diffusion = values["damping"] + np.pi / 8 / age, values["diffusion"]
        variance = values["scale"] ** 2 / (2 * np.sqrt(rate * (rate * width**2 + 4 * diffusion)))
        missed = np.zeros(x.size)
        for share, variogram in (
            (s, lambda part: -np.expm1(-part * width * np.sqrt(rate / diffusion))),
            (r, lambda part: erf(np.sqrt(part * step * rate))),
        ):
            missed += (1 - share) * variogram(share) + share * variogram(1 - share)
            missed -= share * (1 - share) * variogram(1.0)
        return 2 * variance * np.clip(missed, 0, 1)

    def least_noise(self, values: Values) -> float:
        cell = float(np.median(self.mass))
        rate = values["damping"] + 2 * values["diffusion"] / cell**2
        return _NOISE_FLOOR * values["scale"] * math.sqrt(self.step / cell) / (1 + self.step * rate)

    def pattern(self, *readers: sp.csr_array) -> Pattern:
        rows = structure_of(sp.vstack([sum(map(abs, self._innovation_terms)), *readers]))
        links = structure_of(self._line.stiffness)
        start = links @ links
        if self.start.kind == "matern":
            start = self._matern_sum(structure_of(self._matern.operator(1.0)), 1.0, is_pattern=True)
        structure = rows.T @ rows + self._on_start.T @ start @ self._on_start
        directions = np.zeros((2, self.size))
        directions[:, : self.x.size * self.t.size] = np.indices((self.t.size, self.x.size)).reshape(
            2, -1
        )
        along = np.arange(self._start_nodes.size) % (self.x.size + sum(map(len, self._outer)))
        directions[1, self._start_nodes] = along - self._outer[0].size
        return Pattern(structure + sp.eye_array(self.size), directions)

    def prior_values(self, pattern: Pattern, values: Values) -> Array:
        innovations = _innovations(self._innovation_terms, values)
        start = self._on_start.T @ self._start_precision(values) @ self._on_start
        ones = np.ones(innovations.shape[0])
        return pattern.normal_values(innovations, ones) + pattern.values_of(start)

    def _bands(self, values: Values, own: float, step: float) -> Array:
        """``own`` C + ``step`` K, as LAPACK's upper bands."""
        flow = np.append(0, step * values["diffusion"] / np.diff(self.x))
        diagonal = (own + step * values["damping"]) * self.mass + flow + np.append(flow[1:], 0)
        return np.array([-flow, diagonal])

    @cached_property
    def _innovation_terms(self) -> list[sp.csr_array]:
        count, root = self.steps.size, np.sqrt(self.mass)
        before, after = (sp.eye_array(count, count + 1, k=shift) for shift in (0, 1))
        slow, fast = (sp.diags_array(self.steps**power) for power in (-0.5, 0.5))
        pairs = [
            (slow @ (after - before), sp.diags_array(root)),
            (fast @ after, sp.diags_array(root)),
            (fast @ after, sp.diags_array(1 / root) @ self._line.stiffness),
        ]
        widen = sp.eye_array(self.x.size * self.t.size, self.size) @ sp.diags_array(
            self._is_unknown
        )
        return [sp.csr_array(sp.kron(*pair, format="csr") @ widen) for pair in pairs]

    @cached_property
    def _is_unknown(self) -> Array:
        return (np.arange(self.size) >= self.x.size * (self.start.kind == "fixed")).astype(float)

    def _start_precision(self, values: Values) -> sp.sparray:
        if self.start.kind == "fixed":  # placeholders, which nothing reads
            return sp.eye_array(self.x.size)
        if self.start.kind == "walk":
            return self._bends.T @ self._bends / values["initial_scale"] ** 2
        if self.start.kind == "matern":
            length = values["initial_range"]
            unit = self._matern_sum(self._matern.operator(length), length, is_pattern=False)
            return unit * self._matern_factor(values)
        return self._stationary(self._powers, values)

    def _stationary(self, powers: Sequence[Any], values: Values) -> Any:
        """2 K + k K inverse(C) K, from `_powers` or their products with fields.

        It is stationary for the scheme itself, and not only for the equation.
        """
        damping, diffusion, k = values["damping"], values["diffusion"], self.step
        factors = damping * (2 + k * damping), 2 * diffusion * (1 + k * damping), k * diffusion**2
        first, second, third = np.divide(factors, values["scale"] ** 2)
        return first * powers[0] + second * powers[1] + third * powers[2]

    @cached_property
    def _powers(self) -> list[sp.csr_array]:
        stiffness = self._line.stiffness
        terms = sp.diags_array(self.mass), stiffness, (stiffness / self.mass) @ stiffness
        return [sp.csr_array(term) for term in terms]

    @cached_property
    def _bends(self) -> sp.csr_array:
        return sp.csr_array(sp.diags_array(self.mass**-0.5) @ self._line.stiffness)[1:-1]

    @cached_property
    def _matern(self) -> MaternPrecision:
        nodes = np.concatenate([self._outer[0], self.x, self._outer[1]])
        return MaternPrecision(PlainLine("line", nodes, np.zeros(1)), self.start.smoothness)

    def _matern_sum(self, operator: sp.csr_array, length: float, is_pattern: bool) -> sp.sparray:
        couplings, mass = self._matern.couplings(length), self._matern.elements.mass
        if is_pattern:
            couplings, mass = 1.0 * (couplings != 0), np.ones(mass.size)
        powers = operator_powers([operator], mass, len(couplings) - 1)
        pairs = zip(couplings, powers, strict=False)
        return sum(sp.kron(sp.coo_array(block), power, "csr") for block, (power,) in pairs)

    def _matern_factor(self, values: Values) -> float:
        return self._matern.variance(values["initial_range"]) / values["initial_sigma"] ** 2

    def _beyond_ends(self) -> tuple[Array, Array]:
        """Growing cells, which keep the ends from raising a Matérn start's variance."""
        sides = []
        for width in np.diff(self.x)[[0, -1]]:
            offsets = np.cumsum(width * np.minimum(1.3 ** np.arange(120), 40))
            sides.append(offsets[: np.searchsorted(offsets, self.start.reach) + 1])
        return self.x[0] - sides[0][::-1], self.x[-1] + sides[1]

    @cached_property
    def _start_nodes(self) -> Array:
        extra, left = np.arange(self.x.size * self.t.size, self.size), self._outer[0].size
        return np.concatenate([extra[:left], np.arange(self.x.size), extra[left:]])

    @cached_property
    def _on_start(self) -> sp.csr_array:
        count = self._start_nodes.size
        entries = np.ones(count), self._start_nodes, np.arange(count + 1)
        return sp.csr_array(entries, (count, self.size))


def _innovations(terms: Sequence[Any], values: Values) -> Any:
    """The rows that turn a field into its standard normal noise, or their product with fields."""
    change, decay, spread = terms
    return (change + values["damping"] * decay + values["diffusion"] * spread) / values["scale"]


def _cells(nodes: Array, values: Array) -> tuple[Array, Array]:
    if nodes.size == 1:
        return np.zeros(values.size, dtype=int), np.zeros(values.size)
    cell = np.clip(np.searchsorted(nodes, values, side="right") - 1, 0, nodes.size - 2)
    share = np.clip((values - nodes[cell]) / np.diff(nodes)[cell], 0, 1)
    return cell, np.where(np.abs(share - share.round()) < _ON_NODE, share.round(), share)


def _log_determinant(bands: Array) -> float:
    return 2 * float(np.log(cholesky_banded(bands, check_finite=False)[1]).sum())


class LineField:
    """The field of mean zero given data at ``x`` and ``t``, and read at the ``targets``.

    With ``bridged``, targets between nodes also get the variance that the nodes miss.
    """

    def __init__(
        self,
        grid: HeatGrid,
        x: Array,
        t: Array,
        targets: tuple[Array, Array] | None = None,
        bridged: bool = False,
    ) -> None:
        self.grid, self._targets, self._bridged = grid, targets or (x[:0], t[:0]), bridged
        self._rows, self._target_rows = grid.reader(x, t), grid.reader(*self._targets)
        self._pattern = grid.pattern(self._rows, self._target_rows)
        self._seen = self._pattern.normal_values(self._rows, np.ones(x.size))

    def terms(self, values: Values, columns: Array) -> Terms:
        factor, noise, _, gram = self._condition(values, columns)
        total = factor.log_determinant - self.grid.log_determinant(values)
        count = len(columns)
        return Terms(total + count * math.log(noise), gram, count - self.grid.start.nullity)

    def moments(self, values: Values, columns: Array) -> tuple[Array, Array, Array]:
        """The columns' Gram matrix, their estimates at the targets, and the variance there."""
        factor, _, fields, gram = self._condition(values, columns)
        variances = factor.variances(self._target_rows) + self._missed(values)
        return gram, self._target_rows @ fields, variances

    def errors(
        self, values: Values, columns: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """As `moments`, with ``count`` draws of the estimate's error in place of its variance."""
        factor, _, fields, gram = self._condition(values, columns)
        errors = self._target_rows @ factor.colour(rng.standard_normal((self.grid.size, count)))
        if (missed := self._missed(values)).any():
            errors += np.sqrt(missed)[:, None] * rng.standard_normal(errors.shape)
        return gram, self._target_rows @ fields, errors

    def free_draws(self, values: Values, rngs: Sequence[np.random.Generator]) -> Array:
        """One draw from the prior for each generator. A random walk starts from rest at 0."""
        grid, prior = self.grid, self.grid.prior_values(self._pattern, values)
        if grid.start.kind == "walk":
            pins = grid.reader(grid.x[:2], grid.t[[0, 0]])
            weight = 1e8 / (values["initial_scale"] ** 2 * (grid.x[1] - grid.x[0]) ** 3)
            prior += self._pattern.normal_values(pins, np.full(2, weight))
        white = np.transpose([rng.standard_normal(grid.size) for rng in rngs])
        return (self._target_rows @ self._pattern.factorise(prior).colour(white)).T

    def _missed(self, values: Values) -> Array:
        if self._bridged:
            return self.grid.between_nodes(*self._targets, values)
        return np.zeros(self._target_rows.shape[0])

    def _condition(self, values: Values, columns: Array) -> tuple[Factor, float, Array, Array]:
        noise = max(values["noise_sd"], self.grid.least_noise(values)) ** 2
        prior = self.grid.prior_values(self._pattern, values)
        factor = self._pattern.factorise(prior + self._seen / noise)
        fields = factor.solve(self._rows.T @ columns / noise)
        misfits = columns - self._rows @ fields
        gram = misfits.T @ misfits / noise + self.grid.energy(fields, values)
        return factor, noise, fields, gram
