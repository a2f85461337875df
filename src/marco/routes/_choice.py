"""The routes for a traced density, which are tried in turn."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from marco.core._model import Model
from marco.core._refusal import Refusal, or_refusal
from marco.likelihoods._general import GeneralSplit, Terms
from marco.likelihoods._split import Response, Split
from marco.routes._counts import Proof, count_model
from marco.routes._derivation import Derivation
from marco.routes._frame import Frame
from marco.routes._rowwise import RowwiseProof
from marco.routes.gaussian._route import build_model
from marco.tracing._proof import not_quadratic


class Structure(NamedTuple):
    """A traced density, for one choice of x."""

    trace: Any  # from x's leaves and then y's to the terms
    x_shapes: Mapping[str, tuple[int, ...]]
    labels: Sequence[str]  # of the terms
    responses: Sequence[Response]  # the observed sites that x may enter through a link
    split: Callable[[Collection[str]], Split]  # for x, or for some of its sites
    graph: Terms


# Builds the model, given the frame for x or for some of its sites. Nothing is compiled until then.
Plan = Callable[[Callable[[Collection[str]], Frame]], Model]
Route = Callable[[Structure], Plan | Refusal]

_ELSEWHERE = Refusal("another route", "", "The likelihood is not of a kind that this route takes.")


def _gaussian(structure: Structure) -> Plan | Refusal:
    """A normal's scale may only seem to hold x, so such a response is given a try."""
    if any(response.family != "normal" for response in structure.responses):
        return _ELSEWHERE
    density = structure.trace, structure.x_shapes, structure.labels
    found = or_refusal(partial(Derivation, *density, perturbs=True))
    if isinstance(found, Refusal):
        return found
    return lambda frame: build_model(found, *frame(structure.x_shapes))


def _counts(structure: Structure) -> Plan | Refusal:
    if not structure.responses:
        return _ELSEWHERE
    found = or_refusal(lambda: Proof(structure.split(structure.x_shapes)))
    return found if isinstance(found, Refusal) else partial(count_model, found, structure.split)


def prove_rowwise(structure: Structure) -> RowwiseProof | Refusal:
    def prove() -> RowwiseProof | Refusal:
        sizes = {name: math.prod(shape) for name, shape in structure.x_shapes.items()}
        with np.errstate(all="ignore"):
            linked = not_quadratic(structure.trace, sizes, structure.labels)
        return RowwiseProof(GeneralSplit(structure.graph, linked)) if linked else _ELSEWHERE

    return or_refusal(prove)


def _rowwise(structure: Structure) -> Plan | Refusal:
    if isinstance(found := prove_rowwise(structure), Refusal):
        return found
    return lambda frame: found.model(frame(structure.x_shapes))


RECOGNISED: tuple[Route, ...] = (_gaussian, _counts)
ROUTES = (*RECOGNISED, _rowwise)


def first_plan(structure: Structure, routes: Sequence[Route] = ROUTES) -> Plan | Refusal:
    """If every route refuses, the refusal of the one that got furthest."""
    refusals = []
    for route in routes:
        if not isinstance(found := route(structure), Refusal):
            return found
        refusals.append(found)
    return min(reversed(refusals), key=lambda one: (one == _ELSEWHERE, one.kind == "no link"))
