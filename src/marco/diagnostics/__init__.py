"""R-hat, effective sample sizes and Monte Carlo errors for many variables at once."""

from marco.diagnostics._diagnose import diagnose

__all__ = ["diagnose"]
