"""MCMC on a small marginal p(y), with an exact draw from p(x | y) at every step."""

from marco import models
from marco._convergence import ConvergenceWarning
from marco._model import Model
from marco._sample import sample
from marco.diagnostics import diagnose
from marco.gaussian import from_joint, from_numpyro
from marco.imaging import deblur
from marco.methods._marco import marco_kernel
from marco.methods._oneblock import oneblock_kernel

__all__ = [
    "ConvergenceWarning",
    "Model",
    "deblur",
    "diagnose",
    "from_joint",
    "from_numpyro",
    "marco_kernel",
    "models",
    "oneblock_kernel",
    "sample",
]
