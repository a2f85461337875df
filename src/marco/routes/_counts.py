"""Proves that x enters each observation through one linear function, and chooses the route."""

import math
from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np

from marco.core._model import Model
from marco.likelihoods._split import Split
from marco.routes._derivation import Derivation
from marco.routes._frame import Frame
from marco.routes.quadrature._groups import components
from marco.routes.quadrature._route import Quadrature, quadrature_model
from marco.routes.transport._route import transport_model
from marco.tracing._proof import quadratic_form

MOST_EFFECTS = 3
MOST_MOVED = 10  # elements of x that may join y, so that the rest falls into groups
_LONGEST_Y = 50  # unless the user has named x. The nodes are chosen by a search in y.
_MOST_WORK = 2e6  # rows × nodes. Beyond it, moving them is far slower than the transport route.


class Proof:
    """Raises RefusalError if a predictor is not affine in x, or no route can afford the model."""

    def __init__(self, split: Split) -> None:
        self.split, self.x_shapes = split, split.x_shapes
        self._trace, self._labels = split.with_pseudo_data()
        with np.errstate(all="ignore"):
            self._form = quadratic_form(self._trace, split.sizes, self._labels)
        self.grouped = self._find_groups()
        if self.grouped is None:
            _ = self.derivation

    @cached_property
    def derivation(self) -> Derivation:
        return Derivation(self._trace, self.x_shapes, self._labels, derivatives=0, form=self._form)

    def _find_groups(self) -> tuple[set[str], np.ndarray] | None:
        """The most sites that fall into small groups given the others, and each element's group."""
        sizes = self.split.sizes
        if self._form.change is not None:
            return None
        for least in sorted(set(sizes.values())):
            names = {name for name, size in sizes.items() if size >= least}
            moved = sum(size for size in sizes.values() if size < least)
            if moved > MOST_MOVED:
                return None
            group = components(self._form, names)
            if np.bincount(group).max() <= MOST_EFFECTS and group.max() >= min(moved, 1):
                return names, group
        return None


def count_model(
    proof: Proof,
    split_for: Callable[[Collection[str]], Split],
    frame_for: Callable[[Collection[str]], Frame],
) -> Model:
    """The two functions serve any choice of x among the proof's sites."""
    proof.split.check_support()

    def by_transport(reason: str) -> Model:
        frame = frame_for(proof.x_shapes).in_units_of(proof.split)
        return transport_model(proof.split, proof.derivation, frame, reason)

    if proof.grouped is None:
        return by_transport(f"the effects form no independent groups of up to {MOST_EFFECTS}")
    names, group = proof.grouped
    whole = len(names) == len(proof.x_shapes)
    split = proof.split if whole else split_for(names)
    most_work = math.inf if whole else _MOST_WORK
    if split.rows * 7 ** int(np.bincount(group).max()) > most_work:
        return by_transport("the shared effects would make it too slow")
    if (frame := frame_for(names)).gradient_work and frame.dim > _LONGEST_Y:
        return by_transport(f"{frame.dim:,} hyperparameters would make it too slow")
    frame = frame.in_units_of(split)
    return quadrature_model(Quadrature(split, group), frame, most_work, by_transport)
