import numpy as np
import pytest
import xarray as xr

from xspde.labels.fields import field_names
from xspde.labels.space import find_space
from xspde.labels.time import find_time

# The file, a field, whether it has a rectilinear chart, and its first time step in hours.
FILES = [
    ("cal360_namerica_tas.nc", "air_temperature", True, 360 * 24),
    ("cams_london_greenwich_0_360.nc", "dust", True, 1),
    ("curvilinear_ocean_tos.nc", "tos", False, None),
    ("era5_antarctic_hourly_newcds.nc", "u10", True, 1),
    ("era5_iberia_3steps_oldcds.nc", "t2m", True, 6),
    ("era5_lion_monthly_expver.nc", "u100", True, 31 * 24),
    ("era5_uk_t2m_hourly.grib", "t2m", True, 1),
    ("gaussian_t63_uas.nc", "uas", True, 708),
    ("lambert_arome_wind.nc", "x_wind_10m", True, 1),
    ("ncep_global_uwnd_daily.nc", "uwnd", True, 24),
    ("noleap_daily_precip.nc", "pr", True, 24),
    ("rotated_pole_small.nc", "air_pressure_at_sea_level", True, None),
    ("sst_ostia_tropics.nc", "surface_temperature", True, 732),
    ("stations_sao_wind.nc", "SPD", False, None),
    ("storm1996_v.nc", "v", True, None),
    ("unstructured_icon_ocean.nc", "S", False, None),
]


@pytest.mark.filterwarnings("ignore:'lon' holds 1 impossible")
@pytest.mark.parametrize("file, name, has_grid, hours", FILES)
def test_files_are_recognised_without_help(data_dir, file, name, has_grid, hours):
    options = {"engine": "cfgrib", "indexpath": ""} if file.endswith("grib") else {}
    with xr.open_dataset(data_dir / file, **options) as ds:
        space = find_space(ds, name)
        assert name in field_names(ds) and not set(space.carried(ds)) & set(field_names(ds))
        assert (space.grid is not None, space.length_units) == (has_grid, "km")
        assert space.sites.size == np.prod(space.shape) == len(space.lon_lat())
        np.testing.assert_allclose(space.locate(ds).sites.points(), space.sites.points())
        if hours:
            assert np.diff(find_time(ds, name).values)[0] == hours * 3600
