"""NumPyro's distributions, seen through their plates, masks and events."""

import copy
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import constraints

from marco.frontends._description import LIBRARY_LOCK, Arrays
from marco.frontends.numpyro._sparse import sparse_log_prob
from marco.runtime._host import on_host

_WRAPPERS = (
    distributions.ExpandedDistribution,
    distributions.MaskedDistribution,
    distributions.Independent,
)
_VALIDATE = distributions.Distribution.validate_args
_LARGEST_RATE = 2.0**62


def layers(fn: Any) -> list[Any]:
    """A distribution, and those inside its plates, masks and events."""
    return [fn, *layers(fn.base_dist)] if isinstance(fn, _WRAPPERS) else [fn]


def is_factor(fn: Any) -> bool:
    return isinstance(layers(fn)[-1], distributions.Unit)


def family(fn: Any) -> str:
    return "a factor" if is_factor(fn) else type(layers(fn)[-1]).__name__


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


def rewritten(fn: Any, unconstrained: Any = None) -> Any | None:
    """`fn` with a `log_prob` in which the tracer can see what is Gaussian, if it needs one."""
    inner = layers(fn)[-1]
    if unconstrained is not None and isinstance(inner, distributions.ZeroSumNormal):
        return with_inner(fn, log_prob=lambda _: inner.base_dist.log_prob(unconstrained))
    written = sparse_log_prob(inner)
    return written and with_inner(fn, log_prob=written)


def with_inner(fn: Any, **attributes: Any) -> Any:
    changed = copy.copy(fn)
    if isinstance(fn, _WRAPPERS):
        attributes = {"base_dist": with_inner(fn.base_dist, **attributes)}
    vars(changed).update(attributes)
    return changed


@contextmanager
def _replacing(owner: type, name: str, method: Callable[..., Any]) -> Iterator[None]:
    with LIBRARY_LOCK:
        original = getattr(owner, name)
        setattr(owner, name, method)
        try:
            yield
        finally:
            setattr(owner, name, original)


def validating_constants() -> AbstractContextManager[None]:
    """NumPyro can judge no traced parameter, yet compiles a dozen programs in trying."""

    def constants_only(fn: Any, strict: bool = True) -> None:
        if not strict:
            known = {k: v for k, v in fn.get_args().items() if not isinstance(v, jax.core.Tracer)}
            fn = copy.copy(fn)
            fn.get_args = lambda: known
        _VALIDATE(fn, strict)

    return _replacing(distributions.Distribution, "validate_args", constants_only)


def _sample_poisson(fn: Any, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
    """By NumPy. JAX works in single precision, which spoils the variance at large rates."""

    def draw(words: np.ndarray, rate: np.ndarray) -> np.ndarray:
        valid = (rate >= 0) & (rate < _LARGEST_RATE)  # that of a masked row may be anything
        return np.where(valid, np.random.default_rng(words).poisson(np.where(valid, rate, 0)), -1)

    like = jax.ShapeDtypeStruct(sample_shape + fn.batch_shape, np.int64)
    return on_host(draw, like)(jax.random.key_data(key), jnp.broadcast_to(fn.rate, like.shape))


def exact_counts() -> AbstractContextManager[None]:
    """Negative binomial, zero-inflated and hurdle counts all draw through the Poisson."""
    return _replacing(distributions.Poisson, "sample", _sample_poisson)


def simulator(
    sites: dict[str, tuple[Any, tuple[int, ...]]],
) -> tuple[list[Any], Callable[..., Arrays]]:
    """The traced parameters of (distribution, batch shape) pairs, and a way to draw from them."""
    batches = {name: batch for name, (_, batch) in sites.items()}
    leaves, tree = jax.tree.flatten({name: fn for name, (fn, _) in sites.items()})
    traced = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    fixed = [
        None if i in traced else np.array(leaf) if isinstance(leaf, np.ndarray) else leaf
        for i, leaf in enumerate(leaves)
    ]

    def predict(key: jax.Array, parameters: list[Any], names: tuple[str, ...]) -> Arrays:
        filled = dict(enumerate(fixed)) | dict(zip(traced, parameters, strict=True))
        simulated, fns = {}, jax.tree.unflatten(tree, filled.values())
        for i, name in enumerate(names):
            fn = fns[name]
            try:
                with exact_counts():
                    simulated[name] = fn.expand(batches[name]).sample(jax.random.fold_in(key, i))
            except (NotImplementedError, AttributeError, jax.errors.UnexpectedTracerError) as error:
                raise ValueError(
                    f"Site {name!r} ({family(fn)}) cannot be simulated. Leave `predictive` out, "
                    "and drop or mask any rows whose response is missing."
                ) from error
        return simulated

    return [leaves[i] for i in traced], predict
