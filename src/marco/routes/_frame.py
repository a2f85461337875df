"""What a route needs from a front end, for one choice of x."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from marco.core._model import Labels, Model, PyTree, Readout
from marco.core._variables import unflatten
from marco.likelihoods._split import Split
from marco.methods._job import Derived, Strategy
from marco.routes._derivation import Derivation
from marco.routes._gaussian import checked_leaves, stacked_rows
from marco.routes._properness import Checks
from marco.runtime._precision import density_in_double


class Frame(NamedTuple):
    """The arguments of the Gaussian route's `build_model`. x and y are dicts of sites."""

    x_like: PyTree
    init: Callable[[jax.Array], PyTree]
    starts: PyTree
    show: Callable[[PyTree], str]
    readout: Readout
    labels: Labels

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

    def checks(self, derivation: Derivation) -> Checks:
        tree, shapes = jax.tree.structure(self.starts), _shapes(self.y_like)
        return Checks(derivation, shapes, lambda y: self.show(jax.tree.unflatten(tree, y)))

    def model(
        self,
        split: Split,
        log_marginal: Callable[..., Any],
        sample_conditional: Callable[..., Any],
        strategy: Strategy,
        lines: Sequence[str],
        attrs: dict[str, Any],
    ) -> Model:
        joint = density_in_double(split.log_joint)
        linked = "  not Gaussian: " + ", ".join(split.linked)
        return Model(
            Derived(log_marginal, strategy),
            Derived(sample_conditional, strategy),
            self.init,
            lambda x, y: joint(_checked("x", x, self.x_like), self.y_leaves(y)),
            _readout=self.readout,
            _labels=self.labels._replace(
                summary="\n".join([self.labels.summary, linked, *(f"  {one}" for one in lines)]),
                attrs={**self.labels.attrs, **attrs},
            ),
        )


def _checked(name: str, value: PyTree, like: PyTree) -> list[Any]:
    return checked_leaves(name, value, jax.tree.structure(like), _shapes(like))


def _shapes(like: PyTree) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(like)]
