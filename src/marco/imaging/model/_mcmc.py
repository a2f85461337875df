"""MCMC on the parameters' marginal posterior."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._model import Model
from marco.core._warnings import ConvergenceWarning
from marco.diagnostics import diagnose
from marco.imaging.model._fit import Fit
from marco.imaging.model._marginal import log_marginal
from marco.sampling._sample import sample

CHAINS, WARMUP, DRAWS = 4, 200, 1000


def sample_parameters(fit: Fit, seed: int, progress: bool) -> np.ndarray:
    """θ[chain, draw, parameter]. The chains move in units of the posterior's own spread."""
    centre, prior = fit.mode.theta, fit.prior
    axes = np.zeros((len(centre), len(prior.free)))
    axes[prior.free] = np.linalg.cholesky(np.linalg.inv(fit.mode.information))

    def log_density(y: jax.Array) -> Any:
        theta = centre + jnp.dot(axes, y)
        return log_marginal(theta, fit.data, prior, jnp) - fit.mode.log_density

    model = Model(
        log_density,
        # The scene is not drawn here: its moments have a closed form, and few draws are wanted.
        sample_conditional=lambda key, y: {},
        init=lambda key: 2 * jax.random.normal(key, (axes.shape[1],)),
    )
    with warnings.catch_warnings():
        # Convergence is judged afterwards, on the parameters that the user sees.
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = sample(
            model,
            seed,
            kernel="independence",
            chains=CHAINS,
            warmup=WARMUP,
            draws=DRAWS,
            conditional=False,
            progress=progress,
        )
    return centre + np.asarray(result.posterior["y"]) @ axes.T


def summarise(draws: np.ndarray, fixed: bool) -> dict[str, Any]:
    """One parameter's entry in the summary. A fixed one has no R-hat or ESS."""
    if fixed:
        value = float(draws.flat[0])
        spread = {"mean": value, "sd": 0.0, "q025": value, "q975": value, "rhat": None, "ess": None}
    else:
        diagnostics = diagnose(draws)
        low, high = np.quantile(draws, [0.025, 0.975])
        spread = {
            "mean": float(draws.mean()),
            "sd": float(draws.std(ddof=1)),
            "q025": float(low),
            "q975": float(high),
            "rhat": float(diagnostics.rhat),
            "ess": float(diagnostics.ess_bulk),
        }
    return spread | {"fixed": fixed}
