"""Refuses data under which the density is zero or NaN, whatever the parameters."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from marco.frontends._traced import Traced
from marco.runtime.compiling._programs import start_compiling
from marco.runtime.compiling._xla import QUICKER_CODEGEN, UNOPTIMISED, supported
from marco.symbolic._graph import program

_RADII = (0.0, 1.0, 1.0, 3.0, 10.0)  # around the start, in units of its spread
_ATTEMPTS = 200


def finite_check(traced: Traced) -> Callable[[], None]:
    """It starts to compile."""
    run = program(traced.arguments, traced.part("elements"))

    def failing(*point: jax.Array) -> dict[str, jax.Array]:
        return {label: ~jnp.isfinite(term) for label, term in run(*point).items()}

    options = supported(UNOPTIMISED | QUICKER_CODEGEN)
    return partial(_check, traced, start_compiling(failing, (*traced.like.values(),), options))


def _check(traced: Traced, compiled: Future) -> None:
    sites, rng, failing = traced.description.latent, np.random.default_rng(0), compiled.result()
    always: dict[str, np.ndarray] = {}
    for radius in np.resize(_RADII, _ATTEMPTS):
        ordered = (sites[name] for name in traced.like)
        found = failing(
            *(s.centre + radius * s.spread * rng.uniform(-1, 1, s.shape) for s in ordered)
        )
        always = {label: np.asarray(bad) & always.get(label, True) for label, bad in found.items()}
        if not any(map(np.any, always.values())):
            return
    label, bad = next((label, bad) for label, bad in always.items() if bad.any())
    first = f", first at {np.argwhere(bad)[0].tolist()}" if not bad.all() else ""
    raise ValueError(
        f"The log density of {label} is not finite at any of {_ATTEMPTS} values of the parameters"
        f"{first}. Look for a NaN or an infinite value in the data, an observation outside its "
        "support, or a scale of zero. Drop such rows, or mask them."
    )
