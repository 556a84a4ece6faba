"""Inference that knows no model: screening, parameters, the linear mean, searches, summaries."""
