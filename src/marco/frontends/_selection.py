"""Which sites are marginalised: those that the user names, or as many as can be."""

import difflib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from marco.core._arguments import listed
from marco.core._refusal import Refusal, RefusalError
from marco.frontends._description import Description, LatentSite
from marco.routes._choice import Plan
from marco.solvers._choice import too_dense
from marco.symbolic._polynomial import MAX_DENSE

_KINDS = {"observed": "observed", "deterministic": "deterministic", "param": "a fixed parameter"}


def requested(marginalize: Any) -> list[str] | None:
    if marginalize is None:
        return None
    is_list = isinstance(marginalize, Iterable) and not isinstance(marginalize, str)
    names = list(marginalize) if is_list else [marginalize]
    # PyMC's variables stand for their names.
    names = [getattr(name, "name", name) for name in names]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"`marginalize` must be a list of site names, and is {marginalize!r}.")
    return names


def check_sites(found: Description, names: list[str] | None) -> None:
    """What can be refused before the density is traced."""
    valid = f"The latent sites are {listed(found.latent)}." if found.latent else "It has none."
    if names == []:
        raise ValueError(f"`marginalize` is empty. Leave it out, or name a latent site. {valid}")
    for name in names or ():
        if kind := found.other.get(name):
            cure = " Marginalise the sites it is made from." * (kind == "deterministic")
            raise ValueError(f"Site {name!r} is {_KINDS[kind]}, not latent.{cure} {valid}")
        if name not in found.latent:
            close = difflib.get_close_matches(name, found.latent, n=1)
            guess = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"The model has no latent site {name!r}.{guess} {valid}")
    for name, site in found.latent.items():
        named = name in (names or ())
        if site.discrete and (named or not site.imputes):
            raise ValueError(
                f"Site {name!r} ({site.family}) is discrete, so it cannot be "
                f"{'Gaussian' if named else 'sampled by MarCo'}. Observe it, or sum it out "
                "of the model."
            )
        if named and site.coupled > MAX_DENSE:
            raise too_dense(site.coupled, [name])
    if not any(math.prod(found.latent[name].shape) for name in names or found.latent):
        cause = f"no elements in {listed(names)}" if names else "the model has no latent site"
        raise ValueError(f"There is nothing to marginalise: {cause}.")


def select(
    sites: Mapping[str, LatentSite],
    names: list[str] | None,
    plan: Callable[[set[str]], Plan | Refusal],
) -> tuple[Plan | None, dict[str, str]]:
    """The plan for the chosen sites, if any, and why each site that it leaves out is left."""
    if names is None:
        return _greedily(sites, plan)
    # The user never named the sites that impute missing data, and they are as long as the data.
    imputed = {name for name, site in sites.items() if site.imputes and not site.support}
    found = plan(taken := imputed | set(names))
    if isinstance(found, Refusal) and taken != set(names):
        found = plan(taken := set(names))
    if isinstance(found, Refusal):
        raise RefusalError(found)
    return found, {n: _unfit(sites[n]) or "is not in `marginalize`" for n in sites.keys() - taken}


def _greedily(
    sites: Mapping[str, LatentSite], plan: Callable[[set[str]], Plan | Refusal]
) -> tuple[Plan | None, dict[str, str]]:
    reasons = {name: reason for name, site in sites.items() if (reason := _unfit(site))}
    candidates = [name for name in sites if name not in reasons]
    candidates.sort(key=lambda name: -math.prod(sites[name].shape))
    # The usual outcome, in one proof.
    if len(candidates) > 1 and not isinstance(found := plan(set(candidates)), Refusal):
        return found, reasons
    taken: set[str] = set()
    best = None
    for name in candidates:
        if isinstance(found := plan(taken | {name}), Refusal):
            reasons[name] = _why_left(found)
        else:
            best, taken = found, taken | {name}
    return best, reasons


def _why_left(refusal: Refusal) -> str:
    if refusal.site:
        return f"is not Gaussian given the others, because of {refusal.site}"
    return f"is too large to integrate out:{refusal.reason.partition(':')[2].rstrip('.')}"


def _unfit(site: LatentSite) -> str:
    if site.support:
        return f"is constrained to {site.support}"
    if site.coupled > MAX_DENSE:
        return (
            f"has a dense covariance of {site.coupled:,} elements, and the limit is {MAX_DENSE:,}"
        )
    return "" if math.prod(site.shape) else "has no elements"


def sized(shapes: Mapping[str, tuple[int, ...]]) -> str:
    parts = (
        f"{name}[{', '.join(map(str, shape))}]" if shape else name for name, shape in shapes.items()
    )
    return ", ".join(parts)
