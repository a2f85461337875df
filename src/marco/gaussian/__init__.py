"""Exact marginals and conditionals, derived from a density that is Gaussian in x."""

from marco.gaussian._joint import from_joint
from marco.gaussian._numpyro import from_numpyro

__all__ = ["from_joint", "from_numpyro"]
