import numpy as np
import pytest

from xspde.plot.panels import is_signed
from xspde.plot.text import typeset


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
