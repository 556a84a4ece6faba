"""The second-order random walk along time."""
