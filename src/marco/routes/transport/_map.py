"""A Gaussian approximation as a change of variables, and the moves that are made in it.

About an expansion point for each η, the rows are replaced by −w (η − t)² / 2. The Gaussian that
results has a mean m and a precision L Lᵀ, and x = m + L⁻ᵀ z. In (y, z) the posterior is exactly

    exp(log_integral(y) − |z|² / 2 + remainder(y, z)),     remainder = Σ row(η) + w (η − t)² / 2,

provided that w and t are functions of y alone, however poor. They match a row's mean gradient and
curvature over a given variance of η. Zero gives Laplace's approximation, and η's own variance the
variational one, under which z depends much less on y.

A *log weight* is the log density of (y, z) plus |z|² / 2. At the mode and z = 0, it is Laplace's
log p(y).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marco.kernels.independence._acceptance import accepts
from marco.likelihoods._interface import Likelihood
from marco.likelihoods._split import Leaves, Split
from marco.routes._derivation import Derivation
from marco.runtime._xla import times

_FARTHEST = 1000.0  # a pseudo-datum further from its η would leave large terms to cancel
_FAINT = 1e-8  # a weight that leaves the prior as it is, unless that is flat
_ROUNDING = 1e-3  # in a log density: beyond it, a factorisation is not to be trusted


class Linearisation(NamedTuple):
    """What fixes the change of variables."""

    y: Any  # flat
    eta: Any  # the expansion point. One that starts with NaN stands for each row's own guess.
    variance: Any


class Controls(NamedTuple):
    leapfrog_steps: Any
    step_size: Any
    rival: Any  # no step is taken unless the start is accepted in place of this log weight,
    log_uniform: Any  # by this variate
    known: Any  # whether the factor that is passed is this linearisation's


class Moved(NamedTuple):
    log_weight: Any  # at the start
    eta: Any  # a cautious step toward η at the start: for z = 0, a step of Newton's method
    x: Any  # at the start, flat
    end: Any  # the trajectory's last (log weight, x, z)
    log_ratio: Any  # for accepting that
    factor: Any  # its arrays, if the solver can restore it from them


class TransportMap:
    """`derivation` is that of `split.with_pseudo_data()`. The methods are to be traced."""

    def __init__(
        self, split: Split, derivation: Derivation, y_leaves: Callable[[Any], Leaves]
    ) -> None:
        self.split, self.derivation, self.y_leaves = split, derivation, y_leaves

    def move(
        self, about: Linearisation, z: Array, momentum: Array, controls: Controls, state: Any
    ) -> Moved:
        """Factorise once. Then, if asked, take leapfrog steps that rotate exactly under N(0, I)."""
        split, derivation, y = self.split, self.derivation, self.y_leaves(about.y)
        likelihood, solver = split.likelihood(y), derivation.solver
        point = jax.lax.cond(jnp.isnan(about.eta[0]), likelihood.guess, lambda: about.eta)
        weight, datum = _pseudo_data(likelihood, point, about.variance)
        leaves = (*y, weight, datum)
        if solver.restore is None:
            factor = solver.factorise(*leaves)
        else:
            state = jax.lax.cond(
                controls.known, lambda: state, lambda: solver.factorise(*leaves).state
            )
            factor = solver.restore(state, *leaves)
        constant = likelihood.constant + derivation.log_integral(factor)

        def place(z: Array) -> tuple[Array, Array]:
            x = factor.draw(z)
            return split.eta(derivation.unpack(x), y), x

        def leapfrog(carry: Any) -> Any:
            number, steps, z, momentum, first, _ = carry
            eta, x = place(z)
            value, gradient = likelihood.log_prob(eta)
            log_weight = constant + _total(value + weight * (eta - datum) ** 2 / 2)
            first = jax.tree.map(partial(jnp.where, number == 0), (log_weight, x, eta), first)
            steps = jnp.where(accepts(controls.rival, first[0], controls.log_uniform), steps, 0.0)
            force = jax.lax.cond(
                steps > 0,
                lambda: jax.vjp(lambda z: place(z)[0], z)[1](gradient + weight * (eta - datum))[0],
                lambda: jnp.zeros_like(z),
            )
            is_last = number == steps
            momentum += controls.step_size * jnp.where((number == 0) | is_last, 0.5, 1.0) * force
            angle = jnp.where(is_last, 0.0, controls.step_size)
            cosine, sine = jnp.cos(angle), jnp.sin(angle)
            z, momentum = cosine * z + sine * momentum, cosine * momentum - sine * z
            return number + 1, steps, z, momentum, first, (log_weight, x)

        unset = jnp.zeros(()), jnp.zeros(derivation.size), jnp.zeros(split.rows)
        start = 0.0, controls.leapfrog_steps, z, momentum, unset, unset[:2]
        _, _, end, last_momentum, (before, x, eta), (after, end_x) = jax.lax.while_loop(
            lambda carry: carry[0] <= carry[1], leapfrog, start
        )
        spent = _total(end**2 + last_momentum**2 - z**2 - momentum**2) / 2
        point += likelihood.trusted_step(point, eta)
        return Moved(before, point, x, (after, end_x, end), after - before - spent, state)

    def z_of(self, about: Linearisation, x: Array, padding: Array) -> Array:
        """`padding` fills the elements of z that x does not depend on."""
        y = self.y_leaves(about.y)
        leaves = (*y, *_pseudo_data(self.split.likelihood(y), about.eta, about.variance))
        return jnp.where(self.derivation.solver.live, self._whiten(leaves, x), padding)

    def noncentred_walk(self, y: Array, x: Array, strides: Array, log_uniforms: Array) -> Any:
        """(y, x) after Metropolis steps of y that hold x still in units of its prior.

        That is the change of variables above with next to no weights. It suits the y at which the
        data only bound the effects, where no Gaussian fits (Yu and Meng, 2011, interweave so).
        """
        derivation, faint = self.derivation, np.outer([_FAINT, 0], np.ones(self.split.rows))
        u = self._whiten((*self.y_leaves(y), *faint), x)

        def at(y: Array) -> tuple[Array, Array, Array]:
            leaves = (*self.y_leaves(y), *faint)
            factor = derivation.solver.factorise(*leaves)
            x = derivation.unpack(flat := factor.draw(u))
            error = derivation.log_joint(x, leaves) - factor.log_peak() + u @ u / 2
            value = self.split.log_joint(x, leaves[:-2]) - factor.log_determinant() / 2
            trusted = (jnp.abs(error) < _ROUNDING) & jnp.isfinite(value)
            return jnp.where(trusted, value, jnp.nan), y, flat

        def step(state: Any, variates: Any) -> Any:
            proposed = at(state[1] + variates[0])
            accepted = accepts(state[0], proposed[0], variates[1])
            return jax.tree.map(partial(jnp.where, accepted), proposed, state), None

        return jax.lax.scan(step, at(y), (strides, log_uniforms))[0][1:]

    def _whiten(self, leaves: Leaves, x: Array) -> Array:
        """Lᵀ(x − m), which is L⁻¹ times minus the gradient of the Gaussian's log density."""
        derivation, solver = self.derivation, self.derivation.solver
        gradient = jax.grad(lambda x: derivation.log_joint(derivation.unpack(x), leaves))(x)
        return jax.vjp(solver.factorise(*leaves).draw, jnp.zeros(solver.live.size))[1](-gradient)[0]


def _pseudo_data(likelihood: Likelihood, eta: Array, variance: Array) -> tuple[Array, Array]:
    gradient, curvature = likelihood.working(eta, variance)
    weight = jnp.maximum(jnp.maximum(curvature, jnp.abs(gradient) / _FARTHEST), 1e-200)
    return weight, eta + gradient / weight


def _total(values: Array) -> Array:
    return times(values[None], np.ones(len(values)))[0]
