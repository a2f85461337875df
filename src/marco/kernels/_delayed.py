"""Delayed acceptance: a short random walk on a cheap surrogate, and one value of the density.

Some steps do without the surrogate, and reach the places that it misses.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.window_adaptation import build_schedule

from marco.core._model import PyTree
from marco.kernels._stages import first_stage, second_stage
from marco.kernels._target import ASKED_FOR, Settings, Target, Tuned, warm_up_stepwise

LONGEST_WALK = 12  # for each dimension, which leaves its end nearly independent of its start
SECOND_ACCEPTANCE = 0.6  # below this, walks are shortened and plain steps take over
PLAIN_SHARES = (0.1, 0.9)
WARMUP_PER_DENSE_DIMENSION = 50


class WalkTuning(NamedTuple):
    log_sizes: jax.Array  # of a step on the surrogate, and of a plain one
    log_length: jax.Array  # of a walk
    gain: jax.Array  # a walk's squared jump, on average, and a plain step's
    since: jax.Array  # steps in this window


def warm_up(target: Target, settings: Settings) -> Tuned:
    if target.surrogate is None:
        raise ValueError(
            'kernel="delayed" needs a cheap guess at the marginal. Pass `log_surrogate` to '
            '`marco.Model`, with method="marco" or "oneblock".'
        )
    surrogate, dim = target.surrogate, target.dim
    diagonal = dim * WARMUP_PER_DENSE_DIMENSION > settings.warmup
    metric_init, metric_update, metric_final = mass_matrix_adaptation(diagonal)
    schedule = np.zeros((settings.warmup + 1, 2), bool)
    schedule[:-1] = np.reshape(build_schedule(settings.warmup), (-1, 2))
    acceptance, longest = 0.234 + (0.44 - 0.234) / dim, np.log(LONGEST_WALK * dim)
    first_sizes = np.full(2, np.log(2.38 / np.sqrt(dim)))

    def init(start: Any) -> PyTree:
        tuning = WalkTuning(
            jnp.asarray(first_sizes), jnp.asarray(longest / 2), jnp.ones(2), jnp.zeros(())
        )
        return *start, tuning, metric_init(dim)

    def step(key: jax.Array, carry: PyTree, number: jax.Array) -> tuple[PyTree, PyTree]:
        old, value, tuning, metric = carry
        kind_key, walk_key, accept_key = jax.random.split(key, 3)
        covariance = metric.inverse_mass_matrix
        root = jnp.sqrt(covariance) if diagonal else jnp.linalg.cholesky(covariance)
        share = jnp.clip(tuning.gain[1] ** 2 / jnp.sum(tuning.gain**2), *PLAIN_SHARES)
        plain = jax.random.uniform(kind_key) < share
        kind = jnp.stack([~plain, plain])
        size = jnp.exp(jnp.where(plain, tuning.log_sizes[1], tuning.log_sizes[0]))

        def place(z: jax.Array) -> jax.Array:
            return old + (root * z if diagonal else root @ z)

        def guess(z: jax.Array) -> jax.Array:
            return jnp.where(plain, 0.0, surrogate(place(z)))

        def propose(stride: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
            step_key, test_key = jax.random.split(jax.random.fold_in(walk_key, stride))
            return z + size * jax.random.normal(step_key, (dim,)), jax.random.uniform(test_key)

        length = jnp.where(plain, 1, jnp.round(jnp.exp(tuning.log_length))).astype(int)
        first = jnp.where(plain, 0.0, surrogate(old))
        walk = first_stage(guess, propose, jnp.zeros(dim), first, length, jnp, jax.lax.fori_loop)
        z, moved, new = walk.end, walk.moved, place(walk.end)
        found = jax.lax.cond(moved, target.log_density, lambda _: value, new)
        rate = second_stage(walk, found - value, jnp)
        accepted = jax.random.uniform(accept_key) < rate
        new, value = jnp.where(accepted, new, old), jnp.where(accepted, found, value)

        pace = (1 + tuning.since / 4) ** -0.75
        usable = jnp.isfinite(first)
        errors = jnp.stack([usable * (walk.acceptance - acceptance), rate - acceptance])
        longer = (moved & ~plain) * pace * (rate - SECOND_ACCEPTANCE)
        adapted = WalkTuning(
            tuning.log_sizes + kind * pace * errors,
            jnp.clip(tuning.log_length + longer, 0, longest),
            tuning.gain + kind * 0.03 * (rate * jnp.minimum(z @ z / dim, 10) - tuning.gain),
            tuning.since + 1,
        )
        collects, ends_window = jnp.asarray(schedule)[jnp.minimum(number, settings.warmup)]
        metric = jax.lax.cond(collects, metric_update, lambda m, _: m, metric, new)
        adapted, metric = jax.lax.cond(
            ends_window,
            lambda: _next_window(adapted, metric, metric_final, first_sizes),
            lambda: (adapted, metric),
        )
        tuning = jax.tree.map(
            lambda a, b: jnp.where(number < settings.warmup, a, b), adapted, tuning
        )
        stats = {"acceptance_rate": rate, "accepted": accepted, "lp": value}
        stats |= {"n_steps": jnp.where(plain, 0, length), "evaluated": moved}
        return (new, value, tuning, metric), (new, stats)

    states = target.starts(settings.chains, gradient=False)
    # Vectorised chains would all pay for a value that one of them needs.
    advance = warm_up_stepwise(target, settings, init, step, states, "delayed", vectorise=False)
    return Tuned("delayed", ASKED_FOR, advance)


def _next_window(
    tuning: WalkTuning, metric: Any, final: Any, sizes: np.ndarray
) -> tuple[WalkTuning, Any]:
    """The window's own covariance. BlackJAX's adds a constant, which would swamp a narrow y."""
    count, squares = metric.wc_state.sample_size, metric.wc_state.m2
    steps = jnp.exp(2 * tuning.log_sizes[1]) * metric.inverse_mass_matrix
    metric = final(metric)._replace(inverse_mass_matrix=(squares + steps) / (count + 1))
    return tuning._replace(log_sizes=jnp.asarray(sizes), since=jnp.zeros(())), metric
