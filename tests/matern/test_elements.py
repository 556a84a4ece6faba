import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import quad
from scipy.sparse.linalg import spsolve
from scipy.spatial import ConvexHull, Delaunay

from xspde import priors
from xspde.geometry.lattice import Lattice
from xspde.geometry.meshing import default_elements
from xspde.geometry.sites import EARTH_RADIUS_KM, Sites, embed, lon_lat
from xspde.geometry.sizing import Sizing, diameter
from xspde.geometry.triangulation import Triangulation
from xspde.inference.prior_terms import log_prior, prior_terms
from xspde.matern.covariance import log_unit_variance


def build(kind, count):
    """A mesh, a Neumann eigenfunction of minus the Laplacian on it, and the eigenvalue."""
    unit = np.linspace(0, 1, count + 1)
    if kind == "line":
        return Lattice("line", unit, np.zeros(1)), lambda x, y: np.cos(np.pi * x), np.pi**2
    if kind.startswith("plane"):
        mesh = Lattice("plane", unit, unit**1.2)
        if kind == "plane triangles":
            mesh = Triangulation("plane", mesh.vertices, Delaunay(mesh.vertices).simplices)
        return mesh, lambda x, y: np.cos(np.pi * x) * np.cos(np.pi * y), 2 * np.pi**2
    mesh = Lattice("sphere", np.arange(2 * count) * 180 / count, 180 * unit - 90, periodic=True)
    if kind == "sphere triangles":
        positions = embed(mesh.vertices, "sphere")
        mesh = Triangulation("sphere", lon_lat(positions), ConvexHull(positions).simplices)
    return (
        mesh,
        lambda x, y: np.sin(np.radians(2 * y)) * np.cos(np.radians(x)),
        6 / EARTH_RADIUS_KM**2,
    )


@pytest.mark.parametrize("kind", ["line", "plane", "plane triangles", "sphere", "sphere triangles"])
def test_elements_converge_at_second_order(kind):
    errors = []
    for count in (16, 32):
        mesh, function, eigenvalue = build(kind, count)
        exact = function(*mesh.vertices.T)
        operator = sp.csc_array(eigenvalue * mesh.blended_mass + mesh.stiffness)
        solved = spsolve(operator, 2 * eigenvalue * mesh.mass * exact)
        errors.append(np.sqrt(np.average((solved - exact) ** 2, weights=mesh.mass)))
    assert np.log2(errors[0] / errors[1]) > 1.8


@pytest.mark.parametrize(
    "mesh",
    [
        Lattice("plane", np.sinh(np.linspace(-5, 6, 21)), np.linspace(0, 30, 14) ** 1.5),
        Lattice("sphere", np.geomspace(1, 90, 17), np.linspace(-20, 88, 12)),
        Lattice("sphere", np.arange(0, 360, 15.0), np.linspace(-60, 30, 12), periodic=True),
    ],
)
def test_a_lattice_has_the_dense_log_determinant(mesh):
    assert mesh.separates
    for kappa_squared in np.array([1e-4, 1e4]) / mesh.mass.sum():
        dense = np.linalg.slogdet((kappa_squared * mesh.blended_mass + mesh.stiffness).toarray())[1]
        assert mesh.log_determinant(kappa_squared) == pytest.approx(dense, abs=1e-6)


LAYOUTS = {
    "three points": Sites("plane", np.array([0.0, 1, 0]), np.array([0.0, 0, 1])),
    "collinear": Sites("plane", np.arange(500.0), 2 * np.arange(500.0)),
    "around a pole": Sites("sphere", np.arange(0, 3600, 37.0), np.linspace(70, 90, 98)),
    "polar cap": Sites("sphere", np.arange(0, 360, 10.0), np.arange(60, 91, 5.0), True),
    "wide region": Sites("sphere", np.arange(100, 350, 10.0), np.arange(-30, 61, 10.0), True),
    "two clusters": Sites(
        "sphere", np.r_[np.arange(9) / 99, 170, 171], np.r_[np.arange(9) % 3 / 99, 5, 6]
    ),
    "metres apart": Sites("sphere", 5 + np.arange(40) % 7 * 1e-4, 50 + np.arange(40) * 2e-5),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_default_meshes_hold_their_sites(layout):
    sites = LAYOUTS[layout]
    mesh = default_elements(sites, Sizing(diameter(sites), 2.0))
    assert (mesh.mass > 0).all() and mesh.size < 20_000
    np.testing.assert_allclose(mesh.projector(sites, 2.0).sum(axis=1), 1)
    np.testing.assert_allclose(mesh.stiffness.sum(axis=1), 0, atol=1e-8)


@pytest.mark.parametrize("practical_range", [300.0, 8000.0, 60000.0])
def test_variance_on_the_sphere_is_the_sum_over_harmonics(practical_range):
    degrees = np.arange(2_000_000.0)
    spectrum = (8 / practical_range**2 + degrees * (degrees + 1) / EARTH_RADIUS_KM**2) ** -2
    expected = (2 * degrees + 1) @ spectrum / (4 * np.pi * EARTH_RADIUS_KM**2)
    ours = np.exp(log_unit_variance(np.log(practical_range), 1.0, 2, True))
    assert ours == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    "prior",
    [
        priors.PCRange(2),
        priors.PCSd(3, 0.1),
        priors.LogNormal(2, 0.5),
        priors.GammaPrecision(2, 3),
        priors.Uniform(1, 4),
        priors.Normal(9, 1),
    ],
    ids=repr,
)
def test_priors_are_densities_and_kernels_agree(prior):
    total = quad(
        lambda x: np.exp(prior.log_density(np.exp(x)) + x), -20, 25, points=[0, np.log(4), 2.2]
    )
    assert total[0] == pytest.approx(1, abs=1e-6)
    assert log_prior(prior_terms(prior), 1.0) == pytest.approx(prior.log_density(np.e) + 1)
