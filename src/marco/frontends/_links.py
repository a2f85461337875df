"""Which observed sites take x through a link, and what becomes of their missing responses."""

import math
from collections.abc import Collection

import jax.numpy as jnp
import numpy as np

from marco.core._arguments import listed
from marco.frontends._description import Arrays, Evaluation
from marco.frontends._traced import Traced
from marco.likelihoods._general import Terms
from marco.likelihoods._split import Response, Split
from marco.routes._choice import Structure

# A normal's scale with no more elements than this stays in y, and leaves the likelihood Gaussian.
FEW_SCALES = 20
# Missing responses stay latent sites under these, which may be Gaussian or depend on the others.
_KEPT = ("Normal", "LogNormal", "MultivariateNormal", "MvNormal", "PartialObserved")


class Links:
    """`names` are the sites that the user asked to marginalise, or None."""

    def __init__(self, traced: Traced, names: list[str] | None) -> None:
        self._traced, sites = traced, traced.description.latent
        free = {name for name, site in sites.items() if not site.support and not site.imputes}
        free = free if names is None else set(names)

        def elements(names: Collection[str]) -> int:
            return sum(math.prod(sites[name].shape) for name in names)

        # For each observed site, the latent sites that would make it other than Gaussian.
        self.inputs: dict[str, tuple[Response, set[str]]] = {}
        for name, response in traced.responses().items():
            found = {key: traced.sites_in(at) & free for key, at in response.parameters.items()}
            inputs = set().union(*found.values())
            if response.family == "normal":
                inputs = found["scale"]
                is_field = elements(inputs) > max(FEW_SCALES, elements(found["mean"] - inputs))
                inputs = inputs if names or is_field or inputs == free else set()
            if inputs:
                self.inputs[name] = response, inputs

    def structure(self, in_x: Collection[str]) -> Structure:
        traced, rng = self._traced, np.random.default_rng(0)
        (x, y), sites = traced.split(in_x), traced.description.latent
        # Off the centre, where a symmetry might hold Newton's method still.
        start = [
            sites[n].centre + sites[n].spread * rng.uniform(-0.1, 0.1, sites[n].shape) for n in x
        ]
        nodes = {name: traced.sites[name] for name in x}, [traced.sites[name] for name in y]
        graph = Terms(*nodes, traced.part("elements"), start)
        shapes, responses = self._shapes(in_x), self._entered(in_x)
        return Structure(traced.density(in_x), shapes, traced.labels, responses, self.split, graph)

    def split(self, in_x: Collection[str]) -> Split:
        trace = self._traced.density(in_x, whole=True)
        return Split(trace, self._shapes(in_x), self._traced.labels, self._entered(in_x))

    def _shapes(self, in_x: Collection[str]) -> dict[str, tuple[int, ...]]:
        return {name: self._traced.like[name].shape for name in sorted(in_x)}

    def _entered(self, in_x: Collection[str]) -> list[Response]:
        return [response for response, inputs in self.inputs.values() if inputs & set(in_x)]


def without_missing_responses(traced: Traced, names: list[str] | None) -> Traced:
    """Sum out the sites that impute them: each sums to one, if nothing else depends on it.

    They are drawn afterwards, as predictions are.
    """
    found = traced.description
    imputed = [name for name, site in found.latent.items() if site.imputes]
    linked = Links(traced, names).inputs if imputed else {}
    missing = [
        name
        for name in imputed
        if found.latent[name].discrete
        or found.latent[name].family not in _KEPT
        or name.removesuffix("unobserved") + "observed" in linked
    ]
    if not missing:
        return traced
    own = [label for label, site in traced.owners.items() if site in missing]
    if others := [label for label in traced.using(missing, "terms") if label not in own]:
        if not any(found.latent[name].discrete for name in missing):
            return traced
        raise ValueError(
            f"The missing responses in {listed(missing)} are discrete, and {others[0]} depends on "
            "them, so they can be neither sampled nor summed out. Drop those rows."
        )
    unknown = traced.using(missing, "values")

    def evaluate(values: Arrays) -> Evaluation:
        whole = found.evaluate(values | {n: jnp.zeros(found.latent[n].shape) for n in missing})
        return whole._replace(
            terms={label: term for label, term in whole.terms.items() if label not in own},
            reference={},
            values={name: value for name, value in whole.values.items() if name not in unknown},
        )

    def unconstrain(values: Arrays) -> Arrays:
        filled = values | {name: jnp.ones(found.latent[name].shape) for name in missing}
        return {name: y for name, y in found.unconstrain(filled).items() if name in values}

    latent = {name: site for name, site in found.latent.items() if name not in missing}
    impute = None if found.view else traced.imputer(missing)
    return Traced(
        found._replace(latent=latent, evaluate=evaluate, unconstrain=unconstrain, impute=impute)
    )
