"""Each verb and each dependency once. `make lowest` runs this at the lower bounds."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from file_layouts import lambert

import xspde

pytestmark = pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")


@pytest.fixture(scope="module")
def truth():
    return xspde.tutorial.era5_like(steps=6, resolution=1.5)[["u10", "v10"]]


def error(result, truth):
    return float(np.sqrt(((result["u10"] - truth["u10"]) ** 2).mean()))


def test_the_verbs_of_a_fit(truth, tmp_path):
    gaps = truth.where(np.random.default_rng(0).random(truth["u10"].shape[1:]) > 0.2)
    gaps.fillna(500.0)[["u10"]].assign(v10=gaps["v10"]).to_netcdf(tmp_path / "data.nc")
    ds = xr.open_dataset(tmp_path / "data.nc")
    ds["u10"].attrs["valid_max"] = 100.0
    ds.chunk(valid_time=4).spde.fit().to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    assert (fit.spde.summary()["median"].xs("range", level="parameter") > 100).all()
    predicted = ds.spde.predict(fit)
    assert error(predicted, truth) < 0.3 * truth["u10"].std()
    assert error(ds.spde.sample(fit, 20, seed=0).mean("draw"), predicted) < 0.5
    assert 0.85 < ds.spde.cross_validate(fit)["coverage"].mean() < 1
    above = ds.spde.exceedance(fit, 3.0)["u10_probability"]
    assert ((above > 0.5) == (predicted["u10"] > 3)).mean() > 0.98
    speed = ds.spde.predict_wind_speed(fit, n=10, seed=0)["wind_speed"]
    assert abs(speed - truth.spde.assign_wind_speed()["wind_speed"]).mean() < 0.5
    assert (
        abs(ds.spde.area_mean(fit)["u10"] - truth["u10"].mean(["latitude", "longitude"])).max()
        < 0.5
    )


def test_winds_go_to_a_direction_and_back(truth):
    polar = truth.spde.assign_wind_speed().spde.assign_wind_direction().drop_vars(["u10", "v10"])
    np.testing.assert_allclose(
        polar.spde.assign_wind_components()["eastward_wind"], truth["u10"], atol=1e-4
    )


def test_the_verbs_along_time(truth):
    data = truth[["u10"]].where(truth["valid_time"] != truth["valid_time"][3])
    fit = data.spde.fit(model=xspde.AdvectionDiffusion())
    smoothed, filtered = data.chunk().spde.smooth(fit=fit), data.spde.filter(fit=fit)
    assert error(smoothed, truth) < error(filtered, truth) < 0.3 * truth["u10"].std()


def test_the_drift_is_found():
    # Cells so small that the weather crosses about one in each step.
    data = xspde.tutorial.era5_like(steps=6)[["u10"]].isel(latitude=slice(16), longitude=slice(16))
    fit = data.spde.fit(model=xspde.AdvectionDiffusion(local_drift=True))
    assert 4 < data.spde.drift(fit)["drift_x"].mean() < 12  # simulated at 8 m/s


def test_stations_and_projections():
    ds = lambert(true_positions=False).spde.simulate(xspde.Matern(150, 2), seed=0)
    stations = ds.stack(site=["y", "x"]).isel(site=slice(None, None, 7)).reset_index("site")
    predicted = stations.spde.predict(stations.spde.fit("t"), at=ds)
    assert np.std(predicted["t"] - ds["t"]) < 0.6 * ds["t"].std()


def test_a_table_is_opened(tmp_path):
    rows = [
        f"{name};{x};50;2020-01-0{day};{x},{day}" for day in (1, 2) for x, name in enumerate("äö")
    ]
    (tmp_path / "obs.csv").write_text("\n".join(["station;lon;lat;time;t", *rows]), "cp1252")
    table = xspde.open_table(tmp_path / "obs.csv")
    np.testing.assert_allclose(table["t"].transpose("time", ...), [[0.1, 1.1], [0.2, 1.2]])


def test_plots_are_drawn(truth, tmp_path):
    days = xr.date_range("2001-02-26", periods=6, calendar="360_day", use_cftime=True)
    series = truth["u10"].isel(latitude=0, longitude=0).assign_coords(valid_time=days)
    for figure in (
        truth.isel(valid_time=0).spde.plot.wind().figure,
        series.spde.smooth(model=xspde.RandomWalk2()).spde.plot.series(),
    ):
        figure.savefig(tmp_path / "plot.png", dpi=40)
        assert plt.imread(tmp_path / "plot.png").std() > 0.05
        plt.close(figure)
