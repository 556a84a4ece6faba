"""method="multiscale" on exact draws, on every kind of grid, and on real files."""

import warnings

import numpy as np
import pytest
import scipy.fft
import xarray as xr

import xspde
from xspde.geometry.sites import Sites
from xspde.matern.mixture import Mixture
from xspde.matern.multiscale.contrasts import Contrasts, levels_of
from xspde.matern.multiscale.expectation import Expectation
from xspde.matern.multiscale.grid import Grid, Observed
from xspde.matern.stationary_covariance import Covariance

BLURRED = xspde.Matern(12, 2, blur=1.0)


def exact_draws(model, count, shape=(48, 60)):
    """On unit cells, by embedding the covariance in a torus."""
    lags = [scipy.fft.fftfreq(3 * n, 1 / (3 * n)) for n in shape]
    roots = np.sqrt(scipy.fft.rfft2(model.covariance(lags[1], lags[0][:, None])).real.clip(0))
    white = np.random.default_rng(0).standard_normal((count, 3 * shape[0], 3 * shape[1]))
    fields = scipy.fft.irfft2(roots * scipy.fft.rfft2(white))[:, : shape[0], : shape[1]]
    coords = {"y": np.arange(shape[0]) * 1.0, "x": np.arange(shape[1]) * 1.0}
    return xr.DataArray(fields, coords, ("n", "y", "x"), "field")


def fit_of(data, **options):
    return data.spde.fit(method="multiscale", **options)


def coverage(fit, name, truth):
    own = fit["posterior"].sel(parameter=name)
    return ((own.sel(statistic="q025") <= truth) & (truth <= own.sel(statistic="q975"))).mean()


@pytest.fixture(scope="module")
def blurred():
    return exact_draws(BLURRED, 100)


@pytest.mark.parametrize("stretch", [{}, {"anisotropy": 3.0, "direction": 25.0}])
def test_expected_mean_squares_are_those_of_the_dense_covariance(stretch):
    grid = Grid(Sites("sphere", np.arange(0, 30, 1.5), np.arange(60, 76.0), True))
    observed = Observed(grid, np.random.default_rng(0).random(grid.index.size) > 0.3)
    levels = levels_of(grid, bool(stretch))
    contrasts = Contrasts(observed, levels, 100, bool(stretch))
    values = {"range": 500.0, "sigma": 2.0, "smoothness": 1.3, "blur": 40.0, "noise_sd": 0.05}
    root = Covariance("sphere", values | stretch).root(grid.positions, 0.05**2)
    dense = contrasts.mean_products(root.T[:, None]).sum(axis=0).ravel()
    mixture = Mixture("sphere", grid.spacing, grid.diameter)
    table = Expectation(grid, mixture, levels, contrasts.table, contrasts.counts, observed.area)
    np.testing.assert_allclose(
        table.mean_squares(values | stretch), dense, 0.02 if stretch else 1e-5
    )


@pytest.mark.parametrize("case", ["sharp", "blurred", "noisy", "masked"])
def test_the_range_is_recovered_with_honest_intervals(case):
    rng = np.random.default_rng(1)
    data = exact_draws(xspde.Matern(16, 2, blur=float(case == "blurred")), 120, (60, 78))
    if case == "noisy":
        data = data + 0.5 * rng.standard_normal(data.shape)
    elif case == "masked":
        data = data.where(np.kron(rng.random((10, 13)) > 0.4, np.ones((6, 6), dtype=bool)))
    fit = fit_of(data)
    assert fit["range"].median() == pytest.approx(16, rel=0.15)
    assert fit["sigma"].median() == pytest.approx(2, rel=0.07)
    assert fit["blur"].median() == pytest.approx(float(case == "blurred"), abs=0.3)
    assert fit["noise_sd"].median() == pytest.approx(0.5 * (case == "noisy"), abs=0.07)
    assert 0.88 <= coverage(fit, "range", 16) <= 0.99
    assert 0.88 <= coverage(fit, "intercept", 0) <= 0.99
    assert coverage(fit, "blur", float(case == "blurred")) >= 0.88
    assert coverage(fit, "noise_sd", 0.5 * (case == "noisy")) >= 0.88
    low, high = (fit["posterior"].sel(statistic=end) for end in ("q025", "q975"))
    for centre in (fit["posterior"].sel(statistic=name) for name in ("median", "mode")):
        assert ((low <= centre) & (centre <= high)).all()
    assert high.sel(parameter="noise_sd").max() < (1 if case == "noisy" else 0.4)
    assert (fit["status"] == 0).all() and fit["log_evidence"].isnull().all()


@pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")
def test_the_interval_of_a_long_range_reaches_further_up_than_down():
    data = exact_draws(xspde.Matern(16, 2), 100)[:, :20, :24]
    fit = fit_of(data, model=xspde.Matern())
    ends = np.log(
        fit["posterior"].sel(parameter="range", statistic=["q025", "q975"]) / fit["range"]
    )
    below, above = ends.median("n").values
    assert above > -1.3 * below and 0.88 <= coverage(fit, "range", 16) <= 0.99


def test_slices_that_repeat_do_not_narrow_a_pools_intervals(blurred):
    distinct, repeated = (fit_of(blurred[np.arange(16 * n) // n], pool="n") for n in (1, 25))
    for name in ("range", "sigma", "intercept"):
        first, second = (
            fit["posterior"].sel(parameter=name, statistic="sd") for fit in (distinct, repeated)
        )
        assert 0.6 < second / first < 1.6  # and not a fifth


def test_a_pool_may_have_many_masks(blurred):
    data = blurred[:60].where((blurred.x + 9 * (blurred.n[:60] % 3)) % 30 > 8)
    fit = fit_of(data, pool="n")
    assert fit["range"].item() == pytest.approx(12, rel=0.07)
    assert fit["sigma"].item() == pytest.approx(2, rel=0.03)
    assert coverage(fit, "smoothness", 1) and coverage(fit, "blur", 1)
    assert 0.1 < fit["posterior"].sel(parameter="range", statistic="sd") < 0.8


def test_shifts_of_whole_slices_change_neither_a_pools_range_nor_its_predictions(blurred):
    truth, hole = blurred[:12], (abs(blurred.x - 30) < 9) & (abs(blurred.y - 24) < 9)
    results = []
    for shift in (0, -truth.mean(["y", "x"]), 20 * np.sin(truth.n)):  # the last is like a season
        data = (truth + shift).where(~hole)
        fit = fit_of(data, pool="n")
        found = data[2].spde.predict(fit)
        errors = (found["field"] - (truth + shift)[2]).where(hole)
        results.append([fit["range"], (errors**2).mean() ** 0.5, found["field_sd"].max()])
    np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=0.05)


@pytest.mark.parametrize("given", [{}, {"direction": 30}, {"anisotropy": 3}])
def test_anisotropy_is_recovered_in_either_order_of_an_axis(given):
    data = exact_draws(xspde.Matern(10, 1, anisotropy=3, direction=30), 30)
    model = xspde.Matern(**{"anisotropy": None} | given)
    fit = fit_of(data[:, ::-1], model=model, pool="n")
    for name, truth in (("range", 10), ("anisotropy", 3), ("direction", 30)):
        assert fit[name].item() == pytest.approx(truth, rel=0.08)


def test_covariates_are_estimated_and_leave_the_range_alone(blurred):
    height = exact_draws(xspde.Matern(20, 1, 0.5), 101)[100]
    data = xr.Dataset({"field": blurred[:25] + 5 + 8 * height, "height": height})
    fit = fit_of(data, variables="field", covariates="height")
    assert fit["beta_height"].median() == pytest.approx(8, rel=0.01)
    assert coverage(fit, "beta_height", 8) >= 0.8 and coverage(fit, "intercept", 5) >= 0.8
    np.testing.assert_allclose(fit["range"].squeeze(), fit_of(blurred[:25])["range"], rtol=0.1)


def test_numbers_and_priors_hold(blurred):
    priors = xspde.priors
    model = xspde.Matern(
        priors.LogNormal(30, 0.01), priors.Uniform(3, 4), 1.5, priors.Normal(7, 0.01)
    )
    fit = fit_of(blurred[0], model=model)
    assert fit["range"] == pytest.approx(30, rel=0.05) and 3 <= fit["sigma"] <= 4
    assert fit["smoothness"] == 1.5 and fit["intercept"] == pytest.approx(7, abs=0.01)
    assert "blur" not in fit
    known = fit_of(blurred[0], model=BLURRED, likelihood=xspde.Gaussian(0.1))
    assert (known["range"], known["blur"], known["status"]) == (12, 1, 0)


def sphere_points(count):
    turns = np.arange(count)
    return (turns * 137.50776) % 360, np.degrees(np.arcsin((2 * turns + 1) / count - 1))


@pytest.mark.parametrize("kind", ["polar", "global", "band", "curvilinear", "unstructured"])
def test_distances_are_right_on_any_grid(kind):
    lon, lat, truth = {
        "polar": (np.arange(-60, 60, 3.0), np.arange(66, 88.0), 600),
        "global": (np.arange(0, 360, 7.5), np.arange(-86.25, 90, 7.5), 5000),
        "band": (np.arange(0, 360, 2.5), np.arange(-7.5, 8, 2.5), 2000),
        "curvilinear": (np.arange(30.0), np.arange(40, 70.0), 700),
        "unstructured": (*sphere_points(1000), 5000),
    }[kind]
    coords, dims = {"lon": lon, "lat": lat}, ("lat", "lon")
    if kind == "unstructured":
        coords, dims = {"lon": ("cell", lon), "lat": ("cell", lat)}, ("cell",)
    else:
        lon, lat = np.meshgrid(lon, lat)
    if kind == "curvilinear":
        lon, lat, dims = lon + 0.5 * lat, lat + 0.01 * lon**2, ("j", "i")
        coords = {"lon": (dims, lon), "lat": (dims, lat)}
    positions = xspde.geometry.sites.embed(np.column_stack([lon.ravel(), lat.ravel()]), "sphere")
    values = {"range": truth, "sigma": 1, "smoothness": 1}
    root = Covariance("sphere", values).root(positions, 0.0)
    draws = np.random.default_rng(0).standard_normal((60, lon.size)) @ root.T
    data = xr.DataArray(draws.reshape(-1, *lon.shape), coords, ("n", *dims), "field")
    fit = fit_of(data, model=xspde.Matern(), pool="n")
    assert fit["range"].item() == pytest.approx(truth, rel=0.07)


def test_a_lazy_fit_does_not_depend_on_its_chunks(blurred):
    data = blurred[:6].copy()
    data[1], data[2], data[3, :9] = np.nan, 1.0, np.nan
    with pytest.warns(xspde.XspdeWarning, match="too_few_values"):
        eager = fit_of(data)
    assert eager["status"].values.tolist() == [0, 1, 2, 0, 0, 0]
    lazy = fit_of(data.chunk(n=2))
    assert lazy["range"].chunks
    with warnings.catch_warnings(action="ignore"):
        xr.testing.assert_allclose(lazy.compute(), eager)


def test_every_verb_takes_a_stored_fit(blurred, tmp_path):
    truth = blurred[0, :24, :30]
    is_hidden = np.random.default_rng(0).random(truth.shape) < 0.4
    data = truth.where(~is_hidden)
    fit_of(data).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    found = data.spde.predict(fit)
    scores = ((truth - found["field"]) / found["field_sd"]).values[is_hidden]
    assert 0.7 < scores.std() < 1.4 and found["field_sd"].values[is_hidden].mean() < 0.2
    spread = data.spde.sample(fit, 100, seed=0)["field"].std("draw") / found["field_sd"]
    assert spread.values[is_hidden].mean() == pytest.approx(1, abs=0.05)
    (above,) = data.spde.exceedance(fit, 0.0).data_vars.values()
    assert ((above > 0.5) == (truth > 0)).mean() > 0.95
    assert 0.85 < data.spde.cross_validate(fit)["coverage"].item() < 1
    empirical, fitted = (line.get_ydata() for line in data.spde.plot.variogram(fit).lines)
    np.testing.assert_allclose(fitted, empirical, rtol=0.4)


def test_errors_follow_the_local_roughness(blurred):
    truth, is_rough = blurred[0] * (2 + np.tanh((blurred.x - 30) / 2)), blurred.x.values > 30
    is_hidden = np.random.default_rng(0).random(truth.shape) < 0.4
    data = truth.where(~is_hidden)
    fit = fit_of(data)
    found, left_out = data.spde.predict(fit), data.spde.cross_validate(fit)
    draws = data.spde.sample(fit, 60, seed=0)["field"]
    for result, cells in ((found, is_hidden), (left_out, ~is_hidden)):
        rough, calm = (result["field_sd"].values[cells & side] for side in (is_rough, ~is_rough))
        assert 1.8 < rough.mean() / calm.mean() < 3  # the truth is 3, and a stationary model's 1
        errors = (truth - result["field"]).values[cells & is_rough]
        assert 0.88 < np.mean(np.abs(errors) < 1.96 * rough) < 0.99
    for side in (is_rough, ~is_rough):
        spread = (draws.std("draw") / found["field_sd"]).values[is_hidden & side]
        assert spread.mean() == pytest.approx(1, abs=0.05)
    where = truth.copy(data=is_hidden & ~is_rough)
    sd = draws.where(where).mean(["x", "y"]).std().item()
    assert data.spde.area_mean(fit, where=where)["field_sd"].item() == pytest.approx(sd, rel=0.25)


def test_a_stationary_field_keeps_the_models_errors(blurred):
    data = blurred[1, :30, :40].where(np.random.default_rng(0).random((30, 40)) < 0.6)
    fit = fit_of(data)
    given = {name: fit[name].item() for name in ("range", "sigma", "smoothness", "blur")}
    known = data.spde.fit(
        model=xspde.Matern(**given), likelihood=xspde.Gaussian(fit["noise_sd"].item())
    )
    found, plain = (data.spde.predict(one)["field_sd"] for one in (fit, known))
    np.testing.assert_allclose(found, plain, rtol=0.05)


def test_a_value_that_is_left_out_does_not_widen_its_own_interval(blurred):
    data = blurred[0, :30, :40].copy()
    fit = fit_of(data)
    data[15, 20] += 1.0
    sd = data.spde.cross_validate(fit)["field_sd"]
    assert sd[15, 20] < 1.5 * sd.median() < sd[15, 18:23].max()


def test_a_range_that_the_domain_cannot_show_has_a_status(blurred):
    with pytest.warns(xspde.XspdeWarning, match="range_beyond_domain"):
        assert fit_of(blurred[0] + blurred.x)["status"] == 6
    with pytest.warns(xspde.XspdeWarning, match="range_below_mesh"):
        white = blurred[0].copy(data=np.random.default_rng(0).standard_normal((48, 60)))
        assert fit_of(white)["status"] == 5


def test_what_it_cannot_fit_is_refused(blurred):
    x, y, values = np.random.default_rng(0).random((3, 500))
    stations = xr.DataArray(values, {"x": ("station", x), "y": ("station", y)}, "station", "t")
    with pytest.raises(ValueError, match=r"scattered.*do not need"):
        fit_of(stations)
    with pytest.raises(ValueError, match=r"7 positions.*Leave out method="):
        fit_of(blurred[0, 0, :7])
    with pytest.raises(ValueError, match="Gaussian noise"):
        fit_of(blurred, likelihood=xspde.Poisson())
    with pytest.raises(ValueError, match="It works with Matern"):
        fit_of(blurred, model=xspde.Heat())


def test_the_likelihood_warns_where_it_contradicts_the_larger_scales():
    rough = exact_draws(xspde.Matern(12, 2, 0.5, blur=0.7), 2)
    with pytest.warns(xspde.XspdeWarning, match='method="multiscale"') as caught:
        assert (rough.spde.fit()["status"] == 11).all()
    assert len(caught) == 1
    assert (exact_draws(xspde.Matern(20, 2), 40).spde.fit()["status"] == 0).all()


@pytest.mark.parametrize("pool", [None, "n"])
def test_a_fixed_blur_warns_only_where_it_distorts_the_range(blurred, pool):
    with pytest.warns(xspde.XspdeWarning, match="blur=None"):
        sharp = fit_of(blurred[:20], model=xspde.Matern(), pool=pool)
    assert (sharp["status"] == 11).all() and (sharp["range"] > 1.5 * 12).all()
    assert (fit_of(blurred, model=xspde.Matern(blur=1.0), pool=pool)["status"] == 0).all()


def test_a_pool_of_real_maps_has_about_their_typical_range(data_dir):
    wind = xr.load_dataset(data_dir / "era5_med_daily_oldcds.nc")["v10"]
    with warnings.catch_warnings(action="ignore"):
        typical = fit_of(wind)["range"].median().item()
    assert 1 / 1.5 < fit_of(wind, pool="time")["range"] / typical < 1.5  # 4.2 at full weight


def test_a_smooth_global_wind_is_validated_near_its_poles(data_dir):
    wind = xr.load_dataset(data_dir / "ncep_global_vwnd_daily.nc")["vwnd"][0, 5]
    scores = wind.spde.cross_validate(fit_of(wind))
    assert scores["rmse"] < 0.1 and 0.8 < scores["coverage"] < 0.99


@pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")
@pytest.mark.parametrize("name", ["u10", "v10", "t2m"])
def test_the_range_of_reanalysis_survives_thinning(data_dir, name):
    field = xr.load_dataset(data_dir / "era5_iberia_3steps_oldcds.nc")[name][0]
    fits = [fit_of(field[::step, ::step]) for step in (1, 3)]
    assert fits[1]["range"].item() == pytest.approx(fits[0]["range"].item(), rel=0.2)
    assert 0.8 < fits[0]["sigma"] / field.std() < 1.3
