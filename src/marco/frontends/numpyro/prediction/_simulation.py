"""From a result's draws to the container of predictions."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from marco.core._arguments import listed
from marco.core._keys import INDEX, Stream, key_at
from marco.core._variables import check_names, nbytes
from marco.core._warnings import warn
from marco.frontends._description import LIBRARY_LOCK, Arrays
from marco.frontends.numpyro._calls import Call
from marco.frontends.numpyro._constants import (
    CATEGORIES,
    constants_of,
    continues,
    recoded,
    restored,
)
from marco.frontends.numpyro.prediction._checks import Fitted, check
from marco.frontends.numpyro.prediction._growth import Growth, is_imputed
from marco.frontends.numpyro.prediction._program import Program, program_of
from marco.runtime._batching import Batched
from marco.runtime._constants import own_constants
from marco.runtime._runtime import Runtime, working
from marco.runtime._storage import MEMORY_SHARE, InMemory, available_memory
from marco.sampling._coordinates import Coordinates, named_axes
from marco.sampling._result import to_arviz, variables_of

CHECKED_DRAWS = 6


def predictions_of(call: Call, old_call: Call | None, result: Any, seed: int) -> Any:
    if not (posterior := variables_of(result, "posterior")):
        raise TypeError(f"`result` is a {type(result).__name__}. Pass what `marco.sample` gave.")
    stored = {
        name: np.asarray(value)
        for group in ("observed_data", "constant_data")
        for name, value in variables_of(result, group).items()
    }
    call = call._replace(arguments=recoded(call.arguments, stored))
    constants = constants_of(call.defaults | call.arguments)
    with LIBRARY_LOCK, own_constants(), working():
        program = program_of(call, posterior)
        draws = _draws(program, result)
        growth = Growth(program, {name: values.shape[2:] for name, values in draws.items()})
        old_call = old_call or restored(call, stored)
        fitted = _fitted(old_call, result, draws, constants)
        lead = result.posterior.sizes["chain"], result.posterior.sizes["draw"]
        rows = np.unique(np.linspace(0, math.prod(lead) - 1, CHECKED_DRAWS).astype(int))
        check(growth, fitted, [_at(draws, *np.divmod(row, lead[1])) for row in rows])
        predictions = _simulate(growth, result.posterior, draws, seed)
    if faulty := [name for name, values in predictions.items() if np.isnan(values).any()]:
        warn(f"The predictions of {listed(faulty)} have NaN. Look for one in the arguments.")
    groups = {"predictions": predictions, "predictions_constant_data": constants}
    axes = _axes(growth, result, predictions, constants, stored)
    return to_arviz({name: group for name, group in groups.items() if group}, axes, {"seed": seed})


def _draws(program: Program, result: Any) -> Arrays:
    """Of the latent sites. A missing response is drawn afresh, like any other."""
    posterior, observed = variables_of(result, "posterior"), variables_of(result, "observed_data")
    latent = [
        n for n in program.latent if not (is_imputed(n, program) or f"{n}_observed" in observed)
    ]
    left_out = str(result.posterior.attrs.get("marginalized", "")).split(", ")
    if missing := [name for name in latent if name in left_out and name not in posterior]:
        raise ValueError(
            f"`result` has no draws of {listed(missing)}. Sample with `conditional=True`, which is "
            "the default, and keep every latent site."
        )
    if not (kept := [name for name in latent if name in posterior]):
        raise ValueError(
            f"`result` has {listed(posterior)}, and the model has no such latent site. Pass what "
            "`marco.sample` gave for this model."
        )
    return {name: posterior[name].transpose("chain", "draw", ...).values for name in kept}


def _fitted(call: Call, result: Any, draws: Arrays, constants: Arrays) -> Fitted | None:
    """None if that call does not give the result's shapes, and so is not the one fitted."""
    posterior, program = variables_of(result, "posterior"), None
    with suppress(Exception):  # the user's code may raise anything on arguments that we guessed
        program = program_of(call, posterior)
    if program is None:
        return None
    shapes = {name: site.shape for name, site in program.sites.items() if name in posterior}
    if draws.keys() - shapes.keys() or any(posterior[n].shape[2:] != s for n, s in shapes.items()):
        return None
    observed = variables_of(result, "observed_data")
    missing = [n for n in program.latent if n not in posterior and n not in observed]
    if call.is_certain and (missing := [n for n in missing if not n.endswith("_unobserved")]):
        raise ValueError(f"`result` has no draws of {listed(missing)}. Keep every latent site.")
    return Fitted(program, continues(constants, constants_of(call.defaults | call.arguments)))


