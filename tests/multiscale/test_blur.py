"""The blurred field: its covariance against quadrature, and its verbs against dense algebra."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.special import j0

import xspde
from xspde.geometry.lattice import Lattice
from xspde.geometry.sites import EARTH_RADIUS_KM
from xspde.matern.covariance import correlation
from xspde.matern.mixture import Correlation
from xspde.matern.precision import MaternPrecision

GRID = xr.Dataset(coords={"y": np.arange(20.0), "x": np.arange(24.0)})
HOLE = (abs(GRID.y - 9) < 4) & (abs(GRID.x - 12) < 5)


def dense_covariance(model):
    x, y = (part.ravel() for part in np.meshgrid(GRID.x, GRID.y))
    return model.covariance(x[:, None] - x, y[:, None] - y)


def exact_draw(covariance, noise_sd=0.0):
    root = np.linalg.cholesky(covariance + (noise_sd**2 + 1e-10) * np.eye(len(covariance)))
    values = root @ np.random.default_rng(0).standard_normal(len(root))
    return GRID.assign(field=(("y", "x"), values.reshape(20, 24)))


@pytest.mark.parametrize("smoothness", [0.1, 0.5, 1.7, 3.0])
def test_the_mixture_without_a_blur_is_the_matern(smoothness):
    distances = np.geomspace(0.02, 300, 40)
    exact = correlation(distances * np.sqrt(8 * smoothness) / 50, smoothness)
    found = Correlation("plane", 50, smoothness, 0.0)(distances)
    np.testing.assert_allclose(1 - found, 1 - exact, rtol=1e-5)


@pytest.mark.parametrize("blur", [0.7, 9.0])  # under and over 1 / kappa
def test_the_blurred_covariance_is_the_transform_of_its_density(blur):
    model = xspde.Matern(10, 2, 0.8, blur=blur)

    def density(k):
        return (0.064 + k**2) ** -1.8 * (1 + blur**2 * k**2) ** -2

    lags = np.array([0, 0.5, 3, 20])
    exact = np.array(
        [quad(lambda k, d=d: k * density(k) * j0(k * d), 0, 60, limit=900)[0] for d in lags]
    )
    np.testing.assert_allclose(model.covariance(lags, 0), 4 * exact / exact[0], atol=1e-6)
    np.testing.assert_allclose(
        model.spectral_density(0.3, 0.4), 8 * np.pi * density(0.5) / exact[0], 1e-6
    )


def test_the_sphere_has_the_covariance_of_its_harmonics():
    degrees, angles = np.arange(3000), np.array([0.02, 0.3, 1.5, 3.0])
    squared = degrees * (degrees + 1) / EARTH_RADIUS_KM**2
    power = (2 * degrees + 1) * (8 / 9000**2 + squared) ** -2 * (1 + 200**2 * squared) ** -2
    exact = np.polynomial.legendre.legval(np.cos(angles), power / power.sum())
    found = Correlation("sphere", 9000, 1.0, 200)(2 * EARTH_RADIUS_KM * np.sin(angles / 2))
    np.testing.assert_allclose(found, exact, atol=1e-4)


@pytest.mark.parametrize("smoothness", [0.6, 1.0, 2.4])
def test_the_precision_is_that_of_the_blurred_sharp_field(smoothness):
    mesh = Lattice("plane", np.arange(5.0), np.arange(6.0))
    blurred, sharp = (MaternPrecision(mesh, smoothness, blur=blur) for blur in (0.8, 0.0))
    matrices = []
    for precision in (blurred, sharp):
        left, right = precision.split(np.eye(precision.components * mesh.size), 4.0)
        matrices.append(left.T @ right)
    laplacian = blurred.operator(4.0).toarray() / mesh.mass[:, None]
    smoother = np.linalg.inv(0.64 * laplacian + (1 - 0.64 * smoothness / 2) * np.eye(mesh.size))
    found, plain = (np.linalg.inv(matrix)[: mesh.size, : mesh.size] for matrix in matrices)
    np.testing.assert_allclose(found, smoother @ plain @ smoother.T, rtol=1e-5, atol=1e-9)
    assert blurred.log_determinant(4.0) == pytest.approx(np.linalg.slogdet(matrices[0])[1])


def dense_posterior(covariance, values, noise_sd):
    seen = ~np.isnan(values)
    noise = (noise_sd**2 + 1e-11) * np.eye(seen.sum())
    gain = np.linalg.solve(covariance[seen][:, seen] + noise, covariance[seen])
    return values[seen] @ gain, covariance - covariance[seen].T @ gain


@pytest.mark.parametrize(
    ("options", "noise_sd", "on_mesh"),
    [
        ({"smoothness": 1.0}, 0.02, True),
        ({"smoothness": 0.6}, 0.02, True),
        ({"smoothness": 1.4, "anisotropy": 2, "direction": 40}, 0.02, False),
        ({"range": 200, "smoothness": 0.9}, 0.0, False),
    ],
)
def test_predictions_are_those_of_dense_kriging(options, noise_sd, on_mesh):
    model = xspde.Matern(**{"range": 10} | options, sigma=2, intercept=0, blur=1.0)
    covariance, gap = dense_covariance(model), HOLE.values.ravel()
    data = exact_draw(covariance, noise_sd).where(~HOLE)
    mean, spread = dense_posterior(covariance, data["field"].values.ravel(), noise_sd)
    sd = np.sqrt(spread.diagonal()[gap])

    data["error"] = xr.full_like(data["field"], noise_sd)  # which only the mesh can take
    likelihood = xspde.Gaussian("error" if on_mesh else noise_sd)
    found = data.spde.predict(data.spde.fit(model=model, likelihood=likelihood))
    errors = (found["field"].values.ravel() - mean)[gap]
    assert np.abs(errors / sd).max() < (0.2 if on_mesh else 0.05)
    np.testing.assert_allclose(found["field_sd"].values.ravel()[gap], sd, 0.08 if on_mesh else 0.01)


def test_joint_results_are_those_of_dense_kriging():
    model, noise_sd = xspde.Matern(10, 2, 0.8, 0, blur=1.0), 0.1
    covariance = dense_covariance(model)
    data = exact_draw(covariance, noise_sd).where(~HOLE)
    values, fit = (
        data["field"].values.ravel(),
        data.spde.fit(model=model, likelihood=xspde.Gaussian(noise_sd)),
    )
    mean, spread = dense_posterior(covariance, values, noise_sd)

    average = data.spde.area_mean(fit, where=HOLE)
    weights = HOLE.values.ravel() / HOLE.values.sum()
    sd = np.sqrt(weights @ spread @ weights)
    assert average["field"].item() == pytest.approx(weights @ mean, abs=0.05 * sd)
    assert average["field_sd"].item() == pytest.approx(sd, rel=0.02)
    draws = (
        data.spde.sample(fit, 1000, seed=0)["field"].transpose("draw", ...).values.reshape(1000, -1)
    )
    assert (draws @ weights).std() == pytest.approx(sd, rel=0.08)
    np.testing.assert_allclose(draws.std(axis=0), np.sqrt(spread.diagonal()), rtol=0.12)

    seen = ~np.isnan(values)
    precision = np.linalg.inv(covariance[seen][:, seen] + noise_sd**2 * np.eye(seen.sum()))
    errors = precision @ values[seen] / precision.diagonal()
    rmse = data.spde.cross_validate(fit)["rmse"].item()
    assert rmse == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.01)
    in_blocks = data.spde.cross_validate(fit, blocks=6)
    assert in_blocks["rmse"] > 3 * rmse and in_blocks["coverage"] > 0.8


def test_draws_have_the_blurred_covariance():
    model = xspde.Matern(6, 2, 0.7, blur=1.0)
    draws = GRID.assign(field=(("n", "y", "x"), np.zeros((150, 20, 24)))).spde.simulate(
        model, seed=0
    )
    assert draws["field"].std() == pytest.approx(2, rel=0.04)
    semivariance = (draws["field"].diff("x") ** 2).mean() / 2
    assert semivariance == pytest.approx(4 - model.covariance(1, 0), rel=0.06)


@pytest.mark.parametrize("method", ["bayes", "ml"])
def test_the_likelihood_estimates_a_blur(method):
    data = exact_draw(dense_covariance(xspde.Matern(8, 2, blur=1.0)))
    fit = data.spde.fit(
        model=xspde.Matern(8, blur=None), likelihood=xspde.Gaussian(0), method=method
    )
    assert fit["blur"].item() == pytest.approx(1, rel=0.25)
    assert fit["sigma"].item() == pytest.approx(2, rel=0.3)


def test_a_fit_without_a_blur_does_not_list_one():
    fit = exact_draw(dense_covariance(xspde.Matern(8, 2))).spde.fit()
    assert "blur" not in fit and "blur" not in fit["parameter"]


@pytest.mark.parametrize("practical_range", [0.05, 0.45])
def test_a_range_far_below_the_cells_is_drawn_with_its_sigma(practical_range):
    model = xspde.Matern(practical_range, 3)
    draws = GRID.assign(field=(("n", "y", "x"), np.zeros((40, 20, 24)))).spde.simulate(
        model, seed=0
    )
    assert draws["field"].std() == pytest.approx(3, rel=0.02)
    with pytest.warns(xspde.XspdeWarning, match="too short for a mesh"):
        GRID.spde.simulate(xspde.Matern(practical_range, 3, anisotropy=2, direction=0))
