"""From a traced description to a `Model` whose results carry the sites' names."""

import copy
import math
from collections.abc import Collection

import jax
import numpy as np

from marco.core._model import DerivedInit, Labels, Model
from marco.core._variables import unflatten
from marco.core._warnings import warn
from marco.frontends._agreement import check_agreement
from marco.frontends._description import Arrays, Site
from marco.frontends._links import Links, without_missing_responses
from marco.frontends._selection import select, sized
from marco.frontends._traced import Traced
from marco.routes._choice import first_plan
from marco.routes._frame import Frame


def derive_model(traced: Traced, names: list[str] | None) -> Model:
    """`names` are the sites to marginalise, or None to find them."""
    whole, traced = traced, without_missing_responses(traced, names)
    sites, links = traced.description.latent, Links(traced, names)
    rng = np.random.default_rng(0)
    traced.check_indices(_start(sites, rng))

    plan, reasons = select(sites, names, lambda in_x: first_plan(links.structure(in_x)))
    model = plan(lambda in_x: _frame(traced, in_x, names, reasons, copy.deepcopy(rng)))
    check_agreement(whole)  # last, so that a model too large to evaluate is refused as that
    _warn_if_unobserved(traced)
    return model


def _frame(
    traced: Traced,
    in_x: Collection[str],
    names: list[str] | None,
    reasons: dict[str, str],
    rng: np.random.Generator,
) -> Frame:
    sites, (x, y) = traced.description.latent, traced.split(in_x)
    x_like, y_like = ({name: traced.like[name] for name in part} for part in (x, y))
    moved, readout = {name: sites[name] for name in y}, traced.readout(x)

    def init(key: jax.Array) -> Arrays:
        size = sum(math.prod(site.shape) for site in moved.values())
        steps = unflatten(y_like, jax.random.uniform(key, (size,), minval=-1.0, maxval=1.0))
        return {name: site.centre + site.spread * steps[name] for name, site in moved.items()}

    def show(point: Arrays) -> str:
        assert readout.marginal is not None
        values = readout.marginal(point)
        return ", ".join(f"{name} = {np.asarray(values[name])}" for name in y if name in values)

    flat = tuple(name for name, site in sites.items() if site.flat)
    axes = traced.description.axes
    labels = Labels(
        summary=_summary(traced, x, y, reasons),
        attrs={"marginalized": ", ".join(x), **traced.description.attrs},
        axes=axes._replace(by_default=axes.by_default or names is None),
        observations=traced.observations(x),
        constants=traced.constants(),
        flat=flat,
        improper=tuple(name for name in flat if not traced.in_a_factor(name)),
        unnormalised=traced.description.unnormalised or "it has a factor" * traced.has_factors,
    )
    starts = DerivedInit(init, lambda rng: _start(moved, rng), traced.log_prior(x))
    return Frame(x_like, starts, _start(moved, rng, (8,)), show, readout, labels)


def _start(sites: dict[str, Site], rng: np.random.Generator, lead: tuple[int, ...] = ()) -> Arrays:
    return {n: s.centre + s.spread * rng.uniform(-1, 1, lead + s.shape) for n, s in sites.items()}


def _summary(traced: Traced, x: list[str], y: list[str], reasons: dict[str, str]) -> str:
    sites = traced.description.latent
    lines = [
        f"MarCo model, from {traced.description.language}",
        f"  marginalised: {sized({name: sites[name].shape for name in x})}",
        f"  sampled: {sized({name: sites[name].shape for name in y})}",
    ]
    moved = "joins y, so that the rest falls into groups"
    return "\n".join(lines + [f"    {name} {reasons.get(name, moved)}" for name in y])


def _warn_if_unobserved(traced: Traced) -> None:
    """A factor may be the likelihood, unless an argument that is None has a latent site's name."""
    found = traced.description
    unset = [name for name, value in found.arguments.items() if value is None]
    data = [node for node in traced.observed.values() if node.size > 1]
    if data or ((traced.observed or traced.has_factors) and not found.latent.keys() & unset):
        return
    hint = f" These arguments are None: {', '.join(unset)}." if unset else ""
    warn(
        "No site is observed, so the draws will be from the prior. If that is not meant, pass "
        f"the data to the model.{hint}"
    )