def _at(draws: Arrays, chains: Any, steps: Any) -> Arrays:
    return {name: np.asarray(values[chains, steps], float) for name, values in draws.items()}


def _simulate(growth: Growth, posterior: Any, draws: Arrays, seed: int) -> Arrays:
    program, lead = growth.program, (posterior.sizes["chain"], posterior.sizes["draw"])
    shapes = {
        name: jax.ShapeDtypeStruct(site.shape, site.dtype)
        for name, site in program.sites.items()
        if site.kind == "deterministic"
        or name in growth.grown
        or (site.kind == "latent" and name not in draws and not is_imputed(name, program))
        or program.is_partly_drawn(name)
    }
    if not shapes:
        raise ValueError("There is nothing to predict. Pass None in place of the response.")
    check_names(list(shapes))
    if (needed := math.prod(lead) * nbytes(shapes)) > MEMORY_SHARE * available_memory():
        raise ValueError(
            f"The predictions would take {needed / 1e9:,.1f} GB of memory, which is not available. "
            "Predict for fewer rows at a time, or thin the result, as with "
            "`result.sel(draw=slice(0, None, 10))`."
        )

    def one(chain: Any, step: Any, draw: Arrays) -> Arrays:
        key = key_at(seed, Stream.PREDICTIVE, chain, step)
        values = program.values(key, growth.fill(key, draw))
        return {name: values[name] for name in shapes}

    # A draw's key follows its labels, so that a thinned result gives the same for it.
    labels = [_numbers(np.asarray(posterior[axis])) for axis in ("chain", "draw")]
    runtime, storage, total = Runtime(None), InMemory(shapes, *lead), math.prod(lead)
    batched = Batched(runtime, one, INDEX, INDEX, _at(draws, 0, 0), total=total)
    batched.wait()

    def block(start: int) -> None:
        chains, steps = np.divmod(np.arange(start, min(start + batched.rows, total)), lead[1])
        values = batched.block(labels[0][chains], labels[1][steps], _at(draws, chains, steps))
        storage.write(start, values)
        bar.update(len(steps))

    with runtime.bar("predicting", total) as bar:
        runtime.map(block, range(0, total, batched.rows))
    return storage.arrays()


def _numbers(labels: np.ndarray) -> np.ndarray:
    usable = labels.dtype.kind in "iu" and len(np.unique(labels)) == len(labels)
    return labels.astype(np.int64) if usable else np.arange(len(labels))


def _axes(
    growth: Growth, result: Any, predictions: Arrays, constants: Arrays, stored: Arrays
) -> Coordinates:
    """The result's names. Its labels hold only along the latent sites, since rows may be new."""
    posterior, sites = variables_of(result, "posterior"), growth.program.sites
    observed, names = variables_of(result, "observed_data"), {}
    for name in predictions:
        old = posterior[name].dims[2:] if name in posterior else None
        old = observed[name].dims if old is None and name in observed else old
        is_alike = old is not None and len(old) == len(sites[name].shape)
        names[name] = old if is_alike else sites[name].plates
    lengths: dict[str, int] = {}
    shapes: Mapping[str, Any] = {name: sites[name] for name in predictions}
    dims = named_axes(shapes, {}, names, lengths)
    found = named_axes(constants, {}, {}, lengths)
    dims |= {f"predictions_constant_data:{name}": axes for name, axes in found.items()}

    coords = {axis: np.asarray(result.posterior[axis]) for axis in ("chain", "draw")}
    for axis in {axis for name in growth.old for axis in posterior[name].dims[2:]} & lengths.keys():
        labels = np.asarray(result.posterior[axis])
        for name in (n for n in stored.keys() & constants.keys() if n.endswith(CATEGORIES)):
            if len(labels) < lengths[axis] and np.array_equal(labels.astype(str), stored[name]):
                labels = constants[name]
        if len(labels) == lengths[axis]:
            coords[axis] = labels
    return Coordinates(dims, coords)
