"""`predict`. Only `_predict` imports without NumPyro."""
