"""A lattice that is periodic in longitude, as one banded system in latitude for each wavenumber."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.sparse as sp

from xspde._compile import kernel
from xspde._types import Array
from xspde.geometry.aliasing import grid_blur
from xspde.geometry.lattice import Lattice
from xspde.geometry.placement import place_on_axis
from xspde.geometry.sites import Sites
from xspde.linalg import banded
from xspde.linalg.banded import band_table
from xspde.linalg.factor import OUT_OF_PRECISION
from xspde.matern.observation_operator import ObservationOperator, noise_floor
from xspde.matern.precision import operator_powers

Polynomial = Sequence[sp.csr_array]


def row_reading(lattice: Lattice, step: float, alpha: float) -> list[sp.csr_array]:
    """A, as `Lattice.projector` has it at nodes among even columns, as a polynomial in ``a``."""
    on_y = place_on_axis(lattice.y, lattice.y, False)[0]
    shrink = np.cos(np.radians(lattice.y)) if lattice.manifold == "sphere" else 1.0
    widths = np.where(lattice.pole_rows, on_y.width, step * shrink)
    blur_x, blur_y, blur_xy = grid_blur(alpha, on_y.width / widths)
    places = np.repeat(np.arange(lattice.y.size), 4), on_y.nodes.ravel()
    same, bend = (sp.csr_array((part.ravel(), places)) for part in on_y.kernel(False))
    for part in (same, bend):
        part.eliminate_zeros()
    scaled = sp.diags_array
    return [same + scaled(blur_y) @ bend, -scaled(blur_x) @ same - scaled(blur_xy) @ bend]


class ZonalWaves:
    """Wavenumbers with the same free rows: the zonal mean has the poles, and the rest do not.

    ``a`` is minus the second difference along a parallel, 4 sin²(pi m / columns).
    """

    def __init__(self, system: "ZonalSystem", numbers: Array, free: Array) -> None:
        columns = system.lattice.x.size
        self.numbers, self.free, self._system = slice(numbers[0], numbers[-1] + 1), free, system
        self.a = 4 * np.sin(np.pi * numbers / columns) ** 2
        self.multiplicity = np.where(2 * numbers % columns == 0, 1.0, 2.0)
        self._keep = sp.diags_array(free.astype(float))
        self.reading = [sp.csr_array(self._keep @ part @ self._keep) for part in system.reading]
        self._priors: dict[float, tuple[Array, float]] = {}

    def prior(self, practical_range: float) -> tuple[Array, float]:
        """The band table of Q, and log |Q| summed over these wavenumbers."""
        if (found := self._priors.get(practical_range)) is None:
            precision, lattice = self._system.precision, self._system.lattice
            along, step = lattice.along_y, 2 * np.pi / lattice.x.size
            plain = step * (
                precision.kappa_squared(practical_range) * along.blended_mass + along.stiffness
            )
            operator = [
                self._keep @ p @ self._keep for p in (plain, along.blended / step - plain / 12)
            ]
            operator[0] = operator[0] + sp.diags_array(1.0 - self.free)
            mass = np.where(self.free, step * along.mass, 1.0)
            couplings = precision.couplings(practical_range)
            powers = operator_powers(operator, mass, len(couplings) - 1)
            table = self._system.interleaved(powers, couplings)

            def shifted(shift: float) -> float:
                bands = band_table([operator[0] + sp.diags_array(shift * mass), operator[1]], 1)
                return self.sweep(bands, np.zeros_like(bands))[0]

            copies = round(self.multiplicity.sum())
            log_determinant = precision.log_determinant_from(
                practical_range, shifted, np.log(mass).sum() * copies, mass.size * copies
            )
            if len(self._priors) > 64:
                self._priors.clear()
            found = self._priors[practical_range] = table, log_determinant
        return found

    def sweep(
        self,
        prior: Array,
        normal: Array,
        vectors: Array | None = None,
        columns: Array | None = None,
        pairs: Array | None = None,
        keep: bool = False,
    ) -> tuple[float, Array, Array, Array]:
        """log |P|, the products, the factor and the half solves of `banded.sweep`."""
        width, none = prior.shape[1] // 2, np.zeros((0, 2), dtype=np.int64)
        ring = len(prior) if keep else width + 1
        columns = none.ravel() if columns is None else columns
        factor = np.zeros((ring, width + 1, self.a.size))
        half = np.empty((columns.size, ring, 2, self.a.size))
        log_determinants, products = banded.sweep(
            prior, normal, self.a, half if vectors is None else vectors, columns,
            none if pairs is None else pairs, factor, half,
        )  # fmt: skip
        if not np.isfinite(log_determinants).all():
            raise np.linalg.LinAlgError(OUT_OF_PRECISION)
        return log_determinants @ self.multiplicity, products, factor, half


class ZonalSystem:
    """Build it with `ZonalSystem.of`. Each site is at the node ``(rows[j], columns[i])``."""

    def __init__(
        self, obs_operator: ObservationOperator, lattice: Lattice, rows: Array, columns: Array
    ) -> None:
        self.obs_operator, self.precision = obs_operator, obs_operator.precision
        self.lattice, self.rows, self.columns = lattice, rows, columns
        self.components = self.precision.components
        self.width = max(self.precision.whole, 2) * self.components

    def interleaved(self, polynomials: Sequence[Polynomial], couplings: Array) -> Array:
        """The band table of a sum of Kronecker products, with each row's components adjacent."""
        width = self.width // self.components
        return banded.interleaved([band_table(p, width) for p in polynomials], couplings, width)

    @classmethod
    def of(cls, obs_operator: ObservationOperator) -> "ZonalSystem | None":
        """None unless the sites fill whole rows of a lattice that is even and periodic in x."""
        lattice, sites = obs_operator.precision.elements, obs_operator.sites
        if not (isinstance(lattice, Lattice) and lattice.periodic and sites.rectilinear):
            return None
        if np.abs(np.diff(lattice.x) * lattice.x.size - 360).max() > 1e-7:
            return None
        on_x, on_y = lattice.place_axes(sites)
        if not (on_x.on_node.all() and on_y.on_node.all()):
            return None
        if (
            np.unique(on_x.nearest).size < lattice.x.size
            or np.unique(on_y.nearest).size < sites.y.size
        ):
            return None
        return cls(obs_operator, lattice, on_y.nearest, on_x.nearest)

    @cached_property
    def reading(self) -> Polynomial:
        return row_reading(self.lattice, 360 / self.lattice.x.size, self.precision.alpha)

    @cached_property
    def waves(self) -> tuple[ZonalWaves, ZonalWaves]:
        numbers, poles = np.arange(self.lattice.x.size // 2 + 1), self.lattice.pole_rows
        mean = ZonalWaves(self, numbers[:1], np.ones_like(poles))
        return mean, ZonalWaves(self, numbers[1:], ~poles)

    @cached_property
    def floor(self) -> float:
        return noise_floor(self.obs_operator)

    @cached_property
    def meridian_rows(self) -> sp.csr_array:
        """A at the sites of one meridian, whose variances are those of all."""
        sites = self.obs_operator.sites
        return self.lattice.projector(
            Sites("sphere", sites.x[:1], sites.y, True), self.precision.alpha
        )

    def to_waves(self, values: Array, out: Sequence[Array]) -> None:
        """Write one field's orthonormal coefficients, for each of `waves`."""
        size = self.lattice.x.size
        grid = values.reshape(self.rows.size, self.columns.size)
        if self.columns.size > size:  # a repeated meridian
            counts = np.bincount(self.columns)[self.columns]
            grid = grid @ sp.csr_array((1 / counts, (np.arange(self.columns.size), self.columns)))
        elif (np.diff(self.columns) != 1).any():
            grid = np.take(grid, np.argsort(self.columns), axis=1)
        spectrum = scipy.fft.rfft(grid, axis=1, norm="ortho")
        for waves, coefficients in zip(self.waves, out, strict=True):
            scale = np.sqrt(waves.multiplicity)
            _split_parts(spectrum, waves.numbers.start, scale, self.rows, waves.free, coefficients)

    def from_waves(self, coefficients: Sequence[Array]) -> Array:
        """The ``(rows, columns)`` values on the lattice."""
        spectrum = np.empty((self.lattice.y.size, self.lattice.x.size // 2 + 1), dtype=complex)
        for waves, part in zip(self.waves, coefficients, strict=True):
            scale = waves.free[:, None] / np.sqrt(waves.multiplicity)
            spectrum.real[:, waves.numbers] = part[:, 0] * scale
            spectrum.imag[:, waves.numbers] = part[:, 1] * scale
        return scipy.fft.irfft(spectrum, self.lattice.x.size, axis=1, norm="ortho")


@kernel
def _split_parts(
    spectrum: Array, first: int, scale: Array, rows: Array, free: Array, out: Array
) -> None:
    for j in range(rows.size):
        if free[rows[j]]:
            source, target = spectrum[j, first:], out[rows[j]]
            for m in range(scale.size):
                target[0, m], target[1, m] = source[m].real * scale[m], source[m].imag * scale[m]
