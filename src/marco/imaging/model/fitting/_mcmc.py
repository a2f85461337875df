"""MCMC on the parameters' marginal posterior."""

from typing import Any

import numpy as np

from marco.core._warnings import RHAT_LIMIT
from marco.diagnostics import diagnose
from marco.imaging.model.fitting._fit import BlurFit
from marco.kernels import warm_up
from marco.kernels._density import HostDensity
from marco.kernels._target import Settings, Target
from marco.runtime._chains import in_blocks
from marco.runtime._runtime import Runtime, working

CHAINS, WARMUP, DRAWS = 4, 200, 1000
ESS_FLOOR = 400
_LONGER, _HOPELESS = 4, 100  # chains that fall short run this much longer, unless the ESS is lower
_BATCH = 16
_COST = 1e7  # operations in a value


def sample_parameters(fit: BlurFit, seed: int, progress: bool) -> np.ndarray:
    """θ[chain, draw, parameter]. The scene is not drawn here: few draws of it are wanted."""
    thetas = _run(fit, Settings(seed, CHAINS, WARMUP, DRAWS), progress)
    found = diagnose(thetas[..., fit.marginal.prior.free])
    ess = found.ess_bulk.min()
    if ess > _HOPELESS and (ess < ESS_FLOOR or found.rhat.max() > RHAT_LIMIT):
        return _run(fit, Settings(seed, CHAINS, WARMUP, _LONGER * DRAWS), progress)
    return thetas


def _run(fit: BlurFit, settings: Settings, progress: bool) -> np.ndarray:
    """The chains move in units of the marginal's spread, in NumPy, so nothing is compiled."""
    mode, marginal, runtime = fit.mode, fit.marginal, Runtime(progress)
    root = np.linalg.cholesky(np.linalg.inv(mode.information))
    axes = np.eye(len(mode.theta))[:, marginal.prior.free] @ root

    def values(points: np.ndarray) -> np.ndarray:
        batches = np.split(mode.theta + points @ axes.T, range(_BATCH, len(points), _BATCH))
        with np.errstate(all="ignore"):
            return np.concatenate(runtime.map(marginal.values, batches)) - mode.log_density

    def gradients(points: np.ndarray) -> np.ndarray:
        return (
            np.array([marginal.derivatives(mode.theta + axes @ z, False)[0] for z in points]) @ root
        )

    def starts(chains: np.ndarray, attempt: int) -> np.ndarray:
        rng = np.random.default_rng([settings.seed, 2, attempt])
        return 2 * rng.standard_normal((len(chains), len(root)))

    def take(done: int, steps: int) -> int:
        blocks.append(np.array([draws.y for draws in tuned.advance(steps)]))
        return blocks[-1].shape[1]

    density = HostDensity("log_marginal", len(root), values, gradients, _COST)
    blocks: list[np.ndarray] = []
    with working(), runtime.counting("sampling"):
        tuned = warm_up("independence", Target(density, runtime, starts), settings)
        in_blocks(settings.draws, take)
    return mode.theta + np.concatenate(blocks, axis=1) @ axes.T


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
