"""Laplace's method against R-INLA, dense algebra and importance sampling."""

import json

import exact
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
import xarray as xr
from scipy.special import expit, logsumexp

import xspde
from xspde import priors
from xspde.geometry.sites import Sites
from xspde.geometry.triangulation import Triangulation
from xspde.inference.likelihoods import response_of

FILES = ("vertices", "triangles")
RANGE, SIGMA, SHAPE = priors.PCRange(1), priors.PCSd(3), priors.PCSd(-np.log(0.05) / 0.01)


def log_moments(predicted):
    """The mean and sd of eta, from those of its exponential."""
    variance = np.log1p((predicted["f_sd"] / predicted["f"]) ** 2).values.ravel()
    return np.log(predicted["f"].values.ravel()) - variance / 2, np.sqrt(variance)


@pytest.fixture(params=["poisson", "gamma"])
def inla(request, reference_dir):
    folder = reference_dir / "inla"
    observed = pd.read_csv(folder / "obs.csv")
    values = observed[f"y_{request.param}"].values
    data = exact.point_field(observed[["lon", "lat"]].values, values, ("lon", "lat"))
    mesh = xspde.Mesh(*(pd.read_csv(folder / f"{n}.csv") for n in FILES))

    def fit(*parameters):
        model = xspde.Matern(*parameters[-2:], intercept=priors.Normal(0, np.sqrt(1000)))
        likelihood = xspde.Gamma(parameters[0]) if request.param == "gamma" else xspde.Poisson()
        return data.spde.fit(model=model, likelihood=likelihood, mesh=mesh, geometry="plane")

    return folder / request.param, data, fit


def test_joint_density_at_inlas_design_points(inla):
    folder, _, fit = inla
    top, errors = json.loads((folder / "summary.json").read_text())["max_log_posterior"], []
    for *theta, _, relative in pd.read_csv(folder / "design.csv").values[:15]:
        pairs = zip((SIGMA, RANGE, SHAPE), theta[::-1], strict=False)
        prior = sum(density.log_density(np.exp(log)) + log for density, log in pairs)
        errors.append(fit(*np.exp(theta))["log_evidence"].item() + prior - top - relative)
    print(np.abs(errors).max())
    assert np.abs(errors).max() < 1e-3


def test_latent_means_match_inla(inla):
    folder, data, fit = inla
    fitted, summary = fit(SHAPE, RANGE, SIGMA), json.loads((folder / "summary.json").read_text())
    for name, theirs in zip(
        ("sigma", "range", "shape"), reversed(summary["hyper"].values()), strict=False
    ):
        assert abs(fitted[name].item() - theirs["0.5quant"]) < 0.15 * theirs["sd"]
    intercept = summary["fixed"]["b0"]
    assert abs(fitted["intercept"].item() - intercept["0.5quant"]) < 0.05 * intercept["sd"]
    assert fitted["log_evidence"].item() == pytest.approx(summary["mlik_gaussian"], abs=0.1)

    # R-INLA corrects its means at only some 30 nodes. They are where its residual is not zero.
    _, precision, _, latent = dense_laplace(folder, data)
    corrected = np.abs(precision @ (latent.improved_mean - latent["mean"]))[:-1] > 1e-3
    vertices = pd.read_csv(folder.parent / "vertices.csv").values
    at = exact.point_field(vertices, vertices[:, 0], ("lon", "lat"))
    mean, sd = log_moments(data.spde.predict(fitted, at=at))
    theirs = pd.read_csv(folder / "nodes.csv")
    misses = np.abs((mean - theirs.eta_mean) / theirs.eta_sd)
    print(corrected.sum(), misses[corrected].max(), exact.rms(misses), misses.max())
    assert corrected.sum() > 20
    assert misses[corrected].max() < 0.1
    assert exact.rms(misses) < 0.1
    # Far from the data, eta is a mixture too wide for `log_moments`.
    np.testing.assert_allclose(sd[sd < 0.7], theirs.eta_sd[sd < 0.7], rtol=0.05)


