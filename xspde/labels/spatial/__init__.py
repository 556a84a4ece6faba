"""The verbs of models that span space and are fitted apart for each slice."""

from xspde.labels.spatial.checking import cross_validate, exceedance
from xspde.labels.spatial.fitting import fit
from xspde.labels.spatial.inputs import mesh_of
from xspde.labels.spatial.predicting import predict, predict_wind_speed, sample, simulate

__all__ = [
    "cross_validate",
    "exceedance",
    "fit",
    "mesh_of",
    "predict",
    "predict_wind_speed",
    "sample",
    "simulate",
]
