import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from xspde.plot.text import plain_log_ticks, value_text


@pytest.mark.parametrize(
    ("value", "units", "text"),
    [
        (np.float32(-61.487), "degrees_north", "61.487°S"),
        (190, "degree_E", "170°W"),
        (180.0, "degrees_east", "180°E"),
        (np.float32(0.1), "m", "c = 0.1 m"),
    ],
)
def test_a_selected_value_reads_as_on_a_map(value, units, text):
    assert value_text(xr.DataArray(value, name="c", attrs={"units": units})) == text


@pytest.mark.parametrize("limits", [(0.3, 5), (2500, 90), (110, 260), (1, 1e5)])
def test_log_axes_have_a_few_plain_numbers(limits):
    ax = plt.subplots()[1]
    ax.set(xscale="log", xlim=limits)
    plain_log_ticks(ax.xaxis)
    shown = [float(tick.get_text()) for tick in ax.get_xticklabels()]
    assert 2 <= sum(min(limits) <= value <= max(limits) for value in shown) <= 10
    assert not any(tick.get_text() for tick in ax.get_xticklabels(minor=True))
