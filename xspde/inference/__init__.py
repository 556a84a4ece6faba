"""The hyperparameter posterior and the spatial engines."""