def dense_laplace(folder, data):
    """At R-INLA's first design point: theta, the posterior precision, A and R-INLA's latents."""
    mesh = Triangulation("plane", *(pd.read_csv(folder.parent / f"{n}.csv").values for n in FILES))
    theta = np.exp(pd.read_csv(folder / "design.csv").values[0, :-2])
    latent = pd.read_csv(folder / "latent_at_design_row0.csv")
    rows = mesh.projector(Sites("plane", data.lon.values, data.lat.values), 2).toarray()
    rows = np.column_stack([rows, np.ones(data.size)])
    eta, kappa_squared = rows @ latent["mean"].values, 8 / theta[-2] ** 2
    weights = np.exp(eta) if theta.size == 2 else theta[0] * data.values * np.exp(-eta)
    operator = kappa_squared * np.diag(mesh.mass) + mesh.stiffness
    prior = operator / mesh.mass @ operator / (4 * np.pi * kappa_squared * theta[-1] ** 2)
    precision = scipy.linalg.block_diag(prior, 1e-3) + rows.T * weights @ rows
    return theta, precision, (rows, weights), latent


def test_corrected_means_are_nearer_a_sampler_than_inlas_are(inla):
    folder, data, fit = inla
    theta, precision, (rows, weights), latent = dense_laplace(folder, data)
    covariance = rows @ np.linalg.solve(precision, rows.T)
    variances, axes = np.linalg.eigh(covariance)
    rng, sign = np.random.default_rng(0), 1 if theta.size == 2 else -1
    state, height, total = np.zeros((40, data.size)), np.zeros(40), 0.0
    for step in range(700):  # Crank-Nicolson proposals, which keep the Laplace approximation
        noise = rng.standard_normal(state.shape) * np.sqrt(variances.clip(0)) @ axes.T
        trial = 0.8 * state + 0.6 * noise
        new = -(np.expm1(sign * trial) - sign * trial - trial**2 / 2) @ weights
        taken = np.log(rng.random(40)) < new - height
        state[taken], height[taken] = trial[taken], new[taken]
        total = total + (step >= 50) * state.mean(axis=0) / 650
    sampled, sd = rows @ latent["mean"].values + total, np.sqrt(covariance.diagonal())
    ours, our_sd = log_moments(data.spde.predict(fit(*theta)))
    misses = [(mean - sampled) / sd for mean in (ours, rows @ latent["improved_mean"].values)]
    print([(exact.rms(miss), np.abs(miss).max()) for miss in misses])
    assert np.abs(misses[0]).max() < 0.1
    assert exact.rms(misses[0]) < exact.rms(misses[1]) / 2
    np.testing.assert_allclose(our_sd, sd, rtol=0.01)


