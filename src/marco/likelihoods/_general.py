"""A density as Gaussian terms, plus rows that are any functions of a few linear predictors.

Nothing is known of those functions. They are the user's own computation, cut at the predictors.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marco.core._arguments import listed
from marco.core._refusal import Refusal, RefusalError
from marco.likelihoods._interface import Leaves
from marco.likelihoods._layout import lay_out
from marco.likelihoods._stein import SteinLikelihood, cubature, pseudo_terms
from marco.symbolic._graph import Node, history, program
from marco.symbolic._polynomial import Polynomial, concatenate
from marco.tracing._predictors import Degree, Predictors
from marco.tracing._reach import MOST_PREDICTORS, Reach

_VALUE_WORK = 0.4  # gradients


class Terms(NamedTuple):
    """A density's graph, for one choice of x."""

    x: Mapping[str, Node]
    y: Sequence[Node]
    terms: Mapping[str, Node]  # arrays that sum to the log density, by their labels
    start: Leaves  # an x to search from


class GeneralSplit:
    """A `Rowwise`, whose rows come from the terms that are `linked`. It may raise RefusalError."""

    log_concave = False

    def __init__(self, graph: Terms, linked: Collection[str]) -> None:
        self.x_shapes = {name: node.shape for name, node in graph.x.items()}
        self.sizes = {name: node.size for name, node in graph.x.items()}
        self.linked = [label for label in graph.terms if label in linked]
        self._labels = [label for label in graph.terms if label not in linked]
        self._start, arguments = graph.start, [*graph.x.values(), *graph.y]
        self._like = [jax.ShapeDtypeStruct(node.shape, np.float64) for node in arguments]
        terms = [graph.terms[label] for label in self.linked]
        entry = Predictors(graph.x.values(), terms)
        summands = {label: _summands(entry, graph.terms[label]) for label in self.linked}
        self._predictors = entry.of([node for nodes in summands.values() for node in nodes])
        free = {node for node in history(terms) if entry.degree(node) == Degree.FREE}
        reach = Reach(self._predictors, free)
        rows = {
            node: found
            for label, nodes in summands.items()
            for one in nodes
            for node, found in self._narrow(entry, reach, one, label).items()
        }
        self.eta_size = sum(node.size for node in self._predictors)
        every = concatenate(list(rows.values()))
        if not every.has_x:
            raise self._refusal(self.linked[0])
        self.layout = lay_out(every, self.eta_size)
        if len(self.layout.predictors) > MOST_PREDICTORS:
            raise self._refusal(self.linked[-1])
        self.rows = self.layout.predictors.shape[1]
        self.conditions = [check.conditions for check in reach.checks]
        nodes = len(cubature(self.layout)[0])
        self.work, self.summands = _VALUE_WORK * nodes, every.size * nodes

        # What is free of x is computed once for each y, and not at each η.
        outputs = [*rows, *(check.node for check in reach.checks), *terms]
        inner = history(outputs, lambda node: node in free or node in self._predictors)
        used = [*outputs, *(one for node in inner if node.origin for one in node.origin[1])]
        fixed = [node for node in dict.fromkeys(used) if node in free and not node.known]
        self._fixed = program(arguments, fixed)
        self._summands = program([*self._predictors, *fixed], outputs[: -len(terms)])
        self._usually = [check.usually for check in reach.checks]
        self._total = program([*rows, *fixed], terms)
        self._shapes, self._is_whole = [node.shape for node in rows], [n in terms for n in rows]
        self._gaussian = program(arguments, [graph.terms[label] for label in self._labels])
        self._terms = program(arguments, list(graph.terms.values()))
        self._eta = program(arguments, self._predictors)

    @property
    def predictors(self) -> Any:
        """The trace of η."""
        return jax.make_jaxpr(self._eta)(*self._like)

    def with_pseudo_data(self) -> tuple[Any, list[str]]:
        pseudo, sites = self.zero_data(1.0), len(self.x_shapes)

        def terms(*leaves: Any) -> list[Array]:
            own, data = leaves[: len(self._like)], leaves[len(self._like) :]
            eta = self.layout.by_slot(self.eta(own[:sites], own[sites:]))
            return list(map(jnp.sum, [*self._gaussian(*own), pseudo_terms(eta, *data)]))

        labels = [*self._labels, f"the predictors of {', '.join(self.linked)}"]
        return jax.make_jaxpr(terms)(*self._like, *pseudo), labels

    def zero_data(self, weight: float) -> list[np.ndarray]:
        slots, rows = shape = self.layout.predictors.shape
        couplings = [np.zeros((math.comb(slots, 2), rows))] * (slots > 1)
        return [np.full(shape, weight), np.zeros(shape), *couplings]

    def eta(self, x: Leaves, y: Leaves) -> Array:
        return jnp.concatenate([part.ravel() for part in self._eta(*x, *y)])

    def likelihood(self, y: Leaves) -> SteinLikelihood:
        fixed = self._fixed(*(jnp.zeros(shape) for shape in self.x_shapes.values()), *y)
        sizes, count = [node.size for node in self._predictors], len(self._shapes)
        # The terms are affine in their summands, so each summand has a factor that is free of x.
        constant, factors = jax.value_and_grad(
            lambda summands: jnp.stack(list(map(jnp.sum, self._total(*summands, *fixed)))).sum()
        )(list(map(jnp.zeros, self._shapes)))

        def rows(eta: Array) -> tuple[Array, Any]:
            parts = jnp.split(eta, np.cumsum(sizes)[:-1])
            predictors = (a.reshape(n.shape) for a, n in zip(parts, self._predictors, strict=True))
            found = self._summands(*predictors, *fixed)
            summands = [
                (part if is_whole else jnp.where(factor == 0, 0.0, factor * part)).ravel()
                for part, factor, is_whole in zip(found, factors, self._is_whole, strict=False)
            ]
            usual = [a.all() == b for a, b in zip(found[count:], self._usually, strict=True)]
            return self.layout.summed(jnp.concatenate(summands)), jnp.array(usual, bool).all()

        return SteinLikelihood(rows, constant, lambda: self.eta(self._start, y), self.layout, sizes)

    def log_joint(self, x: Leaves, y: Leaves) -> Array:
        return jnp.stack(list(map(jnp.sum, self._terms(*x, *y)))).sum()

    def check_agreement(self, x: Leaves, y: Leaves) -> None:
        """The rows are the user's own computation."""

    def _narrow(
        self, entry: Predictors, reach: Reach, node: Node, label: str
    ) -> dict[Node, Polynomial]:
        """The arrays that `node` is a sum of, which each depend on few predictors."""
        found, pending = {}, [node]
        while pending:
            if (depends := reach(node := pending.pop())) is not None:
                found[node] = depends
            elif entry.is_sum(node):
                pending += entry.inputs(node)
            else:
                raise self._refusal(label)
        return found

    def _refusal(self, label: str) -> RefusalError:
        reason = (
            f"{listed(self.x_shapes)} cannot be integrated out: {label} is not Gaussian there, nor "
            f"a sum of rows that each depend on at most {MOST_PREDICTORS} linear predictors."
        )
        cure = "Name fewer sites in `marginalize`, or leave it out, and the model will run."
        return RefusalError(Refusal("no rows", label, reason, cure))


def _summands(entry: Predictors, term: Node) -> list[Node]:
    """A term that is one number may be the sum of arrays."""
    sums = history([term], lambda n: n.size > 1 or not entry.degree(n) or not entry.is_sum(n))
    below = [term, *(one for node in sums for one in entry.inputs(node))]
    return [node for node in dict.fromkeys(below) if node not in sums and entry.degree(node)]
