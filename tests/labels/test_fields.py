import numpy as np
import pytest
import xarray as xr
from file_layouts import lambert, points, regular, wrf

from xspde.labels.fields import field_names


def test_ancillaries_are_not_fields():
    ds = regular().expand_dims(time=[0, 1], lev=[1, 2, 3])
    ds["count"] = ds.t.astype(int)
    ds["area"] = ds.t.copy()
    ds.t.attrs["cell_measures"] = "area: area"
    ds["neighbours"] = ds["count"].assign_attrs(cf_role="face_face_connectivity")
    ds["remark"] = ds.t.astype(str)
    ds["edges"] = (("lon", "two"), np.zeros((ds.sizes["lon"], 2)))
    ds["lon"] = ds.lon.assign_attrs(bounds="edges")
    ds = ds.assign(gw=ds.lat * 2, hyam=ds.lev * 2, co2=ds.time * 2, p0=1e5)
    assert field_names(ds) == ["t", "count"]


def test_positions_and_mappings_are_not_fields():
    assert field_names(lambert().reset_coords()) == ["t"]
    assert field_names(points([0, 1], [0, 1])) == ["t"]
    assert field_names(points([0, 1], [0, 1]).rename(lon="x", lat="y")) == ["t"]
    assert field_names(wrf().reset_coords()) == ["T2", "U10", "V10", "U"]


def test_series_and_lines():
    assert field_names(xr.Dataset({"a": ("time", [1.0, 2])}, {"time": [0, 1]})) == ["a"]
    assert field_names(xr.Dataset({"y": ("x", [1.0, 2])}, {"x": [0, 1]})) == ["y"]


def test_named_fields_keep_their_order():
    assert field_names(wrf(), ("V10", "U10", "V10")) == ["V10", "U10"]
    assert field_names(wrf(), "T2") == ["T2"]


@pytest.mark.parametrize(
    "name, message", [("u10", "Did you mean 'U10'"), ("Times", "not a field"), ([], "No variable")]
)
def test_bad_names(name, message):
    with pytest.raises(ValueError, match=message):
        field_names(wrf(), name)
