"""Which sites to try as x where the density goes row by row: the effects, and what joins them."""

import math
from collections.abc import Callable, Collection

from marco.core._refusal import Refusal
from marco.frontends._traced import Traced
from marco.routes._rowwise import RowwiseProof
from marco.tracing._predictors import Predictors

FEWEST_EFFECTS = 5  # elements of the largest site
FEW_HYPERPARAMETERS = 12  # elements of a site that would need a predictor of its own
MOST_MOVED = 6  # elements that stay in y, so that the rest falls into groups


def effects(
    traced: Traced, prove: Callable[[set[str]], RowwiseProof | Refusal]
) -> RowwiseProof | None:
    sizes = {name: math.prod(site.shape) for name, site in traced.description.latent.items()}
    taken: set[str] = set()
    proof, small = None, []
    for name in sorted(sizes, key=lambda name: -sizes[name]):
        is_large = sizes[name] >= FEWEST_EFFECTS
        is_large &= sizes[name] > FEW_HYPERPARAMETERS or all(sizes[n] == sizes[name] for n in taken)
        if not is_large:
            small += [name] if sizes[name] and taken and _only_shifts(traced, taken, name) else []
        elif not isinstance(found := prove(taken | {name}), Refusal):
            proof, taken = found, taken | {name}
        elif found.kind == "another route":  # all is Gaussian so far
            taken |= {name}
    is_grouped = proof and proof.has_small_groups and sum(sizes[n] for n in small) <= MOST_MOVED
    if small and not is_grouped and not isinstance(found := prove({*taken, *small}), Refusal):
        proof = found
    return None if proof is None or proof.is_a_regression else proof


def _only_shifts(traced: Traced, taken: Collection[str], name: str) -> bool:
    """Whether it adds no predictor to any term but its own prior, as a fixed effect does not."""
    terms = [n for label, n in traced.part("elements").items() if traced.owners.get(label) != name]
    before, after = (
        Predictors([traced.sites[site] for site in sites], terms)
        for sites in (taken, [*taken, name])
    )
    is_real = not traced.description.latent[name].support
    return is_real and all(len(after.of([term])) <= len(before.of([term])) for term in terms)
