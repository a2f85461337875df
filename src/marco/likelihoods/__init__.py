"""Observations that are not Gaussian, as rows that each see x through one linear predictor."""
