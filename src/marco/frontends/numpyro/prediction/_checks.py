"""The draws are of the model that was fitted, so on its old elements the new one must agree."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from marco.core._arguments import listed
from marco.core._warnings import warn
from marco.frontends._description import Arrays
from marco.frontends.numpyro.prediction._growth import Growth, refuse
from marco.frontends.numpyro.prediction._program import Program, corner, elementwise, values_in
from marco.runtime.compiling._programs import jit
from marco.runtime.compiling._xla import QUICKER_CODEGEN, UNOPTIMISED, supported

_TOLERANCE = 1e-3  # a covariance that is nearly singular leaves few digits


class Fitted(NamedTuple):
    """The model on the arguments that it was fitted to."""

    program: Program
    is_continued: bool  # whether the new arguments begin with those


def check(growth: Growth, fitted: Fitted | None, draws: list[Arrays]) -> None:
    """At a few draws of the old sites, each paired with the one before it."""
    options = supported(UNOPTIMISED | QUICKER_CODEGEN)
    measure = jit(partial(_measure, growth, fitted), options)
    found = [jax.device_get(measure(i, draw, draws[i - 1])) for i, draw in enumerate(draws)]
    growth.program.check_indices(found[0]["latent"])

    def differing(kind: str, floor: float) -> list[str]:
        pairs = [(name, pair) for one in found for name, pair in one[kind].items()]
        return list(dict.fromkeys(name for name, pair in pairs if _differ(pair, floor)))

    for number, one in enumerate(growth.conditionals):
        if not any(np.isfinite(measured["marginals"][number]) for measured in found):
            refuse(one.names, "its new elements have no proper prior", "Give them one.")
    changed = differing("priors", 1.0)
    if grown := [name for name in changed if name in growth.grown]:
        refuse(grown, "on these arguments the prior of its old elements is not the one fitted")
    if moved := differing("spread", 0.0):
        refuse(growth.grown, f"its new elements change the old elements of {listed(moved)}")
    if moved := differing("values", 0.0) or differing("data", 1.0):
        raise ValueError(
            f"These arguments only add to the old ones, and yet they change the old elements of "
            f"{listed(moved)}, so the draws do not hold for them. The model may rebuild a basis, "
            "or centre or scale by what it is given. Compute that once, outside the model."
        )
    if changed:
        warn(
            f"The prior of {listed(changed)} is not the same on these arguments, and the draws are "
            "kept as they are. For new groups or points, put them after the old ones."
        )
    if fitted is None and growth.grown:
        warn(
            f"The old arguments are not known, so it is not checked that {listed(growth.grown)} "
            "keeps the prior of its old elements. Give `predict` the model from `from_numpyro`."
        )


def _differ(pair: tuple, floor: float) -> bool:
    new, old = (np.asarray(one, float) for one in pair)
    known = np.isfinite(old)
    if not known.any():
        return False
    slack = _TOLERANCE * (np.abs(old[known]) + (floor or old[known].std()))
    return not (np.abs(new[known] - old[known]) <= slack).all()


def _measure(growth: Growth, fitted: Fitted | None, seed: Any, draw: Arrays, other: Arrays) -> dict:
    """Pairs (new, old) that should be equal, by the name of the site."""
    program, (key, second) = growth.program, jax.random.split(jax.random.key(seed))
    given = growth.fill(key, draw)
    trace = program.run(key, given)
    values = values_in(trace)
    latent = {name: values[name] for name in program.latent}
    marginals = [one.log_marginal(latent) for one in growth.conditionals]
    found: dict[str, Any] = {kind: {} for kind in ("priors", "spread", "values", "data")}
    found |= {"latent": latent, "marginals": marginals}
    if fitted is None:
        return found
    before = fitted.program.run(key, draw)
    old = values_in(before)

    def pairs(new: Mapping[str, Any], old: Mapping[str, Any]) -> dict[str, tuple]:
        return {name: (new[name][corner(old[name].shape)], old[name]) for name in old}

    def densities(sites: Mapping[str, dict], names: list[str]) -> dict[str, tuple]:
        return pairs(*({n: elementwise(one[n]) for n in names} for one in (sites, before)))

    tied = {name for one in growth.conditionals for name in one.names}
    found["priors"] = densities(trace, [n for n in draw if n in before and n not in tied])
    for one, marginal in zip(growth.conditionals, marginals, strict=True):
        # A factor need not keep its constants, so compare what a change of the old elements does.
        swapped = {name: other[name] for name in one.names if name in other}
        moved = {n: latent[n].at[corner(value.shape)].set(value) for n, value in swapped.items()}
        terms = [name for name in one.terms if name in before]
        first, then = (sum(fitted.program.log_probs(d, terms)) for d in (draw, draw | swapped))
        pair = marginal - one.log_marginal(latent | moved), first - then
        found["priors"] |= dict.fromkeys(swapped, pair)

    longer = [n for n in old if n in values and _is_longer(values[n].shape, old[n].shape)]
    derived = [name for name in longer if program.sites[name].kind == "deterministic"]
    lengths = {p for n in growth.grown for p in zip(latent[n].shape, draw[n].shape, strict=True)}
    lengths = {(new, length) for new, length in lengths if new > length}
    if alike := [
        n for n in derived if lengths & {*zip(values[n].shape, old[n].shape, strict=True)}
    ]:
        held = {name: value for name, value in latent.items() if name not in growth.grown}
        again = program.values(second, growth.fill(second, draw) | held)
        found["spread"] = pairs(again, {n: values[n][corner(old[n].shape)] for n in alike})
    if fitted.is_continued:
        data = [
            name
            for name in longer
            if fitted.program.sites[name].kind == "observed"
            and trace[name]["fn"].batch_shape != before[name]["fn"].batch_shape
            and _event(trace[name]) == _event(before[name])
        ]
        simulated = {name: old[name] for name in old.keys() & latent.keys() - draw.keys()}
        simulated = {n: a for n, a in simulated.items() if n in data or a.shape == latent[n].shape}
        continued = program.run(key, given | simulated)
        found["values"] = pairs(values_in(continued), {name: old[name] for name in derived})
        found["data"] = densities(continued, data)
    return found


def _is_longer(new: tuple[int, ...], old: tuple[int, ...]) -> bool:
    return len(new) == len(old) and new != old and bool((np.array(new) >= old).all())


def _event(site: dict) -> tuple[int, ...]:
    return site["fn"].event_shape
