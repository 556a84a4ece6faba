"""Matérn SPDE models for climate fields, through the ``.spde`` accessor of xarray."""

from xspde import accessor as accessor
from xspde import priors, tutorial
from xspde.geometry.mesh import Mesh
from xspde.models.advection import AdvectionDiffusion
from xspde.models.coupled import Coupled
from xspde.models.dynamics import Burgers, ThirdGradeFluid
from xspde.models.heat import Heat
from xspde.models.helmholtz import Helmholtz
from xspde.models.likelihoods import Binomial, Gamma, Gaussian, Poisson, StudentT
from xspde.models.matern import Matern
from xspde.models.random_walk import RandomWalk2
from xspde.models.symbols import Evolution, SpaceTimeMarkov, Stein, Symbol
from xspde.status import XspdeWarning
from xspde.tables.opening import open_table

__all__ = [
    "AdvectionDiffusion",
    "Binomial",
    "Burgers",
    "Coupled",
    "Evolution",
    "Gamma",
    "Gaussian",
    "Heat",
    "Helmholtz",
    "Matern",
    "Mesh",
    "Poisson",
    "RandomWalk2",
    "SpaceTimeMarkov",
    "Stein",
    "StudentT",
    "Symbol",
    "ThirdGradeFluid",
    "XspdeWarning",
    "open_table",
    "priors",
    "tutorial",
]
