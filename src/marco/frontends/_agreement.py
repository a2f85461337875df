"""Compares our reading of a model with its own library's, and refuses a difference."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._warnings import warn
from marco.frontends._description import Arrays, LatentSite
from marco.frontends._traced import Traced
from marco.runtime.compiling._programs import jit
from marco.runtime.compiling._xla import QUICKER_CODEGEN, UNOPTIMISED, supported
from marco.symbolic._graph import Node, history, program

_RADII = (3.0, 10.0, 100.0)  # around the start, in units of its spread
_CONSTRAINED_REACH = 10.0  # further out, a constrained value rounds to the edge of its support
_WORK = 1e6  # points × the elements of the largest array
_FEWEST_POINTS, _MOST_POINTS = 4, 96
_TOLERANCE = 1e-4  # PyTensor keeps some constants in single precision
_UNDERFLOW = -700.0  # below this log density, a right formula may give none
_NUDGES = (1e-6, -2e-6, 5e-3, -1e-2)

Pairs = dict[str, tuple[np.ndarray, np.ndarray]]  # a term's label -> (ours, the library's)


def check_agreement(traced: Traced) -> None:
    """Our density is cheap once compiled, so it looks among many points for each side of each
    branch. The library's is evaluated at the first few, and wherever a side is new."""
    found, rewritten = traced.description, traced.part("reference")
    elements = traced.part("elements")
    terms = elements if found.references else {label: elements[label] for label in rewritten}
    if not terms:
        return
    nodes = history([*terms.values(), *rewritten.values()])
    count = int(np.clip(_WORK // max(1, *(n.size for n in nodes)), _FEWEST_POINTS, _MOST_POINTS))
    powers = [node for node in nodes if node.origin and node.origin[0].name == "exp"]
    run = program(traced.arguments, (terms, rewritten, _conditions(nodes), powers))

    @partial(jit, options=supported(UNOPTIMISED | QUICKER_CODEGEN))
    def measure(point: Arrays) -> tuple[Arrays, Arrays, jax.Array, jax.Array]:
        ours, theirs, conditions, exponentials = run(*point.values())
        sides = jnp.array([[one.all(), one.any()] for one in conditions], bool)
        return ours, theirs, sides, jnp.array([jnp.isinf(one).any() for one in exponentials]).any()

    def both(point: Arrays) -> Pairs:
        ours, theirs, *_ = measure(point)
        for reference in found.references:
            if not _differences(_paired(ours, theirs := reference(point))):
                break
        return _paired(ours, theirs)

    seen: set[tuple[int, bytes]] = set()
    compared = False
    for number, point in enumerate(_points(found.latent, count)):
        *_, taken, overflows = measure(point)
        sides = set(enumerate(map(bytes, np.asarray(taken))))
        if compared and number >= max(2, count // 24) and sides <= seen:
            continue
        seen |= sides
        compared |= bool(pairs := both(point))
        for label, i in _differences(pairs):
            ours, theirs = (values[i] for values in pairs[label])
            if overflows and np.isinf(theirs):  # its formula met ∞ − ∞, and ours did not
                continue
            nearby = (both(_nudged(found.latent, point, step)).get(label) for step in _NUDGES)
            # Rounding error changes completely when the point moves a little. A misreading stays.
            if all(pair and _is_gap(pair[0][i], pair[1][i], ours - theirs) for pair in nearby):
                raise ValueError(
                    f"MarCo reads a log density of {ours:.6g} for {label}, where it is "
                    f"{theirs:.6g} in {found.language}, at {_shown(point)} (unconstrained). The "
                    "draws would follow another posterior. Write that part in another way, and "
                    "please report the difference."
                )
    if not compared:
        warn(
            f"{found.language} could not evaluate this model at any point that was tried, so "
            "MarCo's reading of it has not been checked."
        )


def _conditions(nodes: list[Node]) -> list[Node]:
    origins = (node.origin for node in nodes if node.origin)
    choices = (operands[0] for op, operands, _ in origins if op.name in ("select_n", "cond"))
    return [node for node in dict.fromkeys(choices) if not node.known]


def _points(sites: Mapping[str, LatentSite], count: int) -> Iterator[Arrays]:
    """In pairs, on opposite sides of the start. Few sites go far at a time, since a huge term
    would hide a difference in its rounding."""
    rng, turns = np.random.default_rng(0), min(len(sites), _MOST_POINTS // 8)
    for pair in range(count // 2):
        lap, turn = divmod(pair - 1, turns)
        steps = {}
        for place, (name, site) in enumerate(sorted(sites.items())):
            radius = _RADII[lap % len(_RADII)] if pair and place % turns == turn else 1.0
            reach = np.minimum(radius * site.spread, _CONSTRAINED_REACH if site.support else np.inf)
            steps[name] = (not site.discrete) * reach * rng.uniform(-1, 1, site.shape)
        for sign in (1, -1):
            yield {name: sites[name].centre + sign * step for name, step in steps.items()}


def _nudged(sites: Mapping[str, LatentSite], point: Arrays, step: float) -> Arrays:
    return {n: at + step * sites[n].spread * (not sites[n].discrete) for n, at in point.items()}


def _paired(ours: Arrays, theirs: Arrays) -> Pairs:
    def flat(term: Any) -> np.ndarray:
        values = np.ravel(np.asarray(term, float))
        return np.where(np.isfinite(values), values, -np.inf)  # samplers reject them all alike

    return {label: (flat(ours[label]), flat(term)) for label, term in theirs.items()}


def _differences(pairs: Pairs) -> list[tuple[str, int]]:
    """Each term that differs, with the first element that does."""
    found = []
    for label, (ours, theirs) in pairs.items():
        underflows = (np.maximum(ours, theirs) < _UNDERFLOW) & np.isinf(ours + theirs)
        differs = ~np.isclose(ours, theirs, _TOLERANCE, _TOLERANCE) & ~underflows
        found += [(label, i) for i in np.flatnonzero(differs)[:1]]
    return found


def _is_gap(ours: float, theirs: float, gap: float) -> bool:
    return math.isclose(float(ours) - float(theirs), gap, rel_tol=0.1)


def _shown(point: Arrays) -> str:
    with np.printoptions(precision=4, threshold=8):
        return ", ".join(f"{name} = {np.array2string(np.asarray(v))}" for name, v in point.items())
