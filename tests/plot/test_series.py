import numpy as np
import pytest
import xarray as xr

import xspde


def test_a_selected_station_is_drawn_with_its_own_data():
    values = np.random.default_rng(0).normal(size=(3, 12))
    coords = {"time": np.arange(12), "lon": ("station", [1, 2, 2]), "lat": ("station", [5, 5, 6])}
    data = xr.Dataset({"v": (("station", "time"), values)}, coords)
    smoothed = data.spde.smooth(model=xspde.RandomWalk2())
    figure = smoothed.isel(station=1).spde.plot.series(data=data)
    np.testing.assert_array_equal(figure.axes[0].lines[-1].get_ydata(), values[1])


def test_data_in_other_units_are_refused_but_not_another_spelling():
    data = xr.DataArray(np.arange(4.0), {"time": np.arange(4)}, name="v", attrs={"units": "m/s"})
    smoothed = xr.Dataset({"v": data, "v_sd": data * 0 + 1})
    smoothed.spde.plot.series(data=data.assign_attrs(units="m s**-1"))
    with pytest.raises(ValueError, match="data are in knots"):
        smoothed.spde.plot.series(data=data.assign_attrs(units="knots"))
