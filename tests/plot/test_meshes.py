import cartopy.crs as ccrs
import numpy as np
import pytest
import xarray as xr
from file_layouts import cordex, lambert, regular
from matplotlib.path import Path
from scipy.spatial import ConvexHull

import xspde


@pytest.mark.parametrize("ds", [regular(), cordex(), lambert(), regular().rename(lon="x", lat="y")])
def test_the_mesh_surrounds_the_observations(ds):
    ds = ds.copy(deep=True)
    ds.t[0, :3] = np.nan
    lines = ds.spde.plot.mesh()
    nodes = np.concatenate(lines.get_segments())
    observations = lines.axes.collections[1].get_offsets()
    assert len(observations) == ds.t.size - 3
    assert Path(nodes[ConvexHull(nodes).vertices]).contains_points(observations).all()


def test_a_users_mesh_is_drawn_with_each_edge_once():
    mesh = xspde.Mesh([[-20, 30], [20, 30], [20, 60], [-20, 60]], [[0, 1, 2], [0, 2, 3]])
    lines = regular().spde.plot.mesh(mesh=mesh, projection=ccrs.PlateCarree())
    assert len(lines.get_segments()) == 5
    assert lines.axes.get_title() == "4 mesh nodes, 192 observations"


def test_no_edge_of_a_global_mesh_crosses_the_map():
    lines = regular(np.arange(0, 360, 10), np.arange(-85, 90, 10)).spde.plot.mesh()
    widths = np.ptp(np.array(lines.get_segments())[..., 0], axis=1)
    assert widths.max() < 0.1 * np.ptp(lines.axes.get_xlim())


@pytest.mark.parametrize("first", [0, 5])
def test_a_global_mesh_reaches_both_edges_of_the_map(first):
    ds = regular(np.arange(first, 360, 10), np.arange(-85, 90, 10))
    lines = ds.spde.plot.mesh(projection=ccrs.PlateCarree())
    x = np.concatenate(lines.get_segments())[:, 0]
    assert x.min() < -179 and x.max() > 179


def test_a_lines_nodes_are_ticks():
    lines = xr.DataArray(np.sin(np.arange(20)), {"x": np.arange(20.0)}).spde.plot.mesh()
    x = np.array(lines.get_segments())[:, 0, 0]
    assert x.min() < 0 and x.max() > 19
