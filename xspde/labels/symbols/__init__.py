"""The verbs of the models that are stated by a symbol. Only `evolution` has more than `simulate`."""

from xspde.labels.symbols.simulating import simulate

__all__ = ["simulate"]
