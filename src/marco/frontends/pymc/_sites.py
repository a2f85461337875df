"""Reads a PyMC model as a function of its free variables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform, _default_transform
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors

from marco.core._model import Axes
from marco.frontends._description import (
    Arrays,
    Description,
    Evaluation,
    Observed,
    Site,
    check_counted_once,
    term_label,
)
from marco.frontends.pymc._graphs import generator, snapshot, to_jax
from marco.frontends.pymc._responses import law_of

_FLAT = {"Flat", "HalfFlat"}
# PyMC leaves constants out of these densities, or does not promise them.
_UNNORMALISED = ("CAR", "ICAR", "LKJ", "Custom", "Interpolated")
_SUPPORTS = {"log": "Positive", "logodds": "UnitInterval", "interval": "Interval"}
_START_RADIUS = 1.0  # PyMC's own jitter


def describe(model: Any) -> Description:
    if not isinstance(model, pymc.Model):
        raise TypeError(
            f"`model` is a {type(model).__module__}.{type(model).__name__}. Pass a `pymc.Model`. "
            "From Bambi, make the model with `center_predictors=False`, call its `build()`, and "
            "pass its `backend.model`."
        )
    with pytensor.config.change_flags(cxx=""):
        start = model.initial_point(0)
    latent = {rv.name: _site(model, rv, start) for rv in model.free_RVs}
    other = {rv.name: "observed" for rv in model.observed_RVs}
    other |= {variable.name: "deterministic" for variable in model.deterministics}
    named = model.named_vars_to_dims
    dims = {name: tuple(named.get(name, ())) for name in (*latent, *other)}
    coords = {axis: labels for axis, labels in model.coords.items() if labels is not None}
    try:
        evaluate = _evaluator(model)
    except ValueError:
        for rv in model.observed_RVs:
            _check_shapes(model, rv)
        raise
    return Description(
        "PyMC",
        latent,
        other,
        evaluate,
        _unconstrainer(model),
        Axes(dims, coords, by_default=True),
        _unnormalised(model),
    )


def _family(rv: Any) -> str:
    return type(rv.owner.op).__name__.strip("_").removesuffix("RV")


def _site(model: Any, rv: Any, start: dict[str, np.ndarray]) -> Site:
    transform, centre = model.rvs_to_transforms[rv], start[model.rvs_to_values[rv].name]
    is_linear = transform is None or isinstance(transform, ZeroSumTransform)
    return Site(
        centre.shape,
        _family(rv),
        None
        if is_linear
        else _SUPPORTS.get(transform.name, f"its {transform.name} transform's range"),
        not rv.dtype.startswith("float"),
        np.asarray(centre, np.float64),
        _START_RADIUS,
        flat=_family(rv) in _FLAT,
        coupled=centre.shape[-1] if _family(rv) == "MvNormal" else 1,
        imputes=rv.name.endswith("_unobserved"),
    )


def _unnormalised(model: Any) -> str:
    for rv in model.basic_RVs:
        if any(word in _family(rv) for word in _UNNORMALISED):
            return f"PyMC may leave constants out of {rv.name!r} ({_family(rv)})"
        transform = model.rvs_to_transforms.get(rv)
        if transform and type(transform) is not type(_default_transform(rv.owner.op, rv)):
            return f"the transform of {rv.name!r} may cut its distribution short"
    return ""


def _evaluator(model: Any) -> Callable[[Arrays], Evaluation]:
    free, seen, variables = model.free_RVs, model.observed_RVs, model.basic_RVs + model.potentials
    labels = [term_label(rv.name, _family(rv)) for rv in model.basic_RVs]
    factors = [term_label(potential.name, "a potential") for potential in model.potentials]
    densities = model.logp(variables, sum=False)
    valid = [_validity(model, *pair) for pair in zip(variables, densities, strict=True)]
    shown = free + model.deterministics
    data = [model.rvs_to_values[rv] for rv in seen]
    laws = {rv: law for rv in seen if (law := law_of(rv))}
    given = [value for law in laws.values() for value in law.parameters.values()]
    replaced = model.replace_rvs_by_values(shown + given)
    parts = [densities, valid, replaced[: len(shown)], data, replaced[len(shown) :]]
    outputs, generators = snapshot([output for part in parts for output in part], {})
    if generators:
        raise ValueError(
            "The model's density draws random numbers, as a minibatch or a `.dist()` does, so it "
            "has no marginal. Use all the data, and make each random quantity a free variable."
        )
    inputs = [model.rvs_to_values[rv] for rv in free]
    function, predict = to_jax(inputs, outputs), _simulator(model)

    def evaluate(values: Arrays) -> Evaluation:
        # A discrete one is a missing response, which nothing may depend on.
        missing = {rv.name: values[rv.name].astype(rv.dtype) for rv in free if "int" in rv.dtype}
        results = iter(function(*((values | missing)[rv.name] for rv in free)))
        density, allowed, named, data = ([next(results) for _ in part] for part in parts[:-1])
        traced = {
            rv: law._replace(parameters={name: next(results) for name in law.parameters})
            for rv, law in laws.items()
        }
        terms = {
            label: jnp.sum(term) + jnp.where(ok, 0.0, -np.inf)
            for label, term, ok in zip(labels + factors, density, allowed, strict=True)
        }
        observed = {}
        for rv, datum in zip(seen, data, strict=True):
            at, event = variables.index(rv), np.shape(datum)[np.ndim(datum) - _event_axes(rv) :]
            check_counted_once(rv.name, np.shape(datum), np.shape(density[at]) + event)
            observed[rv.name] = Observed(labels[at], datum, density[at], traced.get(rv))
        found = dict(zip((variable.name for variable in shown), named, strict=True))
        return Evaluation(terms, found, observed, list(factors), named[: len(free)], predict)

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
    return getattr(rv.owner.op, "ndim_supp", 0) or 0


def _validity(model: Any, variable: Any, density: Any) -> Any:
    """PyMC's checks of the parameters, which its JAX back end drops."""
    checks = [node.owner for node in ancestors([density]) if node.owner is not None]
    conditions = [
        c for node in checks if isinstance(node.op, CheckParameterValue) for c in node.inputs[1:]
    ]
    # The sum is zero by construction, and checking that would compare x with a bound.
    if not conditions or isinstance(model.rvs_to_transforms.get(variable), ZeroSumTransform):
        return pt.constant(True)
    return pt.all([pt.all(condition) for condition in conditions])


