"""Which module holds the verbs of each model. They are imported on first use."""

import importlib
from collections.abc import Callable
from typing import Any

import xarray as xr

from xspde.models.base import Model

_MODULES = {
    "Matern": "xspde.labels.spatial",
    "AdvectionDiffusion": "xspde.labels.spectral",
    "RandomWalk2": "xspde.labels.markov.random_walk",
    "Heat": "xspde.labels.markov.heat",
    "Evolution": "xspde.labels.symbols.evolution",
    "SpaceTimeMarkov": "xspde.labels.symbols",
    "Stein": "xspde.labels.symbols",
    "Symbol": "xspde.labels.symbols",
}
# With no model, `smooth` and `filter` choose one from this family.
_DEFAULT_SMOOTHER = "AdvectionDiffusion"


def verb_for(model: Model | None, verb: str) -> Callable[..., Any]:
    """The function that carries out ``verb`` for ``model``."""
    if model is None:
        kind = _DEFAULT_SMOOTHER
    elif isinstance(model, Model):
        kind = type(model).__name__
    elif isinstance(model, xr.Dataset | xr.DataArray):
        cure = {"simulate": "draw from it with sample(fit, n)", "fit": "predict(fit) uses it"}
        raise TypeError(
            f"model takes a model such as xspde.Matern(), not a {type(model).__name__}. If this "
            f"is a fit, {cure.get(verb, 'pass it as fit=...')}."
        )
    else:
        hint = f" Call it: {model.__name__}()." if isinstance(model, type) else ""
        raise TypeError(f"model must be one of xspde's {list(_MODULES)}, not {model!r}.{hint}")
    function = getattr(importlib.import_module(_MODULES[kind]), verb, None)
    if function is None:
        able = [
            name for name, path in _MODULES.items() if hasattr(importlib.import_module(path), verb)
        ]
        raise ValueError(f"{verb}() does not apply to a {kind} model. It takes one of {able}.")
    return function
