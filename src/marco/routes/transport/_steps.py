"""The chain's steps inside one program: y given z by Metropolis–Hastings, then z given y by
Hamiltonian Monte Carlo. The host draws the proposals beforehand.

A step takes one or more moves: Newton's at the y on offer, then the one that decides, which also
moves z if y is accepted, and else a last one for z at the old y. One loop makes them all, so the
factorisation is compiled once. A search for the mode of x is a step that ends with Newton's moves.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from marco.runtime._batching import put_row
from marco.runtime._random import normal

STAY = -1  # in place of a count of Newton steps: y is not to move
_UNKNOWN = 1e100  # how far η is from an anchor that has not been set


class Stand(NamedTuple):
    """What fixes the change of variables."""

    y: Any
    anchor: Any
    variance: Any


class Controls(NamedTuple):
    steps: Any  # of the leapfrog in z
    angle: Any  # of each
    threshold: Any  # none is taken unless the height at the start is above this
    known: Any  # whether the state that is passed is this stand's factorisation


class Moved(NamedTuple):
    """A height is the log density of (y, z) plus |z|² / 2. At the mode and z = 0, it is Laplace's
    log p(y)."""

    height: Any  # at the start
    anchor: Any  # a cautious step toward η at the start: for z = 0, a step of Newton's method
    x: Any  # at the start, flat
    end: Any  # the trajectory's last (height, x, z)
    log_ratio: Any  # for accepting that
    state: Any  # the factorisation, if the solver can restore one


Move = Callable[[Stand, Any, Any, Controls, Any], Moved]  # (stand, z, momentum, controls, state)


class Here(NamedTuple):
    """Where a chain is."""

    stand: Stand
    state: Any
    z: Any
    height: Any  # NaN until this stand has been factorised
    density: Any  # of the independent proposal


class Forecast(NamedTuple):
    """An offer's anchor is centre + its weights @ slopes, and its variance a multiple of this."""

    centre: Any
    slopes: Any
    variance: Any


class Dice(NamedTuple):
    density: Any = 0.0  # of the independent proposal, at the y on offer
    walked: Any = False  # whether that y came from a symmetric proposal instead
    y_bar: Any = 0.0  # the logarithms of two uniforms
    z_bar: Any = 0.0
    leaps: Any = 0.0
    angle: Any = 0.0
    high: Any = 0.0  # the two words of the momentum's key
    low: Any = 0.0


class Offer(NamedTuple):
    y: Any
    weights: Any
    multiple: Any
    dice: Any  # as an array


class Task(NamedTuple):
    count: Any  # of the offers that are real
    newton_steps: Any  # at each, or `STAY`
    tolerance: Any = -1.0  # unless it is negative: search, until no η changes by more


class Outcome(NamedTuple):
    y_log_ratio: Any
    accepted: Any
    z_log_ratio: Any
    log_density: Any
    squares: Any  # of η's distance from its anchor: the sum,
    change: Any  # and the largest distance, which is infinite if η is not finite


class Record(NamedTuple):
    x: Any
    anchor: Any
    outcome: Any  # as an array


class _Progress(NamedTuple):
    step: Any
    left: Any  # Newton steps before the move that decides, or `STAY`
    anchor: Any  # what the last move made of its own
    y_log_ratio: Any
    here: Here
    records: Record
    squares: Any  # each row's, summed over the steps


def take_steps(
    move: Move, x_size: int, task: Any, forecast: Forecast, offers: Offer, here: Here
) -> tuple[Here, Record, Any]:
    """(where the offers lead, a record for each, each row's `squares`). `task` is an array."""
    task = Task(*task)

    def advance(now: _Progress) -> _Progress:
        here, offer = now.here, jax.tree.map(partial(_row, now.step), offers)
        dice, stays, improves = Dice(*offer.dice), now.left == STAY, now.left > 0
        foreseen = forecast.centre + offer.weights @ forecast.slopes
        anchor = jnp.where(now.left == task.newton_steps, foreseen, now.anchor)
        stand = Stand(offer.y, anchor, offer.multiple * forecast.variance)
        stand = _either(stays, here.stand, stand)
        level = here.height - jnp.where(dice.walked, 0.0, here.density - dice.density)
        threshold = jnp.where(stays, -jnp.inf, level + dice.y_bar)
        known = stays & ~jnp.isnan(here.height)
        controls = Controls(jnp.where(improves, 0.0, dice.leaps), dice.angle, threshold, known)
        words = jnp.stack([dice.high, dice.low]).astype(jnp.uint32)
        momentum = normal(jax.random.wrap_key_data(words, impl="threefry2x32"), len(here.z))
        moved = move(stand, jnp.where(improves, 0.0, here.z), momentum, controls, here.state)

        accepted = (now.left == 0) & (threshold < moved.height) & (moved.height < jnp.inf)
        leapt = (dice.z_bar < moved.log_ratio) & (moved.log_ratio < jnp.inf)
        height, x, z = _either(leapt, moved.end, (moved.height, moved.x, here.z))
        density = jnp.where(accepted, dice.density, here.density)
        y_log_ratio = jnp.where(now.left == 0, moved.height - level, now.y_log_ratio)

        offsets = jnp.where(jnp.isnan(stand.anchor), _UNKNOWN, moved.anchor - stand.anchor)
        change = jnp.where(jnp.isfinite(moved.anchor), jnp.abs(offsets), jnp.inf).max()
        gives_up = (task.tolerance >= 0) & ((change == jnp.inf) | (now.left == 1))
        done = accepted | stays | (change <= task.tolerance) | gives_up
        ratios = y_log_ratio, accepted, moved.log_ratio
        outcome = jnp.stack(Outcome(*ratios, height - z @ z / 2, offsets @ offsets, change))
        return _Progress(
            now.step + done,
            jnp.where(done, task.newton_steps, now.left - 1),
            moved.anchor,
            y_log_ratio,
            _either(done, Here(stand, moved.state, z, height, density), here),
            put_row(now.records, Record(x, moved.anchor, outcome), now.step),
            now.squares + jnp.where(done, offsets**2, 0.0),
        )

    nothing = jnp.zeros_like(forecast.centre)
    widths = x_size, len(nothing), len(Outcome._fields)
    records = Record(*(jnp.zeros((len(offers.dice), width)) for width in widths))
    start = _Progress(0, task.newton_steps, nothing, 0.0, here, records, nothing)
    end = jax.lax.while_loop(lambda now: now.step < task.count, advance, start)
    return end.here, end.records, end.squares


def _row(number: Any, rows: Any) -> Any:
    return jax.lax.dynamic_index_in_dim(rows, number, keepdims=False)


def _either(condition: Any, one: Any, other: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), one, other)
