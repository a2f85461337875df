"""The transport route: a Gaussian approximation as a change of variables.

About an anchor for each η, the rows are replaced by −w (η − t)² / 2. The Gaussian that results has
a mean m and a precision L Lᵀ, and x = m + L⁻ᵀ z. In (y, z) the posterior is exactly

    exp(log_integral(y) − |z|² / 2 + remainder(y, z)),     remainder = Σ row(η) + w (η − t)² / 2,

provided that w and t are functions of y alone, however poor. They match a row's mean slope and
curvature over a given variance of η. Zero gives Laplace's approximation, and η's own variance the
variational one, under which z depends much less on y.
"""

import copy
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._model import Model
from marco.likelihoods._kernels import Shape
from marco.likelihoods._split import Split
from marco.methods._job import Strategy
from marco.routes._derivation import Derivation
from marco.routes._frame import Frame
from marco.routes.transport._moves import Transport
from marco.routes.transport._sampler import sampler_for
from marco.routes.transport._steps import Controls, Moved, Stand
from marco.runtime._xla import times

_FARTHEST = 1000.0  # a pseudo-datum further from its anchor would leave large terms to cancel
_LACKING = (
    "This model has no {}: it takes the transport route, where x can be neither integrated out nor "
    "drawn independently. Use `marco.sample`, and compare models by `arviz.loo`."
)


def transport_model(split: Split, derivation: Derivation, frame: Frame) -> Model:
    """`derivation` is that of `split.with_pseudo_data()`."""
    fixed = _with_unit_weights(derivation, split.rows)
    checks = frame.checks(fixed)
    checks.at_starts(frame.rows(frame.starts))
    solver = derivation.solver

    def factorise(y: Any) -> Any:
        return fixed.solver.factorise(*jax.tree.leaves(y)).state

    def check(x: Any, y: np.ndarray) -> None:
        split.check_agreement(derivation.unpack(x), frame.unflatten(y))

    transport = Transport(
        solver.live.size,
        derivation.size,
        split.rows,
        jax.eval_shape(factorise, frame.y_like) if solver.restore else None,
        lambda at, *rest: _move(split, derivation, at._replace(y=frame.unflatten(at.y)), *rest),
        check,
        derivation.describe,
    )
    lines = [
        f"structure: {solver.structure}",
        f"route: transport, with the {solver.name} solver. x is a Markov chain, as y is",
    ]
    attrs = {"route": "transport", "solver": solver.name}
    strategy = Strategy(
        check=checks.at_draws, sampler=partial(sampler_for, transport), x_like=frame.x_like
    )
    return frame.model(split, _no_marginal, _no_conditional, strategy, lines, attrs)


def _no_marginal(y: Any) -> NoReturn:
    raise ValueError(_LACKING.format("`log_marginal`, and so no evidence"))


def _no_conditional(key: Any, y: Any) -> NoReturn:
    raise ValueError(_LACKING.format("`sample_conditional`"))


def _with_unit_weights(derivation: Derivation, rows: int) -> Derivation:
    """A function of y alone. Whether x is determined is the same for all positive weights."""
    pseudo, solver, fixed = (
        (np.ones(rows), np.zeros(rows)),
        derivation.solver,
        copy.copy(derivation),
    )
    fixed.solver = solver._replace(factorise=lambda *y: solver.factorise(*y, *pseudo))
    fixed.terms = lambda *leaves: derivation.terms(*leaves, *pseudo)
    return fixed


def _move(
    split: Split,
    derivation: Derivation,
    stand: Stand,
    z: jax.Array,
    momentum: jax.Array,
    controls: Controls,
    state: Any,
) -> Moved:
    """Factorise once. Then, if asked, take leapfrog steps that rotate exactly under N(0, I)."""
    y, anchor, variance = stand
    a, b, constant = split.coefficients(y)
    anchor = jax.lax.cond(
        jnp.isnan(anchor[0]),
        lambda: split.by_shape(lambda shape, a, b: shape.guess(a, b), a, b),
        lambda: anchor,
    )
    _, slope, curvature = split.by_shape(_blurred, anchor, variance, a, b)
    weight = jnp.maximum(jnp.maximum(curvature, jnp.abs(slope) / _FARTHEST), 1e-200)
    datum = anchor + slope / weight
    solver, leaves = derivation.solver, (*y, weight, datum)
    if solver.restore is None:
        factor = solver.factorise(*leaves)
    else:
        state = jax.lax.cond(controls.known, lambda: state, lambda: solver.factorise(*leaves).state)
        factor = solver.restore(state, *leaves)
    constant += derivation.log_integral(factor)

    def place(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = factor.draw(z)
        return split.eta(derivation.unpack(x), y), x

    def leap(carry: Any) -> Any:
        number, steps, z, momentum, first, _ = carry
        eta, x = place(z)
        value, slope, _ = split.by_shape(_terms, eta, a, b)
        height = constant + _total(value + weight * (eta - datum) ** 2 / 2)
        first = jax.tree.map(partial(jnp.where, number == 0), (height, x, eta), first)
        steps = jnp.where(first[0] > controls.threshold, steps, 0.0)
        force = jax.lax.cond(
            steps > 0,
            lambda: jax.vjp(lambda z: place(z)[0], z)[1](slope + weight * (eta - datum))[0],
            lambda: jnp.zeros_like(z),
        )
        is_last = number == steps
        momentum += controls.angle * jnp.where((number == 0) | is_last, 0.5, 1.0) * force
        cosine, sine = (
            turn(jnp.where(is_last, 0.0, controls.angle)) for turn in (jnp.cos, jnp.sin)
        )
        z, momentum = cosine * z + sine * momentum, cosine * momentum - sine * z
        return number + 1, steps, z, momentum, first, (height, x)

    unset = jnp.zeros(()), jnp.zeros(derivation.size), jnp.zeros(split.rows)
    start = 0.0, controls.steps, z, momentum, unset, unset[:2]
    _, _, end, last_momentum, (before, x, eta), (after, end_x) = jax.lax.while_loop(
        lambda carry: carry[0] <= carry[1], leap, start
    )
    spent = _total(end**2 + last_momentum**2 - z**2 - momentum**2) / 2
    step = split.by_shape(lambda shape, at, to: jnp.clip(to - at, *shape.limits(at)), anchor, eta)
    return Moved(before, anchor + step, x, (after, end_x, end), after - before - spent, state)


def _terms(shape: Shape, *row: jax.Array) -> Any:
    return shape.terms(*row)


def _blurred(shape: Shape, *row: jax.Array) -> Any:
    return shape.blurred(*row)


def _total(values: jax.Array) -> jax.Array:
    return times(values[None], np.ones(len(values)))[0]
