"""A Gaussian approximation as a change of variables, and the moves that are made in it.

About an expansion point for η, the rows are replaced by Gaussian pseudo-data. The Gaussian that
results has a mean m and a precision L Lᵀ, and x = m + L⁻ᵀ z. In (y, z) the posterior is exactly

    exp(log_integral(y) − |z|² / 2 + remainder(y, z)),     remainder = Σ rows − pseudo-data,

provided that the pseudo-data depend on y alone, however poor. They match a row's mean gradient and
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
from marco.likelihoods._interface import Leaves, Rowwise, Step
from marco.likelihoods._layout import sum_by
from marco.routes._derivation import Derivation
from marco.runtime._random import normal
from marco.runtime.compiling._xla import times

_FAINT = 1e-8  # a weight that leaves the prior as it is, unless that is flat
_ROUNDING = 1e-3  # in a log density: beyond it, a factorisation is not to be trusted


class Linearisation(NamedTuple):
    """What fixes the change of variables."""

    y: Any  # flat
    eta: Any  # the expansion point. One that starts with NaN stands for each row's own guess.
    variance: Any


class IndependentGroups(NamedTuple):
    """The group of each element of x, of z, and of the rows. Given y, they are independent."""

    count: int  # type: ignore[assignment]
    x: np.ndarray
    z: np.ndarray
    rows: np.ndarray


class Controls(NamedTuple):
    leapfrog_steps: Any
    step_size: Any
    rival: Any  # no step is taken unless the start is accepted in place of this log weight,
    log_uniform: Any  # by this variate
    known: Any  # whether the factor that is passed is this linearisation's
    improves: Any  # whether this is a step of Newton's method,
    adapts: Any  # and whether that may change the variance


class Point(NamedTuple):
    remainder: Any  # of each group
    x: Any  # flat
    z: Any


class Moved(NamedTuple):
    log_weight: Any  # at the start
    step: Step  # toward η at the start: for z = 0, a step of Newton's method
    end: Any  # (log weight, x, z), after the Metropolis test of the trajectory
    acceptance: Any  # the probability in that test, on average over the groups
    factor: Any  # its arrays, if the solver can restore it from them


class TransportMap:
    """`derivation` is that of `split.with_pseudo_data()`. The methods are to be traced."""

    def __init__(
        self,
        split: Rowwise,
        derivation: Derivation,
        y_leaves: Callable[[Any], Leaves],
        groups: IndependentGroups | None = None,
    ) -> None:
        self.split, self.derivation, self.y_leaves, self.groups = (
            split,
            derivation,
            y_leaves,
            groups,
        )

    def move(
        self, about: Linearisation, z: Array, key: Array, controls: Controls, state: Any
    ) -> Moved:
        """Factorise once. Then, if asked, take leapfrog steps that rotate exactly under N(0, I).

        Each group accepts or rejects its own part of the trajectory.
        """
        split, derivation, y = self.split, self.derivation, self.y_leaves(about.y)
        likelihood, solver = split.likelihood(y), derivation.solver
        point = jax.lax.cond(jnp.isnan(about.eta[0]), likelihood.guess, lambda: about.eta)
        approximation = likelihood.approximate(point, about.variance)
        leaves = (*y, *approximation.leaves)
        if solver.restore is None:
            factor = solver.factorise(*leaves)
        else:
            state = jax.lax.cond(
                controls.known, lambda: state, lambda: solver.factorise(*leaves).state
            )
            factor = solver.restore(state, *leaves)
        constant = likelihood.constant + derivation.log_integral(factor)
        count = self.groups.count if self.groups else 1
        momentum, *pair = jnp.split(normal(key, len(z) + 2 * count), [len(z), len(z) + count])

        def place(z: Array) -> tuple[Array, Array]:
            x = factor.draw(z)
            return split.eta(derivation.unpack(x), y), x

        def leapfrog(carry: Any) -> Any:
            number, steps, z, momentum, separable, first, _ = carry
            eta, x = place(z)
            rows = approximation.remainder(eta)
            here = Point(self._by_group("rows", rows.values), x, z)
            first = jax.tree.map(partial(jnp.where, number == 0), (here, eta, rows.values), first)
            log_weight = constant + _total(first[0].remainder)
            steps = jnp.where(accepts(controls.rival, log_weight, controls.log_uniform), steps, 0.0)
            force = jax.lax.cond(
                steps > 0,
                lambda: jax.vjp(lambda z: place(z)[0], z)[1](rows.gradient)[0],
                lambda: jnp.zeros_like(z),
            )
            is_last = number == steps
            momentum += controls.step_size * jnp.where((number == 0) | is_last, 0.5, 1.0) * force
            angle = jnp.where(is_last, 0.0, controls.step_size)
            cosine, sine = jnp.cos(angle), jnp.sin(angle)
            z, momentum = cosine * z + sine * momentum, cosine * momentum - sine * z
            return number + 1, steps, z, momentum, separable & rows.separable, first, here

        unset = Point(jnp.zeros(count), jnp.zeros(derivation.size), z)
        first = unset, point, jnp.zeros(split.rows)
        *_, last_momentum, separable, (start, eta, remainder), end = jax.lax.while_loop(
            lambda carry: carry[0] <= carry[1],
            leapfrog,
            (0.0, controls.leapfrog_steps, z, momentum, jnp.array(True), first, unset),
        )
        spent = self._by_group("z", end.z**2 + last_momentum**2 - z**2 - momentum**2) / 2
        log_ratio = end.remainder - start.remainder - spent
        is_valid = (log_ratio < jnp.inf) & (separable | (count == 1))
        log_ratio = jnp.where(is_valid, log_ratio, -jnp.inf)
        accepted = accepts(0.0, log_ratio, -(pair[0] ** 2 + pair[1] ** 2) / 2)
        masks = accepted, self._for_each("x", accepted), self._for_each("z", accepted)
        kept = Point(*map(jnp.where, masks, end, start))

        def newton() -> Step:
            deviation = place(jnp.sign(momentum))[0] - eta
            return approximation.step(eta, remainder, jnp.where(controls.adapts, deviation, np.nan))

        whole = Step(eta, about.variance, jnp.zeros(()))
        return Moved(
            constant + _total(start.remainder),
            newton()
            if split.log_concave
            else jax.lax.cond(controls.improves, newton, lambda: whole),
            (constant + _total(kept.remainder), kept.x, kept.z),
            _total(jnp.exp(jnp.minimum(log_ratio, 0.0))) / count,
            state,
        )

    def z_of(self, about: Linearisation, x: Array, padding: Array) -> Array:
        """`padding` fills the elements of z that x does not depend on."""
        y = self.y_leaves(about.y)
        leaves = (*y, *self.split.likelihood(y).approximate(about.eta, about.variance).leaves)
        return jnp.where(self.derivation.solver.live, self._whiten(leaves, x), padding)

    def noncentred_walk(self, y: Array, x: Array, strides: Array, log_uniforms: Array) -> Any:
        """(y, x) after Metropolis steps of y that hold x still in units of its prior.

        That is the change of variables above with next to no weights. It suits the y at which the
        data only bound the effects, where no Gaussian fits (Yu and Meng, 2011, interweave so).
        """
        derivation, faint = self.derivation, self.split.zero_data(_FAINT)
        u = self._whiten((*self.y_leaves(y), *faint), x)

        def at(y: Array) -> tuple[Array, Array, Array]:
            leaves = (*self.y_leaves(y), *faint)
            factor = derivation.solver.factorise(*leaves)
            x = derivation.unpack(flat := factor.draw(u))
            error = derivation.log_joint(x, leaves) - factor.log_peak() + u @ u / 2
            value = self.split.log_joint(x, self.y_leaves(y)) - factor.log_determinant() / 2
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

    def _by_group(self, kind: str, values: Array) -> Array:
        if self.groups is None:
            return _total(values)[None]
        return sum_by(getattr(self.groups, kind), self.groups.count, values)

    def _for_each(self, kind: str, values: Array) -> Array:
        return values if self.groups is None else values[getattr(self.groups, kind)]


def _total(values: Array) -> Array:
    return values[0] if len(values) == 1 else times(values[None], np.ones(len(values)))[0]
