"""The chain's steps inside one program: y given z by Metropolis–Hastings, then z given y by
Hamiltonian Monte Carlo. The host draws the proposals beforehand.

A step takes one or more moves: Newton's at the proposed y, then the one that decides, which also
moves z if y is accepted, and else a last one for z at the old y. One loop makes them all, so the
factorisation is compiled once. A search for the mode of x is a step that ends with Newton's moves.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from marco.kernels.independence._acceptance import accepts
from marco.routes.transport._map import Controls, Linearisation, TransportMap
from marco.runtime._batching import put_row

STAY = -1  # in place of a count of Newton steps: y is not to move
_WHOLE_STEPS = 3


class TransportState(NamedTuple):
    about: Linearisation
    factor: Any
    z: Any
    log_weight: Any  # NaN until this linearisation has been factorised
    log_proposal: Any  # the independence proposal's density at y


class Predictor(NamedTuple):
    """A proposal's expansion point is centre + its weights @ gradients, and its variance is a
    multiple of this one."""

    centre: Any
    gradients: Any
    variance: Any


class Variates(NamedTuple):
    log_proposal: Any = 0.0  # the independence proposal's density at the proposed y
    walked: Any = False  # whether that y came from a symmetric proposal instead
    y_log_uniform: Any = 0.0
    leapfrog_steps: Any = 0.0
    step_size: Any = 0.0
    high: Any = 0.0  # the two words of the key for z's move
    low: Any = 0.0
    more_newton_steps: Any = 0.0  # than the task's


class Proposals(NamedTuple):
    y: Any
    weights: Any
    multiple: Any
    variates: Any  # as an array


class Task(NamedTuple):
    count: Any  # of the proposals that are real
    newton_steps: Any  # at each, or `STAY`
    tolerance: Any = -1.0  # unless it is negative: search, until no η changes by more
    adapts: Any = False  # whether the search finds η's variance too


class Outcome(NamedTuple):
    y_log_ratio: Any
    accepted: Any
    z_acceptance: Any
    log_density: Any
    squares: Any  # of η's distance from its expansion point
    change: Any  # of the last Newton step, which is infinite if η is not finite
    moves: Any


class StepRecord(NamedTuple):
    x: Any
    eta: Any
    outcome: Any  # as an array


class _Carry(NamedTuple):
    step: Any
    left: Any  # Newton steps before the move that decides, or `STAY`
    eta: Any  # what the last move made of its expansion point,
    variance: Any  # and of its variance
    y_log_ratio: Any
    state: TransportState
    records: StepRecord
    squares: Any  # each row's, summed over the steps


def take_steps(
    transport: TransportMap,
    task: Any,
    predictor: Predictor,
    proposals: Proposals,
    state: TransportState,
) -> tuple[TransportState, StepRecord, Any]:
    """(the last state, a record for each step, each row's `squares`). `task` is an array."""
    task = Task(*task)

    def newton_steps(step: Any) -> Any:
        return task.newton_steps + Variates(*_row(step, proposals.variates)).more_newton_steps

    def advance(now: _Carry) -> _Carry:
        state, proposal = now.state, jax.tree.map(partial(_row, now.step), proposals)
        drawn, stays, improves = Variates(*proposal.variates), now.left == STAY, now.left > 0
        predicted = predictor.centre + proposal.weights @ predictor.gradients
        first = predicted, proposal.multiple * predictor.variance
        planned = task.newton_steps + drawn.more_newton_steps
        about = Linearisation(
            proposal.y, *_either(now.left == planned, first, (now.eta, now.variance))
        )
        about = _either(stays, state.about, about)
        hastings = jnp.where(drawn.walked, 0.0, state.log_proposal - drawn.log_proposal)
        rival = jnp.where(stays, -jnp.inf, state.log_weight - hastings)
        steps = jnp.where(improves, 0.0, drawn.leapfrog_steps)
        known = stays & ~jnp.isnan(state.log_weight)
        controls = Controls(
            steps, drawn.step_size, rival, drawn.y_log_uniform, known, improves, task.adapts
        )
        words = jnp.stack([drawn.high, drawn.low]).astype(jnp.uint32)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        moved = transport.move(
            about, jnp.where(improves, 0.0, state.z), key, controls, state.factor
        )
        (eta, variance, change), (log_weight, x, z) = moved.step, moved.end

        accepted = accepts(rival, moved.log_weight, drawn.y_log_uniform)
        accepted &= (now.left == 0) & (moved.log_weight < jnp.inf)
        log_proposal = jnp.where(accepted, drawn.log_proposal, state.log_proposal)
        y_log_ratio = jnp.where(now.left == 0, moved.log_weight - rival, now.y_log_ratio)

        offsets, moves = eta - about.eta, planned - now.left + 1
        if not transport.split.log_concave:  # whole steps may go back and forth across a kink
            eta = jnp.where(improves & (moves > _WHOLE_STEPS), eta - offsets / 2, eta)
        gives_up = (task.tolerance >= 0) & ((change == jnp.inf) | (now.left == 1))
        done = accepted | stays | (change <= task.tolerance) | gives_up
        ratios = y_log_ratio, accepted, moved.acceptance
        outcome = jnp.stack(
            Outcome(*ratios, log_weight - z @ z / 2, offsets @ offsets, change, moves)
        )
        return _Carry(
            now.step + done,
            jnp.where(done, newton_steps(now.step + 1), now.left - 1),
            eta,
            variance,
            y_log_ratio,
            _either(done, TransportState(about, moved.factor, z, log_weight, log_proposal), state),
            put_row(now.records, StepRecord(x, eta, outcome), now.step),
            now.squares + jnp.where(done, offsets**2, 0.0),
        )

    nothing = jnp.zeros_like(predictor.centre)
    widths = transport.derivation.size, len(nothing), len(Outcome._fields)
    records = StepRecord(*(jnp.zeros((len(proposals.y), width)) for width in widths))
    first = _Carry(0, newton_steps(0), nothing, nothing, 0.0, state, records, nothing)
    end = jax.lax.while_loop(lambda now: now.step < task.count, advance, first)
    return end.state, end.records, end.squares


def _row(number: Any, rows: Any) -> Any:
    return jax.lax.dynamic_index_in_dim(rows, number, keepdims=False)


def _either(condition: Any, one: Any, other: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), one, other)
