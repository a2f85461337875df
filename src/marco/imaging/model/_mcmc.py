"""MCMC on the parameters' marginal posterior."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from marco.core._warnings import RHAT_LIMIT
from marco.diagnostics import diagnose
from marco.imaging.model._cautions import ESS_FLOOR
from marco.imaging.model._fit import Fit
from marco.kernels import warm_up
from marco.kernels._target import Settings, Target
from marco.runtime._runtime import Runtime, working

CHAINS, WARMUP, DRAWS = 4, 200, 1000
_LONGER, _HOPELESS = 4, 100  # chains that fall short run this much longer, unless the ESS is lower
_BATCH = 16


class _Whitened(Target):
    """The marginal in units of its own spread. It runs in NumPy, so nothing is compiled."""

    differentiable = True

    def __init__(self, fit: Fit, runtime: Runtime, settings: Settings) -> None:
        self._mode, self._marginal, free = fit.mode, fit.marginal, fit.marginal.prior.free
        self._root = np.linalg.cholesky(np.linalg.inv(fit.mode.information))
        self._axes = np.eye(len(fit.mode.theta))[:, free] @ self._root

        def starts(chains: np.ndarray, attempt: int) -> np.ndarray:
            rng = np.random.default_rng([settings.seed, 2, attempt])
            return 2 * rng.standard_normal((len(chains), len(free)))

        # The base class sizes its programs by a traced function, and none of them is run.
        super().__init__(runtime, "log_marginal", jnp.sum, len(free), starts, settings)

    def thetas(self, points: np.ndarray) -> np.ndarray:
        return self._mode.theta + points @ self._axes.T

    def values(self, points: np.ndarray, bar: Any = None) -> np.ndarray:
        def evaluate(batch: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                found = self._marginal.values(batch) - self._mode.log_density
            if bar is not None:
                bar.update(len(batch))
            return np.where(np.isfinite(found), found, -np.inf)

        batches = np.split(self.thetas(points), range(_BATCH, len(points), _BATCH))
        return np.concatenate(self.runtime.map(evaluate, batches))

    def values_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            scores = [self._marginal.slopes(theta, False)[0] for theta in self.thetas(points)]
            return self.values(points), np.array(scores) @ self._root


def sample_parameters(fit: Fit, seed: int, progress: bool) -> np.ndarray:
    """θ[chain, draw, parameter]. The scene is not drawn here: few draws of it are wanted."""
    thetas = _run(fit, Settings(seed, CHAINS, WARMUP, DRAWS), progress)
    found = diagnose(thetas[..., fit.marginal.prior.free])
    ess = found.ess_bulk.min()
    if ess > _HOPELESS and (ess < ESS_FLOOR or found.rhat.max() > RHAT_LIMIT):
        return _run(fit, Settings(seed, CHAINS, WARMUP, _LONGER * DRAWS), progress)
    return thetas


def _run(fit: Fit, settings: Settings, progress: bool) -> np.ndarray:
    points = np.empty((settings.chains, settings.draws, len(fit.mode.information)))

    def keep(chain: int, first: int, records: Any) -> None:
        points[chain, first : first + len(records[0])] = records[0]

    with working():
        target = _Whitened(fit, Runtime(progress), settings)
        warm_up("independence", target, settings).draw(keep)
    return target.thetas(points)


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
