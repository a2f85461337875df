"""p(a group's data | all but its own effects) = ∫ likelihood × prior, over ∫ prior."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._arguments import listed
from marco.core._model import GroupLikelihood
from marco.core._warnings import warn
from marco.frontends._description import Arrays
from marco.frontends.groups._integrals import log_integrals
from marco.frontends.groups._partition import NONE, Densities, Partition, partition, refuse
from marco.symbolic._polynomial import ranks

MOST_EFFECTS = 50


@jax.core.eval_context()  # constants are computed, even if this is first asked for in a trace
def group_likelihood(found: Densities) -> GroupLikelihood:
    parts = partition(found)
    is_data = np.isin(parts.labels, list(found.data))
    places = np.unique(parts.group[is_data & (parts.group != NONE)])
    length = found.sites[parts.axis[0]].shape[parts.axis[1]]
    number = np.full(length + 1, NONE)  # groups with no data are left as they are
    number[places] = np.arange(len(places))
    group = number[parts.group]
    _check(found, parts, is_data, group != NONE)

    # The effects of all the sites, flat, and their places in a table [group, slot].
    sizes = [groups.size for groups in parts.effects.values()]
    owner = number[np.concatenate([groups.ravel() for groups in parts.effects.values()])]
    own = np.flatnonzero(owner != NONE)
    table = np.full((len(places), np.bincount(owner[own]).max()), NONE)
    table[owner[own], ranks(owner[own])] = own
    if table.shape[1] > MOST_EFFECTS:
        refuse(f"one has {table.shape[1]:,} effects, where quadrature takes {MOST_EFFECTS}")
    cell = np.zeros(len(owner), int)
    cell[table[table != NONE]] = np.flatnonzero(table != NONE)
    priors = [label for label, site in found.owners.items() if site in parts.effects]
    is_normalised = (is_data | np.isin(parts.labels, priors))[group != NONE].all()
    is_normalised &= found.normalised and parts.is_prior_whole

    def function(x: Arrays, y: Arrays) -> tuple[jax.Array, jax.Array]:
        point = {name: jnp.asarray(value, jnp.float64) for name, value in {**x, **y}.items()}
        flat = jnp.concatenate([point[name].ravel() for name in parts.effects])

        def integrals(counted: np.ndarray) -> tuple[jax.Array, jax.Array]:
            def integrand(effects: jax.Array) -> jax.Array:
                moved = jnp.where(owner != NONE, effects.ravel()[cell], flat)
                pieces = zip(parts.effects, jnp.split(moved, np.cumsum(sizes)[:-1]), strict=True)
                sites = {name: piece.reshape(point[name].shape) for name, piece in pieces}
                summands = parts.summands(point | sites)[counted]
                padding = jnp.where(table == NONE, jax.scipy.stats.norm.logpdf(effects), 0.0)
                return padding.sum(axis=1).at[group[counted]].add(summands)

            return log_integrals(integrand, jnp.where(table == NONE, 0.0, flat[table]))

        values, error = integrals(np.flatnonzero(group != NONE))
        if is_normalised:
            return values, error
        totals, other = integrals(np.flatnonzero((group != NONE) & ~is_data))
        return values - totals, error + other

    name = "+".join(_sites(found, parts.labels[is_data & (group != NONE)]))
    return GroupLikelihood(name, parts.axis, places, length, function)


def _check(found: Densities, parts: Partition, is_data: np.ndarray, is_placed: np.ndarray) -> None:
    if flat := [name for name in parts.effects if found.sites[name].flat]:
        refuse(f"the prior of {listed(flat)} is flat, so it cannot predict a new group")
    if factors := set(parts.labels[is_placed].tolist()) - {*found.data, *found.owners}:
        refuse(f"{min(factors)} may be either their prior or their likelihood")
    start = {n: np.broadcast_to(site.centre, site.shape) for n, site in found.sites.items()}
    if (left := is_data & ~is_placed).any():
        left &= np.asarray(jax.jit(parts.summands)(start)) != 0  # masked
    if left.any():
        warn(
            f"{left.sum():,} observations of {listed(_sites(found, parts.labels[left]))} do not "
            f"depend on {listed(parts.effects)}, so they are in no group, and `log_likelihood` "
            "leaves them out."
        )


def _sites(found: Densities, labels: Sequence[str] | np.ndarray) -> list[str]:
    return sorted(found.data[label] for label in np.unique(labels))
