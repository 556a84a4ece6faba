"""Cross-validation, exceedance and wind speed."""

import exact
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import xarray as xr

import xspde

NOISE = xspde.Gaussian(0.2)


def scattered():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (12, 2))[np.arange(15) % 12]
    values = exact.draws(points, 1, 6, 2)[0] + rng.normal(0, 0.2, 15)
    return exact.point_field(points, values)


def brute_force(data, folds, **options):
    """Each fold is masked in a slice of its own, which is fitted and predicted."""
    labels = xr.DataArray(np.unique(folds), dims="fold")
    masked = data.where(folds != labels)
    predicted = masked.spde.predict(masked.spde.fit(**options))
    return predicted.where(folds == labels).sum("fold")


@pytest.mark.parametrize(
    ("layout", "model", "noise_sd"),
    [
        ("grid", xspde.Matern(6, 2), 0.2),
        ("grid", xspde.Matern(6, 2), 0.0),
        (
            "grid",
            xspde.Matern(6, 2, 1.4, anisotropy=2, direction=20, sigma_covariates={"x": 0.1}),
            0.2,
        ),
        ("grid", xspde.Matern(6, 2, intercept=xspde.priors.Normal(1, 0.5)), 0.2),
        ("points", xspde.Matern(6, 2, intercept=1), 0.2),
        ("globe", xspde.Matern(9000, 2, 0.7), 0.2),
    ],
)
def test_leave_one_out_equals_brute_force(layout, model, noise_sd):
    data = (
        scattered() if layout == "points" else exact.grid_field(1, (5, 6)).isel(time=0, drop=True)
    )
    if layout == "globe":
        data = data.rename(x="lon", y="lat")
        data = data.assign_coords(lon=60 * data.lon, lat=30 * data.lat - 60)
    data = data.assign_coords(
        z=data.copy(data=np.random.default_rng(1).normal(size=data.shape)).variable
    )
    options = {"model": model, "likelihood": xspde.Gaussian(noise_sd), "covariates": "z"}
    if layout == "points":  # their fit has a coarser mesh than their prediction, and so other betas
        del options["covariates"]
    ours = data.spde.cross_validate(data.spde.fit(**options))
    theirs = brute_force(data, data.copy(data=np.arange(data.size).reshape(data.shape)), **options)
    errors = (
        abs(ours["f"] - theirs["f"]).max(),
        abs(ours["f_sd"] / np.hypot(theirs["f_sd"], noise_sd) - 1).max(),
    )
    print(layout, noise_sd, float(errors[0]), float(errors[1]))
    assert max(errors) < (1e-6 if noise_sd else 1e-3)


