"""NUTS with Stan's windows for the step size and the metric."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from blackjax.mcmc import hmc, nuts

from marco.core._model import PyTree
from marco.kernels._step_size import StepSize
from marco.kernels._target import ASKED_FOR, Settings, Target, Tuned, warm_up_stepwise

WARMUP_PER_DENSE_DIMENSION = 50  # with less, a dense metric is mostly noise


def warm_up(
    target: Target,
    settings: Settings,
    *,
    acceptance: float = 0.8,
    starts: np.ndarray | None = None,
    frame: tuple[np.ndarray, np.ndarray] | None = None,
) -> Tuned:
    """With a `frame` (centre, factor), the chain runs on z where position = centre + factor z."""
    positions = target.starts(settings.chains)[0] if starts is None else starts
    values, gradients = target.gradients(positions)
    if frame is not None:
        positions = np.linalg.solve(frame[1], (positions - frame[0]).T).T
        gradients = gradients @ frame[1]

    kernel = nuts.build_kernel()
    step_size = StepSize(acceptance, settings.warmup)
    diagonal = target.dim == 1 or target.dim * WARMUP_PER_DENSE_DIMENSION > settings.warmup
    metric_init, metric_update, metric_final = mass_matrix_adaptation(diagonal)
    # The last row serves every kept draw: it neither collects nor ends a window.
    schedule = np.zeros((settings.warmup + 1, 2), bool)
    schedule[:-1] = np.reshape(
        target.runtime.keep(("windows", settings.warmup), lambda: build_schedule(settings.warmup)),
        (-1, 2),
    )

    def init(start: Any) -> PyTree:
        return *start, step_size.init(1.0), metric_init(target.dim)

    def step(key: jax.Array, carry: PyTree, number: jax.Array) -> tuple[PyTree, PyTree]:
        old, frame, tuning, metric = carry

        def place(z: Any) -> jax.Array:
            return z if frame is None else frame[0] + frame[1] @ z

        size = step_size.at(tuning, number)
        state, info = kernel(
            key, old, lambda z: target.log_density(place(z)), size, metric.inverse_mass_matrix
        )
        tuning = step_size.update(tuning, info.acceptance_rate, number)
        collects, ends_window = jnp.asarray(schedule)[jnp.minimum(number, settings.warmup)]
        metric = jax.lax.cond(collects, metric_update, lambda m, _: m, metric, state.position)
        tuning, metric = jax.lax.cond(
            ends_window,
            lambda: (step_size.init(step_size.average(tuning)), metric_final(metric)),
            lambda: (tuning, metric),
        )
        stats = {
            "acceptance_rate": info.acceptance_rate,
            "accepted": jnp.any(state.position != old.position),
            "lp": state.logdensity,
            "step_size": size,
            "diverging": info.is_divergent,
            "n_steps": info.num_integration_steps,
            "energy": info.energy,
        }
        return (state, frame, tuning, metric), (place(state.position), stats)

    # The frame is carried, so that the next run's frame needs no new program.
    frames = jax.tree.map(lambda part: np.stack([part] * settings.chains), frame)
    starting = hmc.HMCState(positions, values, gradients), frames
    key = ("nuts", acceptance, frame is None)
    advance = warm_up_stepwise(target, settings, init, step, starting, key)
    return Tuned("nuts", ASKED_FOR, advance, review)


def review(y: np.ndarray, stats: dict[str, np.ndarray]) -> list[str]:
    count = int(stats["diverging"].sum())
    if not count:
        return []
    return [
        f"{count} of {stats['diverging'].size} NUTS steps diverged, so a narrow part of the "
        "posterior may be missing. Reparametrise so that its scale varies less and its support "
        "has no edge."
    ]
