"""Matérn SPDE models for climate fields, through the ``.spde`` accessor of xarray."""

from xspde import accessor as accessor
from xspde import priors, tutorial
from xspde.geometry.mesh import Mesh
from xspde.models.advection import AdvectionDiffusion
from xspde.models.likelihoods import Gaussian
from xspde.models.matern import Matern
from xspde.models.random_walk import RandomWalk2
from xspde.status import XspdeWarning

__all__ = [
    "AdvectionDiffusion",
    "Gaussian",
    "Matern",
    "Mesh",
    "RandomWalk2",
    "XspdeWarning",
    "priors",
    "tutorial",
]
