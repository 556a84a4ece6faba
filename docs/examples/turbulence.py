"""
Simulate a turbulent flow
=========================

``ThirdGradeFluid`` simulates a stirred fluid in a box. Its eddies and filaments are far from any
Matérn field, so it makes a hard test of a method, with a truth that is known.

The flow starts from a random vorticity. Eddies of one sign merge, and draw out thin filaments.
"""

import numpy as np
import xarray as xr

import xspde

side = np.linspace(0, np.pi, 128)
box = xr.Dataset(coords={"time": [0.0, 0.5, 1.5, 4.0], "y": side, "x": side})
start = xspde.Matern(range=0.4, sigma=4, smoothness=3)
fluid = xspde.ThirdGradeFluid(viscosity=0.001, alpha1=0.0001, beta=2e-6, noise=0.02, initial=start)

flow = box.spde.simulate(fluid, seed=0)  # u, v and vorticity
flow.isel(time=slice(1, None)).spde.plot("vorticity", col="time", robust=True)
