"""The front end for a PyMC model."""

import importlib.util
from collections.abc import Iterable
from typing import Any

from marco.core._model import Model
from marco.frontends._derive import derive_model
from marco.frontends._description import LIBRARY_LOCK
from marco.frontends._selection import check_sites, requested
from marco.frontends._traced import Traced
from marco.runtime._runtime import working


def from_pymc(model: Any, marginalize: Iterable[Any] | None = None) -> Model:
    """Derive the exact marginal and conditional of a PyMC model, with its data as they are now.

    The results of `marco.sample` have every free variable and deterministic by name, with the
    model's dims and coords. `log_marginal` takes a dict of transformed values, under the free
    variables' own names.

    Args:
        model: A `pymc.Model`.
        marginalize: Free variables that are jointly Gaussian given all the others, or their
            names. By default MarCo takes all that it can, the largest first.

    Raises:
        ValueError: As `from_numpyro` does, and if PyTensor cannot turn the model into JAX.
        ImportError: If PyMC is not installed.
    """
    if importlib.util.find_spec("pymc") is None:
        raise ImportError(
            "`from_pymc` needs PyMC. Install it with `pip install 'marco-mcmc[pymc]'`."
        )
    from marco.frontends.pymc._bambi import warn_if_centred
    from marco.frontends.pymc._sites import describe

    names = requested(marginalize)
    with LIBRARY_LOCK, working():
        description = describe(model)
        warn_if_centred(model)
        check_sites(description, names)
        return derive_model(Traced(description), names)
