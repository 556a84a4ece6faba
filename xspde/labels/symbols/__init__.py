"""The verbs of models stated by a symbol. Only `evolution` has more than `simulate`."""

from xspde.labels.symbols.simulating import simulate

__all__ = ["simulate"]
