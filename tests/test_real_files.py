"""Every real file fits, predicts, maps and, where it can, smooths, given only a variable."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from xspde.labels.space import find_space
from xspde.status import Status

pytestmark = pytest.mark.filterwarnings("ignore::xspde.XspdeWarning")

# The variable, and whether the file has a grid and a record to smooth.
FILES = {
    "cal360_namerica_tas.nc": ("air_temperature", True),
    "cams_london_greenwich_0_360.nc": ("no2_conc", True),
    "curvilinear_ocean_tos.nc": ("tos", False),
    "era5_antarctic_hourly_newcds.nc": ("u10", True),
    "era5_guiana_hourly_newcds.nc": ("v10", True),
    "era5_iberia_3steps_oldcds.nc": ("t2m", True),
    "era5_lion_monthly_expver.nc": ("u100", True),
    "era5_med_daily_oldcds.nc": ("sst", True),
    "era5_uk_t2m_hourly.grib": ("t2m", True),
    "gaussian_t63_uas.nc": ("uas", True),
    "lambert_arome_wind.nc": ("x_wind_10m", True),
    "ncep_global_uwnd_daily.nc": ("uwnd", True),
    "noleap_daily_precip.nc": ("pr", True),
    "rotated_pole_small.nc": ("air_pressure_at_sea_level", False),
    "sst_ostia_tropics.nc": ("surface_temperature", True),
    "stations_sao_wind.nc": ("TD", False),
    "storm1996_v.nc": ("v", True),
    "unstructured_icon_ocean.nc": ("S", False),
}


def sample_of(path, name, steps):
    """The first steps, and the first of any other dimension; large grids are thinned."""
    options = {"engine": "cfgrib", "indexpath": ""} if path.suffix == ".grib" else {}
    with xr.open_dataset(path, **options) as ds:
        space = find_space(ds, name)
        others = [dim for dim in ds[name].dims if dim not in space.dims]
        selection = {dim: slice(steps if "time" in dim else 1) for dim in others}
        if len(space.dims) == 2 and space.sites.size > 7000:
            selection |= dict.fromkeys(space.dims, slice(None, None, 2))
        return ds.isel(selection).load(), others


def hidden(ds, name):
    """The data without a tenth of their values, and those values."""
    is_hidden = np.random.default_rng(0).random(ds[name].shape) < 0.1
    truth = ds[name].where(is_hidden & (abs(ds[name]) != 9999))
    space = find_space(ds, name)
    truth = truth.where(
        xr.Variable(space.dims, np.isfinite(space.sites.points()).all(1).reshape(space.shape))
    )
    return ds.assign({name: ds[name].copy(data=ds[name].where(~is_hidden))}), truth


def assert_follows(result, truth):
    """The hidden values are predicted far better than by their mean."""
    estimate, sd = result[truth.name], result[f"{truth.name}_sd"]
    assert estimate.dims == truth.dims and "scale_factor" not in estimate.encoding
    assert truth.where(np.isfinite(estimate)).count() == truth.count() and (sd.fillna(0) >= 0).all()
    assert np.sqrt(((estimate - truth) ** 2).mean()) < 0.7 * truth.std()


@pytest.mark.parametrize("file", FILES)
def test_fit_predict_and_map(data_dir, file):
    name = FILES[file][0]
    ds, others = sample_of(data_dir / file, name, 2)
    ds, truth = hidden(ds, name)
    fit = ds.spde.fit(name)
    assert (fit["range"] > 0).all() and (fit["status"] != Status.NOT_CONVERGED).all()
    predicted = ds.spde.predict(fit)
    assert_follows(predicted, truth)
    assert predicted.isel(dict.fromkeys(others, 0)).spde.plot(name).axes.has_data()
    plt.close("all")


@pytest.mark.parametrize("file", [file for file, (_, smooths) in FILES.items() if smooths])
def test_smooth(data_dir, file):
    name = FILES[file][0]
    ds, truth = hidden(sample_of(data_dir / file, name, 4)[0], name)
    assert_follows(ds.spde.smooth(name), truth)


def test_empty_steps_get_a_status(data_dir):
    fit = xr.load_dataset(data_dir / "storm1996_v.nc").spde.fit("v").isel(variable=0)
    assert list(np.flatnonzero(fit["status"] == Status.TOO_FEW_VALUES)) == [17, 37]
    assert fit["range"].count() == 62
