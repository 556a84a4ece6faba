import numpy as np
import pytest
import xarray as xr

from xspde.plot.panels import is_signed
from xspde.plot.text import label, typeset


@pytest.mark.parametrize(
    "units, text",
    [
        ("m s**-1", "m s⁻¹"),
        ("meters/second", "m s⁻¹"),
        ("kg/m2/s", "kg m⁻² s⁻¹"),
        ("W m^-2", "W m⁻²"),
        ("degC", "°C"),
        *((same, same) for same in ("kg/m2 s", "kg CO2", "1e-3", "days since 2000-01-01", "%")),
    ],
)
def test_units_are_typeset_where_their_meaning_is_clear(units, text):
    assert typeset(units) == text


def test_a_few_values_across_zero_need_no_diverging_scale():
    assert is_signed(np.linspace(-8, 15, 100))
    assert not is_signed(np.append(np.linspace(0, 15, 99), -12))
    assert not is_signed(np.linspace(-2, 20, 100))


@pytest.mark.parametrize(
    "units, text", [("m s**-1", "m² s⁻²"), ("kelvin", "K²"), ("kg/m2 s", "(kg/m2 s)²")]
)
def test_a_variance_has_squared_units(units, text):
    assert typeset(units, 2) == text


def test_a_standard_name_reads_as_words_and_other_names_are_kept():
    array = xr.DataArray(1.0, name="my_field")
    assert label(array) == "my_field"
    assert label(array.assign_attrs(standard_name="air_temperature")) == "air temperature"
    assert label(array.assign_attrs(standard_name="air_temperature", long_name="T_2m")) == "T_2m"
