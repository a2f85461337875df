"""What a route needs from a front end, for one choice of x."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from marco.core._model import DerivedInit, Labels, Model, PyTree, Readout
from marco.core._variables import unflatten
from marco.likelihoods._interface import Leaves
from marco.likelihoods._split import Split
from marco.methods._job import Derived, Strategy
from marco.routes._derivation import Derivation
from marco.routes._properness import Checks
from marco.routes.gaussian._route import checked_leaves, stacked_rows
from marco.runtime._precision import density_in_double

_STEEP = 300.0  # a change in η for one unit of y


class Frame(NamedTuple):
    """The arguments of the Gaussian route's `build_model`. x and y are dicts of sites."""

    x_like: PyTree
    init: DerivedInit
    starts: PyTree
    show: Callable[[PyTree], str]
    readout: Readout
    labels: Labels
    gradient_work: float  # see `Costs`

    @property
    def y_like(self) -> PyTree:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], np.float64), self.starts)

    @property
    def dim(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in self.y_like.values())

    def rows(self, stacked: PyTree) -> np.ndarray:
        """Values of y along a first axis, as flat rows."""
        return stacked_rows(stacked)

    def y_leaves(self, y: PyTree) -> list[Any]:
        return _checked("y", y, self.y_like)

    def unflatten(self, flat: Any) -> list[Any]:
        return jax.tree.leaves(unflatten(self.y_like, flat))

    def in_units_of(self, split: Split) -> "Frame":
        """With starts that suit the coefficients in y whose covariates are large.

        A slope of one on a covariate in billions leaves no digit of the density to search by.
        """
        base, units = split.offsets(self.unflatten(np.zeros(self.dim))), np.ones(self.dim)

        def change(axis: int, step: float) -> float:
            y = self.unflatten(step * (np.arange(self.dim) == axis))
            with np.errstate(all="ignore"):
                return np.abs(split.offsets(y) - base).max()

        for axis in range(self.dim):
            one = change(axis, 1.0)
            if _STEEP < one < np.inf and math.isclose(change(axis, -2.0), 2 * one, rel_tol=1e-3):
                units[axis] = 1 / one
        if (units == 1).all():
            return self

        def scaled(y: PyTree) -> PyTree:
            return jax.tree.map(lambda a, unit: a * unit, y, unflatten(self.y_like, units))

        init = dataclasses.replace(
            self.init,
            function=lambda key: scaled(self.init(key)),
            on_host=lambda rng: scaled(self.init.on_host(rng)),
        )
        return self._replace(init=init, starts=scaled(self.starts))

    def checks(self, derivation: Derivation) -> Checks:
        tree, shapes = jax.tree.structure(self.starts), _shapes(self.y_like)
        return Checks(derivation, shapes, lambda y: self.show(jax.tree.unflatten(tree, y)))

    def model(
        self,
        log_joint: Callable[[Leaves, Leaves], Any],
        log_marginal: Callable[..., Any],
        sample_conditional: Callable[..., Any],
        strategy: Strategy,
        lines: Sequence[str],
        attrs: dict[str, Any],
    ) -> Model:
        joint = density_in_double(log_joint)
        return Model(
            Derived(log_marginal, strategy),
            Derived(sample_conditional, strategy),
            self.init,
            lambda x, y: joint(_checked("x", x, self.x_like), self.y_leaves(y)),
            _readout=self.readout,
            _labels=self.labels._replace(
                summary="\n".join([self.labels.summary, *(f"  {one}" for one in lines)]),
                attrs={**self.labels.attrs, **attrs},
            ),
        )


def _checked(name: str, value: PyTree, like: PyTree) -> list[Any]:
    return checked_leaves(name, value, jax.tree.structure(like), _shapes(like))


def _shapes(like: PyTree) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(like)]
