"""The general operator at fixed parameters, against dense calculations."""

import exact
import numpy as np
import pytest
import scipy.stats
import xarray as xr

import xspde
from xspde.geometry.cells import stiffness_parts
from xspde.geometry.lattice import Lattice
from xspde.geometry.triangulation import Triangulation


def plane(columns, rows, draws=None):
    coords = {"y": np.arange(float(rows)), "x": np.arange(float(columns))}
    return xr.Dataset(coords=coords if draws is None else {"time": np.arange(draws), **coords})


@pytest.mark.parametrize(
    "lattice",
    [
        Lattice("plane", np.array([0, 1, 3, 3.5]), np.array([0, 2, 2.5])),
        Lattice("sphere", np.arange(0, 360, 60.0), np.array([-90, -50, 0, 20, 90.0]), True),
        Lattice("line", np.array([0, 1, 3, 3.5]), np.zeros(1)),
    ],
)
def test_cells_add_up_to_the_lattices_stiffness(lattice):
    parts = stiffness_parts(lattice, None).parts
    np.testing.assert_allclose(
        (parts[0] + parts[1]).toarray(), lattice.stiffness.toarray(), atol=1e-12
    )


@pytest.mark.parametrize("manifold", ["plane", "sphere"])
@pytest.mark.parametrize("triangles", [False, True])
def test_the_parts_integrate_a_linear_fields_gradient(manifold, triangles):
    mesh = Lattice(manifold, np.linspace(0, 0.2, 5), np.linspace(59.9, 60.1, 4))
    if triangles:
        mesh = Triangulation(manifold, mesh.vertices, mesh.triangles[:, ::-1])
    x, y = ((mesh.vertices - [0.1, 60]) * ([55.597, 111.195] if manifold == "sphere" else 1)).T
    field = 2 * x - 3 * y
    energies = [
        field @ part @ field / mesh.mass.sum() for part in stiffness_parts(mesh, None).parts
    ]
    np.testing.assert_allclose(energies, [4, 9, -12], rtol=0.01)


def test_anisotropic_prediction_matches_kriging():
    data = exact.grid_field(shape=(18, 20)).isel(time=0)
    data = data.where(np.random.default_rng(0).random(data.shape) < 0.5)
    turn = np.radians(30)
    axes = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    points = exact.positions(*np.meshgrid(data.x, data.y)) @ axes.T * [2**-0.5, 2**0.5]
    seen = data.notnull().values.ravel()
    mean, sd = exact.krige(points[seen], data.values.ravel()[seen], points, 8, 2, 0.2, 1.3)
    model = xspde.Matern(8, 2, 1.3, anisotropy=2, direction=30)
    predicted = data.spde.predict(data.spde.fit(model=model, likelihood=xspde.Gaussian(0.2)))
    assert exact.rms((predicted["f"].values.ravel() - mean) / sd) < 0.1
    np.testing.assert_allclose(predicted["f_sd"].values.ravel(), sd, rtol=0.06)


def test_known_noise_and_local_sigma_match_a_dense_model():
    rng = np.random.default_rng(0)
    x = np.append(np.arange(40.0), [3, 3, 17])
    noise, height = rng.uniform(0.1, 1, x.size), rng.normal(size=x.size)
    local = np.exp(0.4 * height)
    field = exact.matern(*[exact.positions(x, 0 * x)] * 2, 12, 2, 1.5) * np.outer(local, local)
    density = scipy.stats.multivariate_normal(np.ones(x.size), field + np.diag(noise**2))
    y = density.rvs(random_state=1)
    ds = xr.Dataset({"f": ("i", y), "e": ("i", noise), "h": ("i", height)}, {"x": ("i", x)})
    model = xspde.Matern(12, 2, 1.5, 1, sigma_covariates={"h": 0.4})
    fit = ds.spde.fit(model=model, likelihood=xspde.Gaussian("e"))
    assert list(fit["variable"].values) == ["f"]
    assert fit["log_evidence"].item() == pytest.approx(density.logpdf(y), abs=0.02)
    gain = np.linalg.solve(density.cov, field)
    predicted = ds.spde.predict(fit)
    np.testing.assert_allclose(predicted["f"], 1 + (y - 1) @ gain, atol=0.005)
    np.testing.assert_allclose(predicted["f_sd"] ** 2, np.diag(field - field @ gain), rtol=0.02)


@pytest.mark.parametrize("smoothness", [0.7, 1.0])
def test_a_barrier_stops_the_field_but_lets_it_round(smoothness):
    grid = plane(21, 30, 600)
    grid = grid.assign_coords(land=(grid.x == 10) & (grid.y < 22))

    def correlations(**barrier):
        field = grid.spde.simulate(xspde.Matern(12, 1, smoothness, **barrier), seed=0)["field"]
        return xr.corr(field.sel(x=9, drop=True), field.sel(x=11, drop=True), "time")

    free, blocked = correlations(), correlations(barrier="land")
    assert free.min() > 0.6
    assert abs(blocked.sel(y=5)) < 0.15
    assert blocked.sel(y=27) == pytest.approx(free.sel(y=27).item(), abs=0.05)


def test_dirichlet_boundaries_give_the_greens_function():
    x = np.linspace(0, 10, 201)
    data = xr.DataArray(np.where(x == 5, 1.0, np.nan), {"x": x}, name="f")
    model = xspde.Matern(4, 1, 0.5, 0, boundary="dirichlet")
    fit = data.spde.fit(model=model, likelihood=xspde.Gaussian(0.5), mesh=xspde.Mesh(x))
    green = 2 * np.sinh(np.minimum.outer(x, x) / 2) * np.sinh(5 - np.maximum.outer(x, x) / 2)
    green /= np.sinh(5)
    predicted = data.spde.predict(fit)
    gain = green[100] / (green[100, 100] + 0.25)
    np.testing.assert_allclose(predicted["f"], gain, atol=1e-3)
    np.testing.assert_allclose(
        predicted["f_sd"] ** 2, np.diag(green) - gain * green[100], atol=1e-3
    )


def test_dirichlet_pins_the_rim_of_a_users_mesh():
    data = exact.grid_field(shape=(10, 12), smoothness=1.5).isel(time=0)
    lattice = Lattice("plane", data.x.values, data.y.values)
    model = xspde.Matern(5, 2, 1.5, 3, boundary="dirichlet")
    fit = data.spde.fit(model=model, mesh=xspde.Mesh(lattice.vertices, lattice.triangles))
    predicted = data.spde.predict(fit)
    is_rim = data.x.isin([0, 11]) | data.y.isin([0, 9])
    assert ((predicted["f_sd"] < 1e-6) == is_rim).all()
    assert abs(predicted["f"].where(is_rim) - 3).max() < 1e-9


@pytest.mark.parametrize("rows", [1, 16])
def test_simulation_has_the_stated_local_variogram(rows):
    grid = plane(60, rows, 400).squeeze(drop=True)
    grid = grid.assign_coords(east=(grid.x >= 30) * 1.0)
    model = xspde.Matern(6, 2, 0.6, range_covariates={"east": 1}, sigma_covariates={"east": -1})
    field = grid.spde.simulate(model, seed=0)["field"]
    for columns, practical_range, sigma in ((slice(18), 6, 2), (slice(45, 60), 6 * np.e, 2 / np.e)):
        near = exact.matern([[0]], [[1]], practical_range, sigma, 0.6).item()
        part = field.isel(x=columns)
        assert (part.diff("x") ** 2).mean() / 2 == pytest.approx(sigma**2 - near, rel=0.06)
        assert part.std() == pytest.approx(sigma, rel=0.07)
