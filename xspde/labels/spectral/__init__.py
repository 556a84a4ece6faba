"""The verbs of `AdvectionDiffusion`: from a Dataset to windows of a record, and back."""

from xspde.labels.spectral.fitting import fit
from xspde.labels.spectral.simulating import simulate
from xspde.labels.spectral.smoothing import filter, predict, sample, smooth

__all__ = ["filter", "fit", "predict", "sample", "simulate", "smooth"]
