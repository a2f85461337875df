"""Reads a PyMC model as a function of its free variables."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc
from pymc.backends.arviz import find_constants
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import _default_transform

from marco.core._model import Axes
from marco.frontends._description import (
    Arrays,
    Description,
    Evaluation,
    LatentSite,
    Observed,
    check_counted_once,
    read_only,
    term_label,
)
from marco.frontends.pymc._angles import log_window, unwrap
from marco.frontends.pymc._density import references, with_checks
from marco.frontends.pymc._graphs import snapshot, to_jax, without_c
from marco.frontends.pymc._predictions import simulator
from marco.frontends.pymc._responses import distribution_of, operation

_FLAT = {"Flat", "HalfFlat"}
# PyMC leaves constants out of these densities, or does not promise them.
_UNNORMALISED = ("CAR", "ICAR", "LKJ", "Custom", "Interpolated")
_SUPPORTS = {"log": "Positive", "logodds": "UnitInterval", "interval": "Interval"}
_START_RADIUS = 1.0  # PyMC's own jitter


def describe(model: Any) -> Description:
    if not isinstance(model, pymc.Model):
        raise TypeError(
            f"`model` is a {type(model).__module__}.{type(model).__name__}. Pass a `pymc.Model`, "
            "or give a `bambi.Model` to `marco.from_bambi`."
        )
    with without_c():
        point = model.initial_point(0)
    start = {rv: point[model.rvs_to_values[rv].name] for rv in model.free_RVs}
    latent = {rv.name: _site(model, rv, centre) for rv, centre in start.items()}
    angles = {rv.name: start[rv] for rv in start if _transform(model, rv) == "circular"}
    other = {rv.name: "observed" for rv in model.observed_RVs}
    other |= {variable.name: "deterministic" for variable in model.deterministics}
    named = model.named_vars_to_dims
    constants = {name: read_only(value) for name, value in find_constants(model).items()}
    dims = {name: tuple(named.get(name, ())) for name in (*latent, *other, *constants)}
    coords = {axis: labels for axis, labels in model.coords.items() if labels is not None}
    labels = [term_label(rv.name, _family(rv)) for rv in model.basic_RVs]
    labels += [term_label(potential.name, "a potential") for potential in model.potentials]
    try:
        terms = model.logp(model.basic_RVs + model.potentials, sum=False)
        densities = dict(zip(labels, terms, strict=True))
        evaluate = _evaluator(model, densities, angles, simulator(model, list(start.values())))
    except ValueError:
        for rv in model.observed_RVs:
            _check_shapes(model, rv)
        raise
    return Description(
        "PyMC",
        latent,
        other,
        evaluate,
        _unconstrainer(model, angles),
        Axes(dims, coords, by_default=True),
        _unnormalised(model),
        references=references(model, densities),
        constants=constants,
    )


def _family(rv: Any) -> str:
    return type(operation(rv)).__name__.strip("_").removesuffix("RV")


def _transform(model: Any, variable: Any) -> str | None:
    transform = model.rvs_to_transforms.get(variable)
    return transform and transform.name


def _site(model: Any, rv: Any, centre: np.ndarray) -> LatentSite:
    transform = _transform(model, rv)
    support = _SUPPORTS.get(transform or "", f"its {transform} transform's range")
    return LatentSite(
        centre.shape,
        _family(rv),
        None if transform in (None, "zerosum") else support,
        not rv.dtype.startswith("float"),
        np.asarray(centre, np.float64),
        np.pi if transform == "circular" else _START_RADIUS,
        flat=_family(rv) in _FLAT,
        coupled=centre.shape[-1] if _family(rv) == "MvNormal" else 1,
        imputes=rv.name.endswith("_unobserved"),
    )


def _unnormalised(model: Any) -> str:
    for rv in model.basic_RVs:
        if any(word in _family(rv) for word in _UNNORMALISED):
            return f"PyMC may leave constants out of {rv.name!r} ({_family(rv)})"
        transform = _transform(model, rv)
        if transform and transform != getattr(_default_transform(operation(rv), rv), "name", None):
            return f"the transform of {rv.name!r} may cut its distribution short"
    return ""


def _evaluator(
    model: Any, densities: Arrays, angles: Arrays, predict: Callable[..., Arrays]
) -> Callable[[Arrays], Evaluation]:
    free, seen, variables = model.free_RVs, model.observed_RVs, model.basic_RVs + model.potentials
    label_of = dict(zip(variables, densities, strict=True))
    # The sum is zero by construction, and checking that would compare x with a bound.
    zero_sum = [_transform(model, variable) == "zerosum" for variable in variables]
    shown = free + model.deterministics
    known = {rv: distribution for rv in seen if (distribution := distribution_of(rv))}
    given = [value for one in known.values() for value in one.parameters.values()]
    replaced = model.replace_rvs_by_values(shown + given)
    parts = [
        with_checks(model, list(densities.values()), zero_sum),
        replaced[: len(shown)],
        [model.rvs_to_values[rv] for rv in seen],
    ]
    outputs, generators = snapshot(
        [*(v for part in parts for v in part), *replaced[len(shown) :]], {}
    )
    if generators:
        raise ValueError(
            "The model's density draws random numbers, as a minibatch or a `.dist()` does, so it "
            "has no marginal. Use all the data, and make each random quantity a free variable."
        )
    function = to_jax([model.rvs_to_values[rv] for rv in free], outputs)

    def evaluate(values: Arrays) -> Evaluation:
        # A discrete one is a missing response, which nothing may depend on.
        missing = {rv.name: values[rv.name].astype(rv.dtype) for rv in free if "int" in rv.dtype}
        inputs = [(values | missing)[rv.name] for rv in free]
        results = iter(function(*inputs))
        density, named, data = ([next(results) for _ in part] for part in parts)
        traced = {
            rv: one._replace(parameters={name: next(results) for name in one.parameters})
            for rv, one in known.items()
        }
        terms = dict(zip(densities, density, strict=True))
        for name, centre in angles.items():
            terms[term_label(name, "its turn")] = log_window(values[name], centre)
        observed = {}
        for rv, datum in zip(seen, data, strict=True):
            pointwise = terms[label_of[rv]]
            if not isinstance(rv.owner.op, PartialObservedRV):  # whose data are flattened
                event = np.shape(datum)[np.ndim(datum) - _event_axes(rv) :]
                check_counted_once(rv.name, np.shape(datum), np.shape(pointwise) + event)
            observed[rv.name] = Observed(label_of[rv], datum, pointwise, traced.get(rv))
        found = dict(zip((variable.name for variable in shown), named, strict=True))
        owners = {label_of[rv]: rv.name for rv in free}
        factors = [label_of[potential] for potential in model.potentials]
        return Evaluation(terms, owners, found, observed, factors, inputs, predict)

    return evaluate


def _check_shapes(model: Any, rv: Any) -> None:
    """PyTensor sees some clashes by itself, but names no variable."""
    try:
        snapshot(model.logp([rv], sum=False), {})
    except ValueError as error:
        raise ValueError(
            f"The data of site {rv.name!r} and its distribution differ in shape, so broadcasting "
            f"would repeat the observations ({error}). Give both one shape: a column often needs "
            "`.ravel()`."
        ) from error


def _event_axes(rv: Any) -> int:
    return getattr(operation(rv), "ndim_supp", 0) or 0


def _unconstrainer(model: Any, angles: Arrays) -> Callable[[Arrays], Arrays]:
    inputs = {rv: rv.type() for rv in model.free_RVs}
    transforms = [(rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs]
    forward = [rv if t is None else t.forward(rv, *rv.owner.inputs) for rv, t in transforms]
    outputs, _ = snapshot(forward, inputs)
    names = [rv.name for rv in model.free_RVs]

    def unconstrain(values: Arrays) -> Arrays:
        function = to_jax(list(inputs.values()), outputs)
        found = dict(zip(names, function(*(values[name] for name in names)), strict=True))
        return found | {name: unwrap(found[name], centre) for name, centre in angles.items()}

    return unconstrain
