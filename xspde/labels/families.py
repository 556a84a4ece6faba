"""Which module holds the verbs of each model. They are imported on first use."""

import importlib
from collections.abc import Callable
from typing import Any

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
