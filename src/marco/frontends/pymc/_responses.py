"""The families of PyMC that may take x through a link, in MarCo's terms."""

from collections.abc import Callable
from typing import Any

import pymc
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Sigmoid
from pytensor.tensor.random import basic

from marco.frontends._description import Law


def law_of(rv: Any) -> Law | None:
    """Its parameters are PyTensor's variables."""
    op = rv.owner.op
    writer = _FAMILIES.get(type(op))
    return writer(*op.dist_params(rv.owner)) if writer else None


def _ordered(probabilities: Any) -> Law | None:
    """`OrderedLogistic` leaves only a categorical, so rebuild its graph and compare the two."""
    probabilities = _unpadded(probabilities)
    if probabilities.owner and isinstance(probabilities.owner.op, ViewOp):  # a deterministic
        probabilities = probabilities.owner.inputs[0]
    for variable in ancestors([probabilities]):
        if variable.owner and isinstance(getattr(variable.owner.op, "scalar_op", None), Sigmoid):
            difference = variable.owner.inputs[0].owner
            if difference is None or len(difference.inputs) != 2:
                continue
            cutpoints, padded = map(_unpadded, difference.inputs)
            if padded.owner is None or padded.ndim != padded.owner.inputs[0].ndim + 1:
                continue
            eta = padded.owner.inputs[0]
            if equal_computations(
                [pymc.OrderedLogistic.compute_p(eta, cutpoints)], [probabilities]
            ):
                return Law("ordered logistic", {"predictor": eta, "cutpoints": cutpoints})
    return None


def _unpadded(variable: Any) -> Any:
    """Without the axes that broadcasting put in front."""
    op = variable.owner and variable.owner.op
    pads = getattr(op, "is_left_expand_dims", False) and variable.owner.inputs[0].ndim
    return _unpadded(variable.owner.inputs[0]) if pads else variable


_ONE = pt.constant(1.0, dtype="float64")
# By exact type: a subclass may have changed the density.
_FAMILIES: dict[type, Callable[..., Law | None]] = {
    basic.BernoulliRV: lambda p: Law("binomial", {"trials": _ONE, "probs": p}),
    basic.BinomialRV: lambda n, p: Law("binomial", {"trials": n, "probs": p}),
    basic.PoissonRV: lambda rate: Law("poisson", {"rate": rate}),
    basic.NegBinomialRV: lambda n, p: Law("negative binomial", {"concentration": n, "probs": p}),
    basic.GammaRV: lambda n, scale: Law("gamma", {"concentration": n, "rate": 1 / scale}),
    basic.ExponentialRV: lambda scale: Law("gamma", {"concentration": _ONE, "rate": 1 / scale}),
    basic.NormalRV: lambda mean, scale: Law("normal", {"mean": mean, "scale": scale}),
    basic.CategoricalRV: _ordered,
}
