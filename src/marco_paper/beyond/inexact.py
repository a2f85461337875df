"""MarCo with an inexact ingredient: as it stands, and corrected by delayed acceptance."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import marco
from marco_paper.beyond import shortcuts
from marco_paper.beyond.cases import CaseDraws, CaseRecord
from marco_paper.beyond.diagonal import diagonalise
from marco_paper.beyond.names import CHAINS, WARMUP

_IMAGES = 250  # for each chain, at evenly spaced draws


def draw(case: CaseRecord, sampler: str, seed: int, draws: int) -> CaseDraws:
    problem, centre = diagonalise(case.facts["side"], case.arrays["data"]), case.arrays["y_mean"]
    ingredient, level = case.facts["ingredient"], case.facts["level"]
    guess = shortcuts.inexact_marginal(problem, ingredient, level, centre)

    def surrogate(y: jax.Array) -> jax.Array:
        return guess(y, jnp)

    def init(key: jax.Array) -> jax.Array:
        return centre + case.arrays["y_sd"] * jax.random.normal(key, (2,))

    def no_image(key: jax.Array, y: jax.Array) -> Any:
        return y[0]

    corrected = sampler == "corrected"
    if corrected:
        exact = partial(problem.log_marginal, xp=jnp)
        model = marco.Model(exact, no_image, init, log_surrogate=surrogate)
    else:
        model = marco.Model(surrogate, no_image, init)
    options: dict[str, Any] = {"chains": CHAINS, "warmup": 2 * WARMUP, "draws": draws}
    options |= {"kernel": "delayed" if corrected else "rwm", "conditional": False}
    result = marco.sample(model, seed, progress=False, **options)
    y, rng = result.posterior["y"].to_numpy(), np.random.default_rng(seed)

    chosen = y[:, :: max(1, draws // _IMAGES)].reshape(-1, 2)
    if not corrected and ingredient == "surrogate":
        problem = shortcuts.truncated(problem, level)
    mean, sd = problem.conditional(chosen)
    z = rng.normal(mean, sd)
    if not corrected and ingredient == "solver":  # z / sd² is the perturbed right-hand side
        z = shortcuts.stopped_early(sd**-2, z / sd**2, level)
    x = problem.pixels(z @ problem.basis, rng.normal(0, np.exp(-chosen[:, 0] / 2)))
    values = int(result.sample_stats["evaluated"].sum()) if corrected else 0
    return CaseDraws(y, x.reshape(CHAINS, -1, x.shape[1]), {"exact_values": values})
