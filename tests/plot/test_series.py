import numpy as np
import xarray as xr

import xspde


def test_a_selected_station_is_drawn_with_its_own_data():
    values = np.random.default_rng(0).normal(size=(3, 12))
    coords = {"time": np.arange(12), "lon": ("station", [1, 2, 2]), "lat": ("station", [5, 5, 6])}
    data = xr.Dataset({"v": (("station", "time"), values)}, coords)
    smoothed = data.spde.smooth(model=xspde.RandomWalk2())
    figure = smoothed.isel(station=1).spde.plot.series(data=data)
    np.testing.assert_array_equal(figure.axes[0].lines[-1].get_ydata(), values[1])
