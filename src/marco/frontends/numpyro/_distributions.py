"""NumPyro's distributions, seen through their plates, masks and events."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from numpyro import distributions
from numpyro.distributions import constraints

from marco.frontends._description import Arrays
from marco.frontends.numpyro._sparse import sparse_log_prob

_WRAPPERS = (
    distributions.ExpandedDistribution,
    distributions.MaskedDistribution,
    distributions.Independent,
)


def layers(fn: Any) -> list[Any]:
    """A distribution, and those inside its plates, masks and events."""
    return [fn, *layers(fn.base_dist)] if isinstance(fn, _WRAPPERS) else [fn]


def family(fn: Any) -> str:
    name = type(layers(fn)[-1]).__name__
    return "a factor" if name == "Unit" else name


def bare(support: Any) -> Any:
    return (
        bare(support.base_constraint) if isinstance(support, constraints.independent) else support
    )


def sums_to_zero(support: Any) -> bool:
    return isinstance(bare(support), constraints.zero_sum)


def mask_of(fn: Any) -> Any:
    """Which of its batch counts."""
    used = True
    for layer in layers(fn):
        if isinstance(layer, distributions.MaskedDistribution):
            used = layer._mask & used
        elif not isinstance(layer, distributions.ExpandedDistribution):
            break
    return used


def is_flat(fn: Any) -> bool:
    masks = [
        layer._mask for layer in layers(fn) if isinstance(layer, distributions.MaskedDistribution)
    ]
    masked = any(isinstance(mask, jax.core.Tracer) or not np.all(mask) for mask in masks)
    inner = layers(fn)[-1]
    if isinstance(inner, distributions.TransformedDistribution):
        return masked or is_flat(inner.base_dist)
    return masked or isinstance(inner, distributions.ImproperUniform)


def log_prob(fn: Any, value: Any, unconstrained: Any = None) -> jax.Array:
    """`fn.log_prob(value)`, written so that the tracer can see what is Gaussian in it."""
    inner = layers(fn)[-1]
    if unconstrained is not None and sums_to_zero(fn.support):
        # The sum is zero by construction, and checking that would compare x with a bound.
        if isinstance(inner, distributions.ZeroSumNormal):
            fn = _with_inner(fn, log_prob=lambda _: inner.base_dist.log_prob(unconstrained))
        else:
            fn = _with_inner(fn, _validate_args=False)
    elif written := sparse_log_prob(inner):
        fn = _with_inner(fn, log_prob=written)
    return fn.log_prob(value)


def _with_inner(fn: Any, **attributes: Any) -> Any:
    changed = copy.copy(fn)
    if isinstance(fn, _WRAPPERS):
        attributes = {"base_dist": _with_inner(fn.base_dist, **attributes)}
    vars(changed).update(attributes)
    return changed


@contextmanager
def validating_constants() -> Iterator[None]:
    """NumPyro can judge no traced parameter, yet compiles a dozen programs in trying."""
    validate = distributions.Distribution.validate_args

    def constants_only(fn: Any, strict: bool = True) -> None:
        if not strict:
            known = {k: v for k, v in fn.get_args().items() if not isinstance(v, jax.core.Tracer)}
            fn = copy.copy(fn)
            fn.get_args = lambda: known
        validate(fn, strict)

    distributions.Distribution.validate_args = constants_only
    try:
        yield
    finally:
        distributions.Distribution.validate_args = validate


def simulator(
    laws: dict[str, tuple[Any, tuple[int, ...]]],
) -> tuple[list[Any], Callable[[jax.Array, list[Any]], Arrays]]:
    """The traced parameters of (distribution, batch shape) pairs, and a way to draw from them."""
    batches = {name: batch for name, (_, batch) in laws.items()}
    leaves, tree = jax.tree.flatten({name: fn for name, (fn, _) in laws.items()})
    traced = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    fixed = [
        None if i in traced else np.array(leaf) if isinstance(leaf, np.ndarray) else leaf
        for i, leaf in enumerate(leaves)
    ]

    def predict(key: jax.Array, parameters: list[Any]) -> Arrays:
        filled = dict(enumerate(fixed)) | dict(zip(traced, parameters, strict=True))
        simulated = {}
        for i, (name, fn) in enumerate(jax.tree.unflatten(tree, filled.values()).items()):
            try:
                simulated[name] = fn.expand(batches[name]).sample(jax.random.fold_in(key, i))
            except (NotImplementedError, AttributeError, jax.errors.UnexpectedTracerError) as error:
                raise ValueError(
                    f"Site {name!r} ({family(fn)}) cannot be simulated. Leave `predictive` out."
                ) from error
        return simulated

    return [leaves[i] for i in traced], predict
