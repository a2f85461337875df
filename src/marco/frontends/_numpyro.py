"""The door for a NumPyro model."""

import contextlib
import difflib
import importlib.util
import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from marco.core._arguments import listed
from marco.core._model import Model, Readout
from marco.routes._derivation import Derivation
from marco.routes._gaussian import build_model
from marco.runtime._runtime import working
from marco.runtime._traces import trace_wide
from marco.solvers._choice import too_dense
from marco.symbolic._graph import Node, program
from marco.symbolic._polynomial import MAX_DENSE
from marco.tracing._interpreter import Interpreter, arguments_of

if TYPE_CHECKING:
    from marco.frontends._numpyro_sites import Site, Survey

_START_RADIUS = 2.0  # NumPyro's own default


def from_numpyro(
    model: Callable[..., Any], /, *args: Any, marginalize: Iterable[str], **kwargs: Any
) -> Model:
    """Derive the exact marginal and conditional of a NumPyro model.

    The sites in `marginalize` become x, and the other latent sites become y, unconstrained. The
    results of `marco.sample` have every latent and deterministic site by name, on its own scale.

    Args:
        model: A NumPyro model.
        *args: Passed to the model.
        marginalize: The names of latent sites that are jointly Gaussian given all the others.
        **kwargs: Passed to the model.

    Raises:
        ValueError: If the model cannot be proved Gaussian in those sites, their conditional is
            improper, a latent site is discrete, or x is too large and has no group structure.
        ImportError: If NumPyro is not installed.
    """
    if importlib.util.find_spec("numpyro") is None:
        raise ImportError(
            "`from_numpyro` needs NumPyro. Install it with `pip install 'marco-mcmc[numpyro]'`."
        )
    from marco.frontends import _numpyro_sites

    if not callable(model):
        raise TypeError(f"`model` is a {type(model).__name__}. Pass the model's function.")
    is_list = isinstance(marginalize, Iterable) and not isinstance(marginalize, str)
    names: list[Any] = list(marginalize) if is_list else [marginalize]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"`marginalize` must be a list of site names, and is {marginalize!r}.")
    bound = partial(model, *args, **kwargs)
    found = _numpyro_sites.survey(bound)
    _check_sites(names, found)
    evaluate = partial(_numpyro_sites.evaluate, bound, found.latent)
    # The user never named the sites that `obs_mask` adds, and they are as long as the data.
    imputed = {name for name, site in found.latent.items() if site.imputes and not site.support}
    if imputed - set(names):
        with contextlib.suppress(ValueError):
            return _derive(evaluate, found.latent, imputed | set(names))
    return _derive(evaluate, found.latent, set(names))


def _check_sites(names: list[str], found: "Survey") -> None:
    valid = f"The latent sites are {listed(found.latent)}." if found.latent else "It has none."
    if not names:
        raise ValueError(f"`marginalize` is empty. Name at least one latent site. {valid}")
    for name in names:
        if name in found.other:
            cure = " Marginalise the sites it is made from." * (
                found.other[name] == "deterministic"
            )
            raise ValueError(
                f"Site {name!r} is {_KINDS[found.other[name]]}, not latent.{cure} {valid}"
            )
        if name not in found.latent:
            close = difflib.get_close_matches(name, found.latent, n=1)
            guess = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"The model has no latent site {name!r}.{guess} {valid}")
    for name, site in found.latent.items():
        if site.discrete:
            role = "Gaussian" if name in names else "sampled by MarCo's kernels"
            raise ValueError(
                f"Site {name!r} ({site.family}) is discrete, so it cannot be {role}. "
                "Observe it, or sum it out of the model."
            )
        if name in names and site.support:
            raise ValueError(
                f"Site {name!r} ({site.family}) is constrained to {site.support}, so it is not "
                "Gaussian. Leave it out of `marginalize`, or write it as a function of a Normal."
            )
        if name in names and site.coupled > MAX_DENSE:
            raise too_dense(site.coupled, [name])
    if not any(math.prod(found.latent[name].shape) for name in names):
        raise ValueError(f"There is nothing to marginalise: no elements in {listed(names)}.")


_KINDS = {"observed": "observed", "deterministic": "deterministic", "param": "a fixed parameter"}


def _derive(evaluate: Callable[..., Any], sites: Mapping[str, "Site"], in_x: set[str]) -> Model:
    x_like, y_like = (
        {n: jax.ShapeDtypeStruct(sites[n].shape, np.float64) for n in sorted(names)}
        for names in (in_x, sites.keys() - in_x)
    )
    labels: list[str] = []
    reported: list[str] = []

    def flat(x: dict, y: dict) -> list[jax.Array]:
        terms, values = evaluate(x | y)
        labels[:], reported[:] = terms, values
        return [*terms.values(), *values.values()]

    trace, _ = trace_wide(flat, x_like, y_like)
    outputs = trace.jaxpr.outvars
    with working():
        shapes = {name: like.shape for name, like in x_like.items()}
        derivation = Derivation(_only(trace, outputs[: len(labels)]), shapes, labels)
        readout = _readout(_only(trace, outputs[len(labels) :]), reported, len(x_like))

    def start(uniform: Callable[[str], Any]) -> dict[str, Any]:
        return {n: sites[n].centre + _START_RADIUS * sites[n].spread * uniform(n) for n in y_like}

    def init(key: jax.Array) -> dict[str, jax.Array]:
        sizes = {name: math.prod(like.shape) for name, like in y_like.items()}
        draws = jax.random.uniform(key, (sum(sizes.values()),), minval=-1.0, maxval=1.0)
        ends = dict(zip(sizes, np.cumsum(list(sizes.values())), strict=True))
        return start(lambda n: draws[ends[n] - sizes[n] : ends[n]].reshape(sites[n].shape))

    def show(y: dict) -> str:
        assert readout.marginal is not None
        values = readout.marginal(y)
        return ", ".join(f"{name} = {np.asarray(values[name])}" for name in y if name in values)

    rng = np.random.default_rng(0)
    starts = start(lambda name: rng.uniform(-1, 1, (8, *sites[name].shape)))
    return build_model(derivation, x_like, init, starts, show, readout)


def _only(trace: Any, outputs: list) -> Any:
    return core.ClosedJaxpr(trace.jaxpr.replace(outvars=outputs), trace.consts)


def _readout(trace: Any, names: list[str], x_leaves: int) -> Readout:
    """Sites that do not depend on x are reported even when x is not drawn."""
    arguments = arguments_of(trace)
    nodes: dict[str, Any] = dict(zip(names, Interpreter().run(trace, arguments), strict=True))
    with_x = [name for name in names if nodes[name].depends_on(arguments[:x_leaves])]

    def reader(inputs: list[Node], chosen: list[str]) -> Callable[..., dict[str, jax.Array]]:
        run = program(inputs, [nodes[name] for name in chosen])

        def read(*trees: Any) -> dict[str, jax.Array]:
            leaves = [jnp.asarray(leaf, jnp.float64) for leaf in jax.tree.leaves(trees)]
            return dict(zip(chosen, run(*leaves), strict=True))

        return read

    without_x = [name for name in names if name not in with_x]
    return Readout(reader(arguments[x_leaves:], without_x), reader(arguments, with_x))
