"""Offers the transport route to a density whose terms are Gaussian, or go row by row."""

from functools import cached_property

import numpy as np

from marco.core._model import Model
from marco.likelihoods._general import GeneralSplit
from marco.routes._derivation import Derivation
from marco.routes._frame import Frame
from marco.routes.quadrature._groups import components, design_of
from marco.routes.transport._map import IndependentGroups
from marco.routes.transport._route import transport_model
from marco.symbolic._polynomial import Polynomial
from marco.tracing._proof import quadratic_form

_LARGEST_GROUP = 16
_FEW_COEFFICIENTS = 30


class RowwiseProof:
    """Raises RefusalError if no solver can afford the model."""

    def __init__(self, split: GeneralSplit) -> None:
        self.split, (trace, labels) = split, split.with_pseudo_data()
        with np.errstate(all="ignore"):
            form = quadratic_form(trace, split.sizes, labels)
        self.derivation = Derivation(trace, split.x_shapes, labels, derivatives=0, form=form)
        is_plain = form.change is None and self.derivation.solver.pivots is not None
        self._group = components(form, split.sizes) if is_plain else np.zeros(1, int)

    @property
    def has_small_groups(self) -> bool:
        return self._group.max() > 0 and np.bincount(self._group).max() <= _LARGEST_GROUP

    @property
    def is_a_regression(self) -> bool:
        """Whether x is a few coefficients that most rows share. It then gains nothing."""
        if self.derivation.size > _FEW_COEFFICIENTS:
            return False
        widths = np.append(self._design.counts, 0)[self.split.layout.predictors].sum(axis=0)
        return bool(2 * widths.mean() > self.derivation.size)

    def model(self, frame: Frame) -> Model:
        reason = "that takes only the families and links that it recognises"
        return transport_model(self.split, self.derivation, frame, reason, self._groups())

    @cached_property
    def _design(self) -> Polynomial:
        return design_of(self.split.predictors, self.split.sizes)

    def _groups(self) -> IndependentGroups | None:
        group, pivots = self._group, self.derivation.solver.pivots
        if pivots is None or not group.max():
            return None
        of_eta = np.full(self.split.eta_size + 1, -1)
        of_eta[self._design.element] = group[self._design.variable - 1]
        for condition in self.split.conditions:
            found = np.stack([condition.element, of_eta[condition.variable - 1]])
            if (np.bincount(np.unique(found[:, found[1] >= 0], axis=1)[0]) > 1).any():
                return None
        of_rows = of_eta[self.split.layout.predictors].max(axis=0).clip(0)
        return IndependentGroups(int(group.max()) + 1, group, group[pivots], of_rows)
