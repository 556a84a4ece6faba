"""The covariance of the discrete field against the exact Matérn one."""

import functools

import exact
import numpy as np
import pytest

from xspde.geometry.lattice import Lattice
from xspde.geometry.sites import Sites
from xspde.matern.precision import MaternPrecision, structure_of
from xspde.matern.simulate import solve_spde

SMOOTHNESSES = [0.3, 0.5, 0.99, 1.01, 1.5, 2.5]
PROBES = Sites("plane", *[0.5 + (np.arange(96) + 0.5) / 192] * 2, True)


def square(cells):
    axis = np.linspace(0, 1, cells + 1)
    return Lattice("plane", axis, axis)


@functools.cache
def folded_matern(smoothness):
    """With Neumann boundaries the exact covariance is the Matérn one summed over mirror images."""
    images = exact.positions(*np.meshgrid(*[0.5 + np.arange(-2, 4)] * 2))
    return exact.matern(PROBES.points(), images, 0.5, 1, smoothness).sum(axis=1)


def covariance_error(smoothness, cells, order):
    """The relative L2 error, over the unit square, of the covariance with its centre."""
    precision = MaternPrecision(square(cells), smoothness, order)
    centre = precision.projector(Sites("plane", np.array([0.5]), np.array([0.5])))
    pattern = precision.pattern_with(structure_of(centre))
    nodes = pattern.factorise(precision.values(pattern, 0.5)).solve(centre.T.toarray())
    ours = precision.projector(PROBES) @ nodes[:, 0] / precision.variance(0.5)
    return exact.rms(ours - folded_matern(smoothness)) / exact.rms(folded_matern(smoothness))


@pytest.mark.parametrize("smoothness", SMOOTHNESSES)
def test_the_error_falls_with_the_mesh_width(smoothness):
    errors = [covariance_error(smoothness, cells, 6) for cells in (8, 16, 32)]
    rate = np.log2(errors[0] / errors[-1]) / 2
    print(smoothness, errors, rate)
    # The proven rate is any below this. At 0.5 its two terms meet, which costs a logarithm.
    assert rate > min(2 * smoothness + 1, 2) - (0.2 if smoothness == 0.5 else 0.11)


@pytest.mark.parametrize("smoothness", SMOOTHNESSES)
def test_the_error_falls_with_the_order_until_the_mesh_takes_over(smoothness):
    errors = np.array([covariance_error(smoothness, 32, order) for order in (1, 2, 3, 4, 5)])
    print(smoothness, errors)
    assert (errors[1:3] < np.maximum(errors[:2] / 3, 1.3 * errors[-1])).all()
    assert errors[-1] == pytest.approx(errors[-2], rel=0.1)


@pytest.mark.parametrize("smoothness", [0.3, 1.0, 1.5, 2.5])
def test_the_operator_based_field_converges_to_the_fractional_power(smoothness):
    precision = MaternPrecision(square(12), smoothness)
    root = np.sqrt(precision.elements.mass)
    values, vectors = np.linalg.eigh(precision.operator(0.4).toarray() / np.outer(root, root))
    wanted = (vectors * values**-precision.alpha) @ vectors.T / np.outer(root, root)
    errors = []
    for order in (1, 3, 6):
        fields = solve_spde(precision, 0.4, order, np.eye(root.size))
        errors.append(np.abs(fields @ fields.T - wanted).max() / wanted.max())
    assert errors[1] < max(errors[0] / 10, 1e-12)
    assert errors[2] < 1e-4
