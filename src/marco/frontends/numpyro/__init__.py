"""Reads a NumPyro model. Only `_from_numpyro` and `_columns` import without NumPyro."""
