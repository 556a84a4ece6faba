"""The random walk and the heat equation, on bare arrays."""