def _simulator(model: Any) -> Callable[[jax.Array, list[Any]], Arrays]:
    inputs = {rv: rv.type() for rv in model.free_RVs}
    outputs, generators = snapshot(model.observed_RVs, inputs)
    names = [rv.name for rv in model.observed_RVs]

    def predict(key: jax.Array, values: list[Any]) -> Arrays:
        keys = [generator(jax.random.fold_in(key, i)) for i in range(len(generators))]
        try:
            simulated = to_jax([*inputs.values(), *generators], outputs)(*values, *keys)
        except (ValueError, NotImplementedError) as error:
            raise ValueError(
                "PyTensor cannot simulate this model in JAX. Leave `predictive` out, and pass the "
                "result to `pymc.sample_posterior_predictive`."
            ) from error
        return dict(zip(names, simulated, strict=True))

    return predict


def _unconstrainer(model: Any) -> Callable[[Arrays], Arrays]:
    inputs = {rv: rv.type() for rv in model.free_RVs}
    transforms = [(rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs]
    forward = [rv if t is None else t.forward(rv, *rv.owner.inputs) for rv, t in transforms]
    outputs, _ = snapshot(forward, inputs)
    names = [rv.name for rv in model.free_RVs]

    def unconstrain(values: Arrays) -> Arrays:
        function = to_jax(list(inputs.values()), outputs)
        return dict(zip(names, function(*(values[name] for name in names)), strict=True))

    return unconstrain
