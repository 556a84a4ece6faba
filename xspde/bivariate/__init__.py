"""What the models of two variables share: they work on covariances, and need no mesh."""
