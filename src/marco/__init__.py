"""MCMC on a small marginal p(y), with an exact draw from p(x | y) at every step."""

from marco import gaussian as gaussian
from marco import models
from marco.core._model import Model
from marco.core._warnings import ConvergenceWarning
from marco.diagnostics import diagnose
from marco.frontends._log_joint import from_joint
from marco.frontends._operator import from_operator
from marco.frontends.numpyro._from_numpyro import from_numpyro
from marco.frontends.numpyro.prediction._predict import predict
from marco.frontends.pymc._from_pymc import from_bambi, from_pymc
from marco.imaging import deblur
from marco.methods._marco import marco_kernel
from marco.methods._oneblock import oneblock_kernel
from marco.sampling._evidence import evidence
from marco.sampling._sample import sample

__all__ = [
    "ConvergenceWarning",
    "Model",
    "deblur",
    "diagnose",
    "evidence",
    "from_bambi",
    "from_joint",
    "from_numpyro",
    "from_operator",
    "from_pymc",
    "marco_kernel",
    "models",
    "oneblock_kernel",
    "predict",
    "sample",
]
