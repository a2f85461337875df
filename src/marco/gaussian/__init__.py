"""A second import path for two of the front ends."""

from marco.frontends._log_joint import from_joint
from marco.frontends.numpyro._from_numpyro import from_numpyro

__all__ = ["from_joint", "from_numpyro"]
