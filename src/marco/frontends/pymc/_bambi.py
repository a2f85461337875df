"""What Bambi's `fit` does to the draws of its PyMC model, done to each draw as it is made."""

import re
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add

from marco.core._warnings import warn
from marco.frontends._description import Arrays, Description, View
from marco.frontends.pymc._graphs import without_c

_COUNTS = re.compile("Bernoulli|Binomial|Geometric|Multinomial|Poisson")


class Conventions(NamedTuple):
    """It holds no part of the Bambi model, which cannot be pickled."""

    hidden: set[str]  # the likelihood's parameters, and the standard normals behind the effects
    # Each intercept's coefficients, with the means that were taken from their columns.
    means: dict[str, dict[str, np.ndarray]]
    order: dict[str, tuple[int, ...]]  # of each variable's axes: the groups come last
    # The site behind each term that is not centred, and the scale between them if it is hidden.
    behind: dict[str, tuple[str, str | None]]

    def sites(self, terms: list[str]) -> list[str]:
        return [self.behind[term][0] if term in self.behind else term for term in terms]

    def apply(self, found: Description) -> Description:
        dims = dict(found.axes.dims)
        dims |= {name: tuple(dims[name][i] for i in order) for name, order in self.order.items()}
        return found._replace(
            language="Bambi",
            axes=found.axes._replace(dims=dims),
            view=View(self._show, self._recover),
            attrs={"modeling_interface": "bambi", "modeling_interface_version": version("bambi")},
        )

    def _show(self, values: Arrays) -> Arrays:
        shown = {name: value for name, value in values.items() if name not in self.hidden}
        shown |= {name: values[name] - self._shift(name, values) for name in self.means}
        return shown | {name: shown[name].transpose(order) for name, order in self.order.items()}

    def _recover(self, shown: Mapping[str, Any]) -> Arrays:
        values = {name: np.asarray(value) for name, value in shown.items()}
        for name in self.order.keys() & values.keys():
            values[name] = np.moveaxis(values[name], *_from_the_end(self.order[name]))
        for name in self.means.keys() & values.keys():
            values[name] = values[name] + self._shift(name, values, lead=2)
        for name, (site, scale) in self.behind.items():
            if name in values and scale in values:
                values[site] = values[name] / np.expand_dims(values[scale], 2)
        return values

    def _shift(self, intercept: str, values: Arrays, lead: int = 0) -> Any:
        """After the `lead` axes come a coefficient's columns, and then the response's levels."""
        shape = values[intercept].shape
        return sum(
            (means @ values[name].reshape(*shape[:lead], len(means), -1)).reshape(shape)
            for name, means in self.means[intercept].items()
        )


def _from_the_end(order: tuple[int, ...]) -> tuple[list[int], list[int]]:
    return list(range(-len(order), 0)), [axis - len(order) for axis in order]


def conventions_of(model: Any) -> Conventions:
    import bambi

    if not isinstance(model, bambi.Model):
        raise TypeError(
            f"`model` is a {type(model).__module__}.{type(model).__name__}. Pass a `bambi.Model`, "
            "or give a `pymc.Model` to `marco.from_pymc`."
        )
    if not model.built:
        with without_c():
            model.build()
    _check_counts(model)
    built, means = model.backend.model, {}
    behind: dict[str, tuple[str, str | None]] = {}
    names = [variable.name for variable in built.free_RVs + built.deterministics]
    for parameter in model.backend.distributional_components.values():
        terms = parameter.component
        if parameter.design_matrix_without_intercept is not None:
            means[_name(terms.intercept_term)] = {
                _name(term): np.atleast_1d(np.mean(term.data, axis=0, dtype=float))
                for term in terms.common_terms.values()
            }
        for term in terms.group_specific_terms.values():
            if f"{(name := _name(term))}_offset" in names:
                scale = f"{name}_{term.hyperprior_alias.get('sigma', 'sigma')}"
                behind[name] = f"{name}_offset", scale
    behind |= {name: (f"{name}_raw", None) for name in names if f"{name}_raw" in names}
    hidden = {one.name for one in built.deterministics} & {*model.family.likelihood.params}
    hidden |= {name for name in names if name.endswith("_offset")}
    ranked = sorted(built.coords, key=lambda axis: axis.endswith("__factor_dim"))
    order = {
        name: tuple(np.argsort([ranked.index(axis) for axis in axes]).tolist())
        for name, axes in built.named_vars_to_dims.items()
        if name in names and name not in hidden and len(axes) > 1
    }
    return Conventions(hidden, means, order, behind)


def _name(term: Any) -> str:
    return term.alias or term.name


def _check_counts(model: Any) -> None:
    """PyMC would cut them to whole numbers, and say nothing."""
    response = getattr(model, "response_term", None) or model.response_component.term
    (observed,) = model.backend.model.observed_RVs
    if "int" not in observed.dtype and not _COUNTS.search(model.family.likelihood.name):
        return
    data = np.asarray(response.data, float).reshape(len(response.data), -1)
    kinds = ("censored", "constrained", "truncated", "weighted")
    counts = data[:, :1] if any(getattr(response, f"is_{kind}") for kind in kinds) else data
    if (bad := np.argwhere(counts != np.round(counts))).size:
        raise ValueError(
            f"The family {model.family.name!r} is for counts, and {len(bad):,} values of "
            f"{response.name!r} are not whole numbers. The first is {counts[*bad[0]]:g}, in row "
            f"{bad[0, 0]}. For rates, model the counts, with `offset(log(exposure))`. For "
            'amounts, take a continuous family, such as "gamma".'
        )


def warn_if_centred(model: Any, found: Description) -> Description:
    """For Bambi's PyMC model alone, which lacks the means that would put the intercept right."""
    if "__obs__" not in model.coords:  # Bambi's name for the rows
        return found
    free = set(model.free_RVs)
    for variable in ancestors(model.observed_RVs):
        if not isinstance(getattr(variable.owner and variable.owner.op, "scalar_op", None), Add):
            continue
        # Each linear predictor starts as intercept + design @ coefficients.
        first, product = variable.owner.inputs[0], variable.owner.inputs[-1]
        intercepts = [v.name for v in ancestors([first], blockers=free) if v in free]
        inputs = ancestors([product], blockers=free)
        designs = [v.data for v in inputs if isinstance(v, Constant) and np.ndim(v.data) == 2]
        if len(intercepts) == 1 and any(map(_is_centred, designs)):
            warn(
                f"The predictors of this Bambi model are centred, so {intercepts[0]!r} is the "
                "intercept at their means. By default Bambi centres them itself, and undoes that "
                "only in its own `fit`. For the intercept at zero, give the Bambi model itself to "
                "`marco.from_bambi`."
            )
    return found


def _is_centred(design: np.ndarray) -> bool:
    return bool((np.abs(design.mean(axis=0)) <= 1e-6 * design.std(axis=0) + 1e-12).all())