KNOWN = np.arange(12) % 4 + 2.0
FAMILIES = {
    "poisson": (xspde.Poisson("n"), np.exp, lambda mean: scipy.stats.poisson(KNOWN * mean)),
    "binomial": (xspde.Binomial("n"), expit, lambda p: scipy.stats.binom(KNOWN.astype(int), p)),
    "gamma": (xspde.Gamma(3), np.exp, lambda mean: scipy.stats.gamma(3, scale=mean / 3)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_evidence_and_means_match_importance_sampling(family):
    likelihood, inverse, distribution = FAMILIES[family]
    x, rng = np.arange(12.0), np.random.default_rng(3)
    covariance = exact.matern(*[exact.positions(x, 0 * x)] * 2, 6, 0.8, 1.5)
    prior = scipy.stats.multivariate_normal(np.full(12, -0.5), covariance)
    eta = prior.rvs(random_state=rng)
    y = distribution(inverse(eta)).rvs(random_state=rng)
    ds = xr.Dataset({"f": ("x", y), "n": ("x", KNOWN)}, {"x": x})
    fit = ds.spde.fit("f", model=xspde.Matern(6, 0.8, 1.5, -0.5), likelihood=likelihood)

    def log_joint(eta):
        given = distribution(inverse(eta))
        return prior.logpdf(eta) + (given.logpdf if family == "gamma" else given.logpmf)(y).sum(-1)

    found = scipy.optimize.minimize(lambda eta: -log_joint(eta), eta)
    proposal = scipy.stats.multivariate_t(found.x, found.hess_inv, df=8)
    draws = proposal.rvs(100_000, random_state=rng)
    log_weights = log_joint(draws) - proposal.logpdf(draws)
    weights = np.exp(log_weights - logsumexp(log_weights))
    mean = weights @ inverse(draws)
    sd = np.sqrt(weights @ (inverse(draws) - mean) ** 2)

    evidence = logsumexp(log_weights) - np.log(len(draws))
    assert fit["log_evidence"].item() == pytest.approx(evidence, abs=0.06)
    predicted = ds.spde.predict(fit)
    assert np.abs((predicted["f"] - mean) / sd).max() < 0.03
    np.testing.assert_allclose(predicted["f_sd"], sd, rtol=0.12)  # Laplace leaves out the skew
    sampled = ds.spde.sample(fit, 3000, seed=0)["f"].mean("draw")
    assert np.abs((sampled - mean) / sd).max() < 0.08


def test_pooled_counts_give_back_the_field_and_a_covariate():
    field = exact.grid_field(5, (14, 16), 6.0, 0.0)
    rng = np.random.default_rng(0)
    height, hours = (field.copy(data=rng.uniform(1, 5, field.shape)) for _ in range(2))
    counts = field.copy(data=rng.poisson(hours * np.exp((field - 5) / 4 + 0.3 * height)))
    ds = xr.Dataset({"f": counts, "height": height, "hours": hours})
    fit = ds.spde.fit(likelihood=xspde.Poisson("hours"), covariates="height", pool="time")
    found = [fit[name].item() for name in ("range", "sigma", "beta_height")]
    assert found == pytest.approx([6, 0.5, 0.3], rel=0.15)
    assert "noise_sd" not in fit
    assert "exposure" in ds.spde.predict(fit)["f"].attrs["long_name"]


@pytest.mark.parametrize(
    ("likelihood", "bad"),
    [(xspde.Poisson(), -1), (xspde.Poisson(), 1.5), (xspde.Binomial(9), 10), (xspde.Gamma(), 0)],
)
def test_an_impossible_value_costs_only_its_slice(likelihood, bad):
    data = exact.grid_field(2, (8, 9)).round().clip(1, 9)
    data[1, 2, 3] = bad
    with pytest.warns(xspde.XspdeWarning, match="outside_support"):
        fit = data.spde.fit(model=xspde.Matern(5, 0.4), likelihood=likelihood)
    assert list(fit["status"].values) == [0, 9]
    assert list(data.spde.predict(fit)["f"].notnull().mean(["x", "y"]).values) == [1, 0]


@pytest.mark.parametrize(
    ("likelihood", "value", "predicted"),
    [(xspde.Poisson(), 0, 0), (xspde.Binomial(3), 3, 1), (xspde.Gamma(), 2.5, 2.5)],
)
def test_a_constant_slice_gets_its_evident_value(likelihood, value, predicted):
    data = xr.full_like(exact.grid_field(1, (8, 9)), value)
    with pytest.warns(xspde.XspdeWarning, match="constant"):
        fit = data.spde.fit(likelihood=likelihood)
    result = data.spde.predict(fit)
    np.testing.assert_allclose(result["f"], predicted, atol=1e-12)
    assert result["f_sd"].max() < 1e-12


def test_the_logistic_normal_moments_match_quadrature():
    mean, sd = np.array([[-30, -8, -1, 0.3, 4, -6], [20, 1, 1.99, 2.01, 6, 0.01]])
    z = np.linspace(-9, 9, 40001)[:, None]
    p, weights = expit(mean + sd * z), scipy.stats.norm.pdf(z[:, 0]) * (z[1] - z[0])
    ours = response_of(xspde.Binomial()).moments(mean, sd**2)
    np.testing.assert_allclose(ours, [weights @ p, weights @ (p - weights @ p) ** 2], rtol=1e-3)


def test_a_sharp_wet_and_dry_map_is_fitted():
    wet = exact.grid_field(1, (16, 18), 12.0, 0.0, 2.0) > 5
    fit = wet.spde.fit(likelihood=xspde.Binomial())
    assert fit["status"] == 0
    assert abs(wet.spde.predict(fit)["f"] - wet).mean() < 0.05
