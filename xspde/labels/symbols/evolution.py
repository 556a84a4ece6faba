"""The verbs of `Evolution`."""

from xspde.labels.symbols.simulating import simulate as simulate
