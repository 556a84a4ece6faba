"""The verbs of models that span space and are fitted apart for each slice."""

from xspde.labels.spatial.fitting import fit
from xspde.labels.spatial.inputs import mesh_of
from xspde.labels.spatial.predicting import predict, sample, simulate

__all__ = ["fit", "mesh_of", "predict", "sample", "simulate"]
