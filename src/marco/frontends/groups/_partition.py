"""Which effects and which terms belong to each group, found by moving the effects.

The groups run along one axis of a site. Each bit of the index along it splits the site in two. A
term that changes with both halves ties groups together, and the others spell out their group.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from marco.frontends._description import Arrays, LatentSite
from marco.runtime.compiling._programs import jit
from marco.runtime.compiling._xla import QUICKER_CODEGEN, UNOPTIMISED, supported
from marco.symbolic._graph import Node, program

NONE = -1
_RADII = (1.0, 0.1, 1e-4)  # around the start. A link may be flat at the first, or have no value.
_ROUNDING = 1e-12
_SUMS = {"reduce_sum", "reshape", "squeeze", "broadcast_in_dim", "convert_element_type"}


class Densities(NamedTuple):
    sites: Mapping[str, LatentSite]
    arguments: Mapping[str, Node]  # each site's unconstrained value
    terms: Mapping[str, Node]  # by label, before they are summed
    data: Mapping[str, str]  # the observed site of each term that has one
    owners: Mapping[str, str]  # and the latent site
    normalised: bool


class Partition(NamedTuple):
    """A summand is one element of a term. Groups are numbered by their place along the axis."""

    summands: Callable[[Arrays], jax.Array]  # of every site's unconstrained value
    labels: np.ndarray  # the term of each summand
    group: np.ndarray  # of each summand, or NONE
    effects: dict[str, np.ndarray]  # the group of each element of these sites, or NONE
    axis: tuple[str, int]
    is_prior_whole: bool  # whether every summand of those sites' own densities has been placed


class _Axis(NamedTuple):
    site: str
    axis: int
    place: np.ndarray  # the one place along it that each summand depends on, or NONE


def refuse(reason: str) -> NoReturn:
    raise ValueError(
        f'`log_likelihood="groups"` needs independent groups, and {reason}. Pass '
        "`log_likelihood=True` to leave out one observation at a time, or refit without each part."
    )


def partition(found: Densities) -> Partition:
    """The groups are the finest that there are. Any site that follows them joins their effects."""
    terms = {label: _before_sums(node) for label, node in _without_imputed(found).items()}
    run = program(list(found.arguments.values()), list(terms.values()))
    labels = np.repeat(list(terms), [node.size for node in terms.values()])
    is_data = np.isin(labels, list(found.data))

    def summands(point: Arrays) -> jax.Array:
        parts = run(*(jnp.asarray(point[name], jnp.float64) for name in found.arguments))
        return jnp.concatenate([jnp.ravel(part) for part in parts])

    def reach(axis: _Axis) -> tuple[int, int]:
        used = axis.place[is_data & (axis.place != NONE)]
        return len(np.unique(used)), len(used)

    axes, ties = _separable_axes(found.sites, summands, labels)
    first = max(axes, key=reach, default=None)
    if first is None or reach(first)[0] < 2:
        refuse(ties[0] if ties else "no site has effects that the observations share out")
    group, members = first.place, {first.site: (first, np.arange(_length(found.sites, first)))}
    for axis in 2 * sorted(axes, key=reach, reverse=True):  # one site may lead to another
        is_new = axis.site not in members
        if is_new and (along := _follow(axis, _length(found.sites, axis), group)) is not None:
            members[axis.site] = axis, along
            group = np.where(group == NONE, np.append(along, NONE)[axis.place], group)

    effects, is_whole = {}, True
    for name, (axis, along) in members.items():
        effects[name] = _spread(along, axis.axis, found.sites[name].shape)
        own = np.isin(labels, [label for label, site in found.owners.items() if site == name])
        is_whole &= bool((axis.place[own] != NONE).all())
    return Partition(summands, labels, group, effects, first[:2], is_whole)


def _follow(axis: _Axis, length: int, group: np.ndarray) -> np.ndarray | None:
    """The group at each place along the axis, if no place meets two."""
    both, along = (axis.place != NONE) & (group != NONE), np.full(length, NONE)
    along[axis.place[both]] = group[both]
    return along if both.any() and (along[axis.place[both]] == group[both]).all() else None


def _separable_axes(
    sites: Mapping[str, LatentSite], summands: Callable[[Arrays], jax.Array], labels: np.ndarray
) -> tuple[list[_Axis], list[str]]:
    """The axes along which no summand has two places, and what ties the others, longest first."""
    compiled = jit(summands, supported(UNOPTIMISED | QUICKER_CODEGEN))
    rng, probes = np.random.default_rng(0), []

    def steps(radius: float) -> Arrays:
        return {n: radius * s.spread * rng.uniform(-1, 1, s.shape) for n, s in sites.items()}

    for radius in _RADII:
        point = {name: sites[name].centre + step for name, step in steps(radius).items()}
        probes.append((point, steps(radius / 8), np.asarray(compiled(point))))
    if not (seen := np.isfinite([values for *_, values in probes]).any(axis=0)).all():
        refuse(f"they cannot be found, as {labels[~seen][0]} has no value near the start")

    def changed(name: str, moved: np.ndarray) -> np.ndarray:
        found = np.zeros(len(labels), bool)
        for point, step, before in probes:
            after = np.asarray(compiled(point | {name: point[name] + moved * step[name]}))
            with np.errstate(invalid="ignore"):
                gap = np.abs(after - before)
            found |= np.isfinite(gap) & (gap > _ROUNDING * np.abs(before))
        return found

    separable, ties = [], []
    every = [(n, i, length) for n, site in sites.items() for i, length in enumerate(site.shape)]
    for name, axis, length in sorted(every, key=lambda one: -one[2]):
        index, used = np.zeros(len(labels), int), np.zeros(len(labels), bool)
        for bit in range(max(length - 1, 0).bit_length()):
            half = _spread(np.arange(length) >> bit & 1, axis, sites[name].shape)
            high, low = changed(name, half), changed(name, 1 - half)
            if (tied := high & low).any():
                ties.append(f"{labels[tied][0]} ties the elements of {name!r} together")
                break
            index, used = index + (high.astype(int) << bit), used | high | low
        else:
            separable.append(_Axis(name, axis, np.where(used, index, NONE)))
    return separable, ties


def _without_imputed(found: Densities) -> dict[str, Node]:
    """A missing response that nothing depends on integrates to one."""
    terms = dict(found.terms)
    for name in (name for name, site in found.sites.items() if site.imputes):
        users = [k for k, node in terms.items() if node.depends_on([found.arguments[name]])]
        if all(found.owners.get(label) == name for label in users):
            terms = {k: node for k, node in terms.items() if found.owners.get(k) != name}
    return terms


def _before_sums(node: Node) -> Node:
    """`to_event` makes one number of the densities of independent elements."""
    while node.origin and node.origin[0].name in _SUMS and node.origin[1][0].size >= node.size:
        node = node.origin[1][0]
    return node


def _length(sites: Mapping[str, LatentSite], axis: _Axis) -> int:
    return sites[axis.site].shape[axis.axis]


def _spread(along: np.ndarray, axis: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(along.reshape(-1, *[1] * (len(shape) - axis - 1)), shape)
