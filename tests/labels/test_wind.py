import numpy as np
import pytest
import xarray as xr
from file_layouts import wrf

from xspde.labels.wind import Wind, assign_wind_speed, find_wind


def winds(*names, **attrs):
    return xr.Dataset({n: ("x", [3 + i % 2] * 2, attrs) for i, n in enumerate(names)})


@pytest.mark.parametrize(
    "u, v",
    [
        ("u", "v"),
        ("U10M", "V10M"),
        ("u100", "v100"),
        ("uas", "vas"),
        ("ua850", "va850"),
        ("uwnd", "vwnd"),
        ("U_10M", "V_10M"),
        ("UGRD_10maboveground", "VGRD_10maboveground"),
        ("10m_u_component_of_wind", "10m_v_component_of_wind"),
        ("eastward_wind", "northward_wind"),
    ],
)
def test_usual_names(u, v):
    assert find_wind(winds(u, v, f"{u}_sd", f"{v}_sd", "ustar", "vstar")) == Wind(u, v, False)


def test_grid_relative_winds_are_recognised():
    ds = winds("a", "b")
    ds.a.attrs["standard_name"], ds.b.attrs["standard_name"] = "x_wind", "y_wind"
    assert find_wind(ds) == Wind("a", "b", True)
    assert find_wind(winds("u", "v", GRIB_uvRelativeToGrid=1)).grid_relative
    assert find_wind(wrf()) == Wind("U10", "V10", True)


def test_several_pairs_need_one_name():
    ds = winds("u10", "v10", "u100", "v100")
    with pytest.raises(ValueError, match=r"'u100', 'v100'.*u='u10'"):
        find_wind(ds)
    assert find_wind(ds, u="u100").v == "v100"


def test_mismatched_components_are_refused():
    ds = winds("u", "v", units="m s**-1")
    ds.v.attrs["units"] = "m/s"
    assert find_wind(ds).u == "u"
    ds.v.attrs["units"] = "knots"
    with pytest.raises(ValueError, match="knots"):
        find_wind(ds)
    with pytest.raises(ValueError, match="one grid"):
        find_wind(wrf(), "U", "V10")
    with pytest.raises(ValueError, match="no pair"):
        find_wind(winds("u10", "t2m"))


def test_speed_is_lazy_and_has_only_its_own_attributes(no_compute):
    ds = winds("u", "v", units="m/s", long_name="U wind", valid_max=4, grid_mapping="crs").chunk()
    ds.u.encoding = {"dtype": "int16", "scale_factor": 1e-4}
    with no_compute():
        speed = assign_wind_speed(ds).wind_speed
    assert "wind_speed" not in ds and speed.chunks and not speed.encoding
    assert speed.attrs == {
        "standard_name": "wind_speed",
        "long_name": "Wind speed",
        "units": "m/s",
        "grid_mapping": "crs",
    }
    np.testing.assert_allclose(speed, 5)
