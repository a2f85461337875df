"""New elements of the sites that have grown, from their conditional given the old ones.

Where elements are independent given the earlier sites, running the model draws them, whatever
their family. Elsewhere they must be Gaussian, and become the x of a derivation whose y is the rest.
"""

from collections.abc import Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._arguments import listed
from marco.core._refusal import RefusalError
from marco.frontends._description import Arrays, term_label
from marco.frontends.numpyro.prediction._program import Program, Shape, corner
from marco.routes._derivation import Derivation
from marco.runtime._traces import trace_wide

INDEPENDENT = (
    "Add the new rows to the data with their responses masked, and sample again. Or write the site "
    "so that its old elements do not depend on how many there are."
)


def refuse(names: Any, reason: str, cure: str = INDEPENDENT) -> NoReturn:
    raise ValueError(f"`predict` cannot extend {listed(names)}: {reason}. {cure}")


class Conditional:
    """The Gaussian conditional of the new elements of `names`, under the sites `terms`."""

    def __init__(
        self, program: Program, names: list[str], terms: list[str], old: Mapping[str, Shape]
    ) -> None:
        self.names, self.terms, self._sites = sorted(names), terms, program.latent
        self._is_new = {name: np.ones(self._sites[name].shape, bool) for name in self.names}
        for name in self.names:
            if name in old:
                self._is_new[name][corner(old[name])] = False
            if support := self._sites[name].support:
                refuse([name], f"its constraint, {support}, ties the new elements to the old")

        def density(new: Arrays, rest: Arrays) -> list[jax.Array]:
            return program.log_probs(rest | self._joined(new, rest), terms)

        x_shapes = {name: (int(is_new.sum()),) for name, is_new in self._is_new.items()}
        like = [
            {name: np.empty(shape) for name, shape in shapes.items()}
            for shapes in (x_shapes, {name: site.shape for name, site in self._sites.items()})
        ]
        labels = [term_label(name, program.sites[name].family) for name in terms]
        try:
            self._derivation = Derivation(
                trace_wide(density, *like)[0], x_shapes, labels, derivatives=0
            )
        except RefusalError as error:
            reason = error.refusal.reason.rstrip(".")
            refuse(names, f"its elements are not independent, and {reason[0].lower()}{reason[1:]}")

    def _joined(self, new: Arrays, values: Arrays) -> Arrays:
        joined = {}
        for name, is_new in self._is_new.items():
            source = np.arange(is_new.size).reshape(is_new.shape)
            source[is_new] = is_new.size + np.arange(is_new.sum())
            joined[name] = jnp.concatenate([values[name].ravel(), new[name]])[source]
        return joined

    def _leaves(self, values: Arrays) -> list[jax.Array]:
        return [values[name].astype(float) for name in sorted(self._sites)]

    def draw(self, key: jax.Array, values: Arrays) -> Arrays:
        """The whole sites. What `values` has in place of the new elements is not read."""
        noise = jax.random.normal(key, self._derivation.solver.live.shape).ravel()
        new = self._derivation.conditional(noise, self._leaves(values))
        return self._joined(dict(zip(self.names, new, strict=True)), values)

    def log_marginal(self, values: Arrays) -> jax.Array:
        """The terms, with the new elements integrated out."""
        return self._derivation.log_marginal(self._leaves(values))


class Growth:
    """`old` has the shape of each latent site that has draws."""

    def __init__(self, program: Program, old: Mapping[str, Shape]) -> None:
        self.program, self.old, sites = program, old, program.latent
        for name, shape in old.items():
            new = sites[name].shape
            if len(new) != len(shape) or any(a < b for a, b in zip(new, shape, strict=True)):
                raise ValueError(
                    f"Site {name!r} has the shape {new} on these arguments, and {shape} in the "
                    "result. A site can only grow. Keep the old groups, steps or points in their "
                    "places, and put the new ones after them."
                )
        self.grown = [name for name in old if sites[name].shape != old[name]]
        self._open = [name for name in sites if name in self.grown or name not in old]
        self.conditionals = [Conditional(program, *tied, old) for tied in self._tied()]

    def _tied(self) -> list[tuple[list[str], list[str]]]:
        """Each set of sites that a run cannot draw, with the terms that hold them, in order."""
        program, sets = self.program, []
        for name in self._open:
            site, old = program.latent[name], self.old.get(name, program.latent[name].shape)
            axes = slice(len(old) - site.joint_axes, None)
            if old[axes] != site.shape[axes] or (site.flat and not is_imputed(name, program)):
                sets.append({name})
        factors = {name: program.inputs("term", name) for name in self._factors()}
        for inputs in factors.values():
            if joined := inputs & set(self._open):
                joined = joined.union(*(one for one in sets if one & joined))
                sets = [*(one for one in sets if not one & joined), joined]

        tied = []
        for members in sorted(sets, key=lambda one: min(map(self._open.index, one))):
            names = sorted(members, key=self._open.index)
            terms = names + [name for name, inputs in factors.items() if inputs & members]
            later = set(self._open[self._open.index(names[0]) :]) - members
            if between := later & set().union(*(program.inputs("term", name) for name in terms)):
                refuse(names, f"a factor ties them, and {listed(between)} must be drawn between")
            tied.append((names, terms))
        return tied

    def _factors(self) -> list[str]:
        """With the "observations" that are functions of the latent sites."""
        program = self.program
        return [
            name
            for name, site in program.sites.items()
            if site.kind == "factor"
            or (
                site.kind == "observed"
                and program.inputs("value", name)
                and not program.is_partly_drawn(name)
            )
        ]

    def fill(self, key: jax.Array, draw: Arrays) -> Arrays:
        """What to give `Program.run` with this key, for one draw of the old sites."""
        given = dict(draw)
        for name in (name for one in self.conditionals for name in one.names):
            given[name] = jnp.zeros(self.program.latent[name].shape)
            if name in draw:
                given[name] = given[name].at[corner(draw[name].shape)].set(draw[name])
        for number, one in enumerate(self.conditionals):
            # `split`, which the run uses, counts from zero as `fold_in` does.
            given |= one.draw(jax.random.fold_in(key, 2 + number), self.program.values(key, given))
        return given


def is_imputed(name: str, program: Program) -> bool:
    return name.endswith("_unobserved") and f"{name[:-10]}observed" in program.sites
