"""Reads a PyMC model. Only `_from_pymc` imports without PyMC."""
