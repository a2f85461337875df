"""Bambi centres the predictors in its PyMC model, and undoes that only in its own `fit`."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add

from marco.core._warnings import warn


def warn_if_centred(model: Any) -> None:
    """The means are not in the PyMC model, so the intercept cannot be put right from here."""
    if "__obs__" not in model.coords:  # Bambi's name for the rows
        return
    free = set(model.free_RVs)
    for variable in ancestors(model.observed_RVs):
        if not isinstance(getattr(variable.owner and variable.owner.op, "scalar_op", None), Add):
            continue
        # Each linear predictor starts as intercept + design @ coefficients.
        first, product = variable.owner.inputs[0], variable.owner.inputs[-1]
        intercepts = [v.name for v in ancestors([first], blockers=free) if v in free]
        inputs = ancestors([product], blockers=free)
        designs = [v.data for v in inputs if isinstance(v, Constant) and np.ndim(v.data) == 2]
        if len(intercepts) == 1 and any(map(_is_centred, designs)):
            warn(
                f"The predictors of this Bambi model are centred, so {intercepts[0]!r} is the "
                "intercept at their means. By default Bambi centres them itself, and undoes that "
                "only in its own `fit`. For the intercept at zero, make the model with "
                "`center_predictors=False`. If you have, your predictors had means of zero "
                "already, and nothing is amiss."
            )


def _is_centred(design: np.ndarray) -> bool:
    return bool((np.abs(design.mean(axis=0)) <= 1e-6 * design.std(axis=0) + 1e-12).all())
