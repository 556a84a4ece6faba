"""Against Guerra's example and R-INLA."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exact import point_field

import xspde
from xspde import priors

INTERCEPT = priors.Normal(0, np.sqrt(1000))
RANGE, SIGMA, NOISE = priors.PCRange(1), priors.PCSd(10), priors.PCSd(3)


def moments(fit, parameter, transform):
    """Of a function of a parameter, from its stored quantiles."""
    from scipy.interpolate import CubicSpline
    from scipy.special import ndtri

    values = transform(fit["quantiles"].sel(parameter=parameter).values)
    scores, weights = np.polynomial.hermite_e.hermegauss(5)
    at_scores = CubicSpline(ndtri(fit["probability"].values), values)(scores)
    mean = np.average(at_scores, weights=weights)
    return mean, np.sqrt(np.average((at_scores - mean) ** 2, weights=weights))


def test_guerras_one_dimensional_example():
    s, nodes = np.linspace(-2, 3, 101), [-2, -1, -0.5, 0, 1, 1.5, 2, 3]
    data = xr.DataArray(np.cos(s), {"x": s}, name="y")
    fit = data.spde.fit(
        model=xspde.Matern(priors.LogNormalKappa(), priors.LogNormalTau(), 1.5, intercept=0),
        likelihood=xspde.Gaussian(priors.GammaPrecision(1, 1e-5)),
        mesh=xspde.Mesh(nodes),
    )
    precision = moments(fit, "noise_sd", lambda sd: sd**-2.0)
    log_kappa = moments(fit, "range", lambda value: np.log(np.sqrt(12) / value))
    ranges, sigmas = fit["design"].sel(parameter=["range", "sigma"]).values.T
    log_taus = -np.log(4 * (np.sqrt(12) / ranges) ** 3 * sigmas**2) / 2
    print(precision, log_kappa, np.average(log_taus, weights=fit["design_weight"]))
    assert precision[0] == pytest.approx(1473.1, rel=0.002)
    assert precision[1] == pytest.approx(213.7, rel=0.01)
    assert log_kappa == pytest.approx((-0.29, 0.49), abs=0.01)
    mean_log_tau = -np.log(2) - 1.5 * log_kappa[0] - moments(fit, "sigma", np.log)[0]
    assert mean_log_tau == pytest.approx(-0.18, abs=0.01)
    print(mean_log_tau, np.cov(log_taus, aweights=fit["design_weight"], bias=True) ** 0.5)
    assert np.cov(log_taus, aweights=fit["design_weight"], bias=True) ** 0.5 == pytest.approx(
        0.38, abs=0.015
    )
    printed = [-0.42, 0.56, 0.88, 1.06, 0.59, 0.07, -0.46, -1.06]
    np.testing.assert_allclose(data.spde.predict(fit, at={"x": nodes})["y"], printed, atol=0.006)


@pytest.fixture(scope="module")
def inla(reference_dir):
    folder = reference_dir / "inla"
    observed = pd.read_csv(folder / "obs.csv")
    data = point_field(observed[["lon", "lat"]].values, observed["y"].values, ("lon", "lat"))
    mesh = xspde.Mesh(*(pd.read_csv(folder / f"{n}.csv") for n in ("vertices", "triangles")))

    def fit(practical_range, sigma, noise_sd):
        model = xspde.Matern(practical_range, sigma, intercept=INTERCEPT)
        likelihood = xspde.Gaussian(noise_sd)
        return data.spde.fit(model=model, likelihood=likelihood, mesh=mesh, geometry="plane")

    return folder / "gaussian", data, fit


def test_joint_density_at_inlas_design_points(inla):
    folder, _, fit = inla
    top = json.loads((folder / "summary.json").read_text())["max_log_posterior"]
    errors = []
    for log_precision, log_range, log_sigma, _, relative in pd.read_csv(
        folder / "design.csv"
    ).values:
        values = np.exp([log_range, log_sigma, -log_precision / 2])
        prior = sum(p.log_density(v) for p, v in zip((RANGE, SIGMA, NOISE), values, strict=True))
        jacobian = np.log(values.prod() / 2)
        errors.append(fit(*values)["log_evidence"].item() + prior + jacobian - top - relative)
    print(np.abs(errors).max())
    assert np.abs(errors).max() < 3e-6


def test_posterior_and_predictions_match_inla(inla):
    folder, data, fit = inla
    fitted = fit(RANGE, SIGMA, NOISE)
    quadrature = json.loads((folder / "quadrature_not_inla.json").read_text())
    ours = [moments(fitted, "noise_sd", lambda sd: sd**-2.0)]
    ours += list(
        fitted["posterior"].sel(parameter=["range", "sigma"], statistic=["mean", "sd"]).values
    )
    means, sds = np.transpose(ours)
    print(means / quadrature["mean"], sds / quadrature["sd"], fitted["log_evidence"].item())
    np.testing.assert_allclose(means, quadrature["mean"], rtol=0.02)
    np.testing.assert_allclose(sds, quadrature["sd"], rtol=0.05)
    assert fitted["log_evidence"] == pytest.approx(quadrature["mlik"], abs=0.03)

    grid = {"lon": np.linspace(-15, 5, 81), "lat": np.linspace(30, 45, 61)}
    predicted, theirs = data.spde.predict(fitted, at=grid), pd.read_csv(folder / "grid.csv")
    assert np.abs((predicted["f"].values.ravel() - theirs.eta_mean) / theirs.eta_sd).max() < 0.05
    np.testing.assert_allclose(predicted["f_sd"].values.ravel(), theirs.eta_sd, rtol=0.02)
