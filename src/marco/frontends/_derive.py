"""From a traced description to a `Model` whose results carry the sites' names."""

import copy
import math
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from marco.core._model import DerivedInit, Labels, Model
from marco.core._variables import unflatten
from marco.core._warnings import warn
from marco.frontends._agreement import check_agreement
from marco.frontends._description import Arrays, LatentSite
from marco.frontends._effects import FEWEST_EFFECTS, effects
from marco.frontends._finite import finite_check
from marco.frontends._links import Links, without_missing_responses
from marco.frontends._selection import select, sized
from marco.frontends._traced import Traced
from marco.methods._cheaper import SHORT_Y
from marco.methods._job import strategy_of, with_strategy
from marco.routes._choice import RECOGNISED, ROUTES, first_plan, prove_rowwise
from marco.routes._direct import direct_model
from marco.routes._frame import Frame


def derive_model(traced: Traced, names: list[str] | None) -> Model:
    """`names` are the sites to marginalise, or None to find them."""
    whole, traced = traced, without_missing_responses(traced, names)
    sites, links = traced.description.latent, Links(traced, names)
    rng = np.random.default_rng(0)
    traced.check_indices(_start(sites, rng))

    def frame(in_x: Collection[str]) -> Frame:
        return _frame(traced, in_x, names, reasons, copy.deepcopy(rng))

    routes = RECOGNISED if names is None else ROUTES
    plan, reasons = select(sites, names, lambda in_x: first_plan(links.structure(in_x), routes))
    model = plan and plan(frame)
    # The routes that recognise a density have checked its data.
    is_checked = model is not None and (names is None or not strategy_of(model).x_like)
    check = None if is_checked else finite_check(traced)
    model = _widened(traced, links, model, frame) if names is None else model
    assert model is not None
    if check is not None:
        check()
    check_agreement(whole)  # last, so that a model too large to evaluate is refused as that
    _warn_if_unobserved(traced)
    return model


def _widened(
    traced: Traced, links: Links, model: Model | None, frame: Callable[[Collection[str]], Frame]
) -> Model:
    """What runs if no site is recognised as x, or if the effects are not among those that are.

    A recognised model keeps its functions, which other kernels and the evidence use.
    """
    sizes = {name: node.size for name, node in traced.sites.items()}
    y = [sizes[name] for name in _sampled(model)] if model else list(sizes.values())
    in_x, proof = sum(sizes.values()) - sum(y), None
    if max(y, default=0) >= FEWEST_EFFECTS and (sum(y) > SHORT_Y or max(y) > 2 * in_x):
        proof = effects(traced, lambda in_x: prove_rowwise(links.structure(in_x)))
    if proof is None or proof.derivation.size <= in_x:
        terms = list(traced.part("elements").values())
        return model or direct_model(traced.arguments, terms, frame(()))
    rowwise = proof.model(frame(proof.split.x_shapes))
    if model is None:
        return rowwise
    labels = model._labels._replace(summary=rowwise._labels.summary)
    return replace(with_strategy(model, preferred=rowwise), _labels=labels)


def _sampled(model: Model) -> Collection[str]:
    assert isinstance(model.init, DerivedInit)
    return model.init.on_host(np.random.default_rng(0)).keys()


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
    starts = DerivedInit(
        init, partial(_start, moved), traced.log_prior(x), partial(_start, {n: sites[n] for n in x})
    )
    return Frame(
        x_like,
        starts,
        _start(moved, rng, (8,)),
        show,
        readout,
        labels,
        0.0 if names else traced.work,
    )


def _start(
    sites: dict[str, LatentSite], rng: np.random.Generator, lead: tuple[int, ...] = ()
) -> Arrays:
    return {n: s.centre + s.spread * rng.uniform(-1, 1, lead + s.shape) for n, s in sites.items()}


def _summary(traced: Traced, x: list[str], y: list[str], reasons: dict[str, str]) -> str:
    sites = traced.description.latent
    independent = "nothing, so the draws are independent and exact"
    lines = [
        f"MarCo model, from {traced.description.language}",
        f"  marginalised: {sized({name: sites[name].shape for name in x}) or 'nothing'}",
        f"  sampled: {sized({name: sites[name].shape for name in y}) or independent}",
    ]
    moved = "is sampled, so that the rest falls into independent groups"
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