def test_folds_equal_brute_force_and_scores_their_definitions():
    data = exact.grid_field(1, (8, 9)).isel(time=0, drop=True)
    data = data.assign_coords(tile=data.x // 3 + 3 * (data.y // 4))
    options = {"model": xspde.Matern(8, 2), "likelihood": NOISE}
    ours = data.spde.cross_validate(data.spde.fit(**options), blocks="tile", level=0.6)
    theirs = brute_force(data, data["tile"], **options)
    np.testing.assert_allclose(ours["f"], theirs["f"], atol=1e-6)

    forecast = scipy.stats.norm(theirs["f"] - data, np.hypot(theirs["f_sd"], 0.2))
    steps = np.linspace(0, 15, 3001)[:, None, None]
    crps = scipy.integrate.simpson(
        forecast.cdf(-steps) ** 2 + forecast.sf(steps) ** 2, dx=0.005, axis=0
    )
    assert ours["crps"].item() == pytest.approx(crps.mean(), rel=1e-5)
    assert ours["rmse"].item() == pytest.approx(exact.rms(forecast.mean()), rel=1e-5)
    assert ours["coverage"].item() == pytest.approx(np.mean(abs(forecast.cdf(0) - 0.5) < 0.3))


def test_intervals_cover_and_blocks_are_harder_than_points():
    data = exact.grid_field(12, (14, 16), 5.0)
    fit = data.spde.fit(pool="time")
    single, blocks = (data.spde.cross_validate(fit, blocks=b).mean() for b in (None, 7))
    assert single["coverage"] == pytest.approx(0.95, abs=0.015)
    assert blocks["coverage"] == pytest.approx(0.95, abs=0.03)
    assert blocks["crps"] > 1.5 * single["crps"]


def test_counts_are_validated_on_their_own_scale():
    field = exact.grid_field(1, (16, 18)).isel(time=0, drop=True)
    counts = field.copy(data=np.random.default_rng(0).poisson(3 * np.exp((field - 5) / 3)))
    counts = counts.assign_coords(
        some=(field.x + 20 * field.y).where((field.x == 4) & (field.y < 8))
    )
    fit = counts.spde.fit(model=xspde.Matern(8, 2 / 3), likelihood=xspde.Poisson(3))
    quick, refitted = (counts.spde.cross_validate(fit, blocks=b, level=0.8) for b in (None, "some"))
    assert refitted["f"].count() == 8
    assert abs(quick["f"] / refitted["f"] - 1).max() < 0.03
    assert quick["coverage"] == pytest.approx(0.8, abs=0.05)
    normal = scipy.stats.norm(quick["f"], quick["f_sd"]).rvs((2, 200, 16, 18), random_state=0)
    crps = np.abs(normal[0] - counts.values).mean() - np.abs(normal[0] - normal[1]).mean() / 2
    assert quick["crps"].item() == pytest.approx(crps, rel=0.06)


def test_joint_regions_hold_at_their_rate_and_pointwise_ones_do_not():
    truth = exact.grid_field(400, (9, 10), 6.0, 0.0)
    data = truth + np.random.default_rng(5).normal(0, 0.7, truth.shape)
    fit = data.spde.fit(model=xspde.Matern(6, 2, 1, 5), likelihood=xspde.Gaussian(0.7), pool="time")
    result = data.spde.exceedance(fit, 4.5, joint=0.8, seed=0)

    def rate(region):
        return ((truth > 4.5) | ~region).all(["x", "y"]).mean().item()

    print(rate(result["f_region"] == 1), rate(result["f_probability"] > 0.8))
    assert rate(result["f_region"] == 1) == pytest.approx(0.8, abs=0.05)
    assert rate(result["f_probability"] > 0.8) < 0.5
    assert abs(result["f_probability"].mean() - (truth > 4.5).mean()) < 0.005


def test_probabilities_agree_with_draws_on_the_response_scale():
    data = np.exp(exact.grid_field(1, (8, 9)) / 4)
    fit = data.spde.fit(model=xspde.Matern(8, 0.5), likelihood=xspde.Gamma())
    at = {"x": [0.5, 3.2, 9], "y": [1, 4.5]}
    above, below = (data.spde.exceedance(fit, 3.5, at=at, below=b) for b in (False, True))
    drawn = (data.spde.sample(fit, 3000, at=at, seed=0)["f"] > 3.5).mean("draw")
    np.testing.assert_allclose(above["f_probability"], drawn, atol=0.035)
    np.testing.assert_allclose((above + below)["f_probability"], 1)
    assert (data.spde.exceedance(fit, 0, joint=0.9)["f_region"] == 1).all()


def test_wind_speed_has_the_rice_distribution():
    field = exact.grid_field(2, (8, 9)).where(lambda d: d.x < 4).assign_attrs(units="m s-1") - 5
    ds = xr.Dataset({"u10": field[0].drop_vars("time"), "v10": field[1].drop_vars("time")})
    fit = ds.spde.fit(model=xspde.Matern(8, 2), likelihood=NOISE)
    wind, speed = ds.spde.predict(fit), ds.spde.predict_wind_speed(fit, n=4000, seed=0)
    offset = np.hypot(wind["u10"], wind["v10"]) / wind["u10_sd"]
    rice = scipy.stats.rice(offset.values[:, 4:], scale=wind["u10_sd"].values[:, 4:])
    np.testing.assert_allclose(speed["wind_speed"][:, 4:], rice.mean(), rtol=0.03)
    np.testing.assert_allclose(speed["wind_speed_sd"][:, 4:], rice.std(), rtol=0.05)
    assert speed["wind_speed"].attrs["standard_name"] == "wind_speed"
    with pytest.raises(ValueError, match="lacks 'v10'"):
        ds.spde.predict_wind_speed(fit.sel(variable=["u10"]))


def test_a_pole_is_scored_once_as_its_mean():
    lon, lat = np.arange(0, 360, 30.0), np.linspace(90, -90, 7)
    data = xr.DataArray(np.random.default_rng(0).normal(size=(7, 12)), {"lat": lat, "lon": lon})
    level = data.where(abs(data.lat) < 90, data.mean("lon"))
    fit = level.spde.fit(model=xspde.Matern(9000, 2), likelihood=xspde.Gaussian(0.01))
    wavy, flat = (one.spde.cross_validate(fit) for one in (data, level))
    xr.testing.assert_allclose(wavy, flat)
    assert flat["field"].count() == 5 * 12 + 2
