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

from marco.frontends._description import Distribution


def distribution_of(rv: Any) -> Distribution | None:
    """Its parameters are PyTensor's variables."""
    writer, node = _FAMILIES.get(type(operation(rv))), _node(rv)
    if writer is None:
        return None
    return writer(*(_aligned(parameter, rv) for parameter in node.op.dist_params(node)))


def operation(rv: Any) -> Any:
    """What draws it, under the wrappers of `pymc.dims`."""
    return getattr(_node(rv).op, "core_op", _node(rv).op)


def _node(rv: Any) -> Any:
    is_transposed = hasattr(rv.type, "dims") and len(rv.owner.inputs) == 1
    return _node(rv.owner.inputs[0]) if is_transposed else rv.owner


def _aligned(parameter: Any, rv: Any) -> Any:
    """`pymc.dims` broadcasts by the axes' names, and we do by their places."""
    if not hasattr(parameter.type, "dims"):
        return parameter
    shared = [axis for axis in rv.dims if axis in parameter.dims]
    missing = [place for place, axis in enumerate(rv.dims) if axis not in shared]
    return pt.expand_dims(parameter.transpose(*shared, ...).values, missing)


def _ordered(probabilities: Any) -> Distribution | None:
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
                return Distribution("ordered logistic", {"predictor": eta, "cutpoints": cutpoints})
    return None


def _unpadded(variable: Any) -> Any:
    """Without the axes that broadcasting put in front."""
    op = variable.owner and variable.owner.op
    pads = getattr(op, "is_left_expand_dims", False) and variable.owner.inputs[0].ndim
    return _unpadded(variable.owner.inputs[0]) if pads else variable


_ONE = pt.constant(1.0, dtype="float64")
# By exact type: a subclass may have changed the density.
_FAMILIES: dict[type, Callable[..., Distribution | None]] = {
    basic.BernoulliRV: lambda p: Distribution("binomial", {"trials": _ONE, "probs": p}),
    basic.BinomialRV: lambda n, p: Distribution("binomial", {"trials": n, "probs": p}),
    basic.PoissonRV: lambda rate: Distribution("poisson", {"rate": rate}),
    basic.NegBinomialRV: lambda n, p: Distribution(
        "negative binomial", {"concentration": n, "probs": p}
    ),
    basic.GammaRV: lambda n, scale: Distribution("gamma", {"concentration": n, "rate": 1 / scale}),
    basic.ExponentialRV: lambda scale: Distribution(
        "gamma", {"concentration": _ONE, "rate": 1 / scale}
    ),
    basic.NormalRV: lambda mean, scale: Distribution("normal", {"mean": mean, "scale": scale}),
    basic.CategoricalRV: _ordered,
}
