"""A description, traced once with its own copy of the data. All else is cut from that trace."""

from collections.abc import Callable, Collection, Iterator
from functools import cache, cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from marco.core._model import Observations, Readout
from marco.frontends._description import Arrays, Description
from marco.frontends.groups._likelihood import group_likelihood
from marco.frontends.groups._partition import Densities
from marco.likelihoods._split import Response
from marco.runtime._traces import constants_of, trace_wide
from marco.symbolic._graph import Node, program
from marco.tracing._indices import Watcher, check_indices
from marco.tracing._interpreter import Interpreter, arguments_of
from marco.tracing._work import gradient_work


class Traced:
    """x and y are dicts of sites, so their leaves come in the order of their names."""

    def __init__(self, description: Description) -> None:
        self.description, sites = description, description.latent
        self.like = {n: jax.ShapeDtypeStruct(sites[n].shape, np.float64) for n in sorted(sites)}
        self._keys: list[tuple[str, Any]] = []

        def flat(unconstrained: Arrays) -> list[Any]:
            found = description.evaluate(unconstrained)
            self._factors, self._predict, self.owners = found.factors, found.predict, found.owners
            self._term_of = {name: site.term for name, site in found.observed.items()}
            known = {n: one for n, site in found.observed.items() if (one := site.distribution)}
            self._families = {name: one.family for name, one in known.items()}
            parts: dict[str, Any] = {
                "terms": {label: jnp.sum(term) for label, term in found.terms.items()},
                "values": found.values,
                "elements": found.terms,
                "reference": found.reference,
                "data": {name: site.data for name, site in found.observed.items()},
                "pointwise": {name: site.log_likelihood for name, site in found.observed.items()},
                "parameters": dict(enumerate(found.parameters)),
                "distributions": {
                    (name, key): value
                    for name, one in known.items()
                    for key, value in {"weight": one.weight, **one.parameters}.items()
                },
            }
            if description.view:
                parts["shown"] = description.view.show(found.values)
            self._keys = [(kind, key) for kind, part in parts.items() for key in part]
            return [jnp.asarray(parts[kind][key]) for kind, key in self._keys]

        self._trace, _ = trace_wide(flat, self.like)
        self.arguments = arguments_of(self._trace)
        self.sites = dict(zip(self.like, self.arguments, strict=True))
        leaves = jax.tree.leaves(dict(description.arguments))
        arrays: list[Any] = [a for a in leaves if isinstance(a, np.ndarray | jax.Array)]
        self._watcher = Watcher([array for array in arrays if array.size > 1])
        self._nodes: list[Any] = list(self._watcher.run(self._trace, self.arguments))
        self.labels = list(self.part("terms"))
        # An "observation" that depends on the latent sites is a constraint on them.
        self.observed = {name: node for name, node in self.part("data").items() if node.known}
        self._factors += [term for name, term in self._term_of.items() if name not in self.observed]

    def part(self, kind: str) -> dict[Any, Node]:
        pairs = zip(self._keys, self._nodes, strict=True)
        return {key: node for (found, key), node in pairs if found == kind}

    def _cut(self, count: int, **changes: Any) -> Any:
        jaxpr = self._trace.jaxpr
        return core.ClosedJaxpr(
            jaxpr.replace(outvars=jaxpr.outvars[:count], **changes), self._trace.consts
        )

    def check_indices(self, point: Arrays) -> None:
        count = len(self.labels) + len(self.part("values"))
        point = {name: point[name] for name in self.like}
        check_indices(
            self._watcher, self._trace, self._nodes[:count], len(self.labels), point, self.arguments
        )

    def split(self, in_x: Collection[str]) -> tuple[list[str], list[str]]:
        return [n for n in self.like if n in in_x], [n for n in self.like if n not in in_x]

    def density(self, in_x: Collection[str], whole: bool = False) -> Any:
        """A closed jaxpr from x's leaves and then y's to the terms, or to the `whole` output."""
        variables = dict(zip(self.like, self._trace.jaxpr.invars, strict=True))
        x, y = self.split(in_x)
        count = len(self._keys if whole else self.labels)
        return self._cut(count, invars=[variables[name] for name in x + y])

    def responses(self) -> dict[str, Response]:
        """The observed sites that have a `Distribution`, by their places in the whole output."""
        places, found = {key: place for place, key in enumerate(self._keys)}, {}
        for name, family in self._families.items():
            own = {
                key: places["distributions", (site, key)]
                for site, key in self.part("distributions")
                if site == name
            }
            weight = own.pop("weight")
            found[name] = Response(self._term_of[name], family, places["data", name], weight, own)
        return found

    def sites_in(self, place: int) -> set[str]:
        """The latent sites that one output depends on."""
        node = self._nodes[place]
        return {name for name, site in self.sites.items() if node.depends_on([site])}

    def using(self, sites: Collection[str], kind: str) -> list[str]:
        """The "terms" or "values" that depend on any of these sites."""
        arguments = [self.sites[name] for name in sites]
        return [key for key, node in self.part(kind).items() if node.depends_on(arguments)]

    @cached_property
    def work(self) -> float:
        """Of the joint density's gradient."""
        return gradient_work(list(self.part("elements").values()))

    @property
    def has_factors(self) -> bool:
        return bool(self._factors)

    def in_a_factor(self, site: str) -> bool:
        terms = self.part("terms")
        return any(terms[label].depends_on([self.sites[site]]) for label in self._factors)

    def readout(self, in_x: Collection[str]) -> Readout:
        """Sites that do not depend on x are reported even when x is not drawn."""
        (x, y), view = self.split(in_x), self.description.view
        values, impute = self.part("shown" if view else "values"), self.description.impute
        on_x = [self.sites[name] for name in x]
        with_x = {name: node for name, node in values.items() if node.depends_on(on_x)}
        without_x = {name: node for name, node in values.items() if name not in with_x}
        return Readout(
            self._reader(y, without_x),
            self._reader(x + y, with_x),
            self.unconstrainer(x),
            view.recover if view else None,
            impute and (lambda key, x, y: impute(key, x | y)),
        )

    def log_prior(self, in_x: Collection[str]) -> Callable[[Arrays], Any]:
        """The terms of y's own sites, less any that depend on x."""
        x, y = self.split(in_x)
        others = {*self._term_of.values(), *self._factors, *self.using(x, "terms")}
        read = self._reader(y, {k: n for k, n in self.part("terms").items() if k not in others})
        return lambda point: sum(read(point).values(), jnp.zeros(()))

    def observations(self, in_x: Collection[str]) -> Observations | None:
        if not self.observed:
            return None
        x, y = self.split(in_x)
        pointwise = {n: node for n, node in self.part("pointwise").items() if n in self.observed}
        data = {name: np.array(node.value) for name, node in self.observed.items()}

        predict = self.simulator(x + y, tuple(data))
        groups = cache(lambda: group_likelihood(self._densities()))
        return Observations(data, self._reader(x + y, pointwise), predict, groups)

    def simulator(self, order: list[str], names: tuple[str, ...]) -> Callable[..., Arrays]:
        """(key, the latent sites in this order) -> new data for the sites `names`."""
        parameters, simulate = self._reader(order, self.part("parameters")), self._predict
        return lambda key, *sites: simulate(key, list(parameters(*sites).values()), names)

    def imputer(self, missing: list[str]) -> Callable[[jax.Array, Arrays], Arrays]:
        """(key, the other sites) -> the values that depend on these, which are drawn afresh."""
        order, values = list(self.like), self.part("values")
        blank = {name: np.zeros(self.like[name].shape) for name in missing}
        continuous = [name for name in missing if not self.description.latent[name].discrete]
        simulate, unconstrain = self.simulator(order, tuple(missing)), self.unconstrainer(())
        read = self._reader(order, {name: values[name] for name in self.using(missing, "values")})

        def impute(key: jax.Array, sites: Arrays) -> Arrays:
            drawn = simulate(key, sites | blank)
            own = {name: drawn[name] for name in continuous}
            return read(unconstrain(own, sites | drawn) if own else sites | drawn)

        return impute

    def _densities(self) -> Densities:
        data = {term: name for name, term in self._term_of.items() if name in self.observed}
        found = self.description
        return Densities(
            found.latent,
            self.sites,
            self.part("elements"),
            data,
            self.owners,
            normalised=not found.unnormalised,
        )

    def constants(self) -> dict[str, np.ndarray]:
        """Less the arguments that are in `observed_data` under the same name."""
        return {
            name: array
            for name, array in self.description.constants.items()
            if name not in self.observed
            or not np.array_equal(array, self.observed[name].value, equal_nan=True)
        }

    def all_data(self) -> Iterator[Any]:
        return constants_of(self._trace)

    def unconstrainer(self, in_x: Collection[str]) -> Callable[[Arrays, Arrays], Arrays]:
        """(some sites of y on their own scale, y) -> that y, with those put in."""
        (x, y), like, invert = self.split(in_x), self.like, self.description.unconstrain
        latent = {name: node for name, node in self.part("values").items() if name in like}
        constrain = self._reader(x + y, latent)

        def unconstrain(given: Arrays, start: Arrays) -> Arrays:
            # A site's support may depend on the others.
            values = constrain({name: np.zeros(like[name].shape) for name in x}, start) | given
            with jax.core.eval_context():
                trace, _ = trace_wide(invert, values)
                arguments = arguments_of(trace)
                nodes = dict(zip(like, Interpreter().run(trace, arguments), strict=True))
                run = program(arguments, {name: nodes[name] for name in given})
            return start | run(*jax.tree.leaves(values))

        return unconstrain

    def _reader(self, sites: list[str], nodes: dict[Any, Node]) -> Callable[..., Arrays]:
        inputs = [self.sites[name] for name in sites]
        built = cache(lambda: program(inputs, list(nodes.values())))

        def read(*trees: Arrays) -> Arrays:
            leaves = [jnp.asarray(leaf, jnp.float64) for leaf in jax.tree.leaves(trees)]
            with jax.core.eval_context():  # the constants are computed, not traced
                run = built()
            return dict(zip(nodes, run(*leaves), strict=True))

        return read
