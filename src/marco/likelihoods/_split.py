"""A traced density as Gaussian terms, plus rows that are each concave in one η = a·x + b."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from marco.core._arguments import listed
from marco.core._refusal import Refusal, RefusalError
from marco.core._warnings import warn
from marco.likelihoods._families import FAMILIES, FamilyRows, LinkError
from marco.likelihoods._interface import Leaves
from marco.likelihoods._kernels import BERNOULLI, LOGISTIC
from marco.likelihoods._rows import KernelLikelihood, RowBlock
from marco.runtime.compiling._programs import jit
from marco.runtime.compiling._xla import QUICKER_CODEGEN, UNOPTIMISED, supported
from marco.symbolic._graph import Node, program
from marco.tracing._interpreter import Interpreter, arguments_of
from marco.tracing.links._follow import follow
from marco.tracing.links._rules import Followed


class Response(NamedTuple):
    """An observed site of a known family. The integers are positions among a trace's outputs."""

    label: str  # of its term
    family: str  # a key of `FAMILIES`
    value: int
    weight: int  # the power of each observation's likelihood: zero where it is masked
    parameters: Mapping[str, int]


class SiteRows(NamedTuple):
    """A response that x enters. η, a and b are flat."""

    eta: Any
    a: Any
    b: Any
    constant: Any
    own_term: Any  # as the user's model computes it
    valid: Any
    value: Any


class Split:
    """A `Rowwise` with one η for each row. The rows of all sites are joined, by kernel.

    Args:
        trace: A closed jaxpr from x's leaves and then y's. Its first outputs are the terms.
        x_shapes: The name and shape of each leaf of x.
        labels: What to call each term.
        responses: Observed sites that x enters.
    """

    log_concave, work, summands = True, 0.5, 0

    def __init__(
        self,
        trace: Any,
        x_shapes: Mapping[str, tuple[int, ...]],
        labels: Sequence[str],
        responses: Sequence[Response],
    ) -> None:
        self.x_shapes = dict(x_shapes)
        self.sizes = {name: math.prod(shape) for name, shape in x_shapes.items()}
        self._families: dict[str, FamilyRows] = {}
        needed = [place for one in responses for place in (*one[2:4], *one.parameters.values())]
        needed = sorted({*range(len(labels)), *needed})
        trace = _only(trace, needed)

        def rewritten(*leaves: Any) -> tuple[list, list[SiteRows]]:
            arguments = [Followed(leaf, i < len(x_shapes)) for i, leaf in enumerate(leaves)]
            outputs = dict(zip(needed, follow(trace, arguments), strict=True))
            terms = {label: outputs[place].array for place, label in enumerate(labels)}
            sites = {
                response.label: self._site(response, outputs, terms.pop(response.label))
                for response in responses
            }
            kernels = [self._families[label].kernel for label in sites]
            self.labels = list(terms)
            self.linked = sorted(sites, key=lambda one: kernels.index(self._families[one].kernel))
            return list(terms.values()), [sites[label] for label in self.linked]

        self._like = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in trace.in_avals]
        self._trace, like = jax.make_jaxpr(rewritten, return_shape=True)(*self._like)
        places = range(len(self._trace.out_avals))
        self._terms, self._sites = jax.tree.unflatten(jax.tree.structure(like), places)
        self._counts = [site.eta.size for site in like[1]]
        self.rows = self.eta_size = sum(self._counts)

    @property
    def gaussian(self) -> Any:
        """The trace of the terms that `labels` name."""
        return _only(self._trace, self._terms)

    @property
    def predictors(self) -> Any:
        """The trace of each site's η."""
        return _only(self._trace, [site.eta for site in self._sites])

    def with_pseudo_data(self) -> tuple[Any, list[str]]:
        """They are w and t, for −w (η − t)² / 2."""
        both = core.jaxpr_as_fun(_only(self._trace, [*self._terms, *(s.eta for s in self._sites)]))
        ends, first = np.cumsum(self._counts), len(self._terms)

        def terms(*leaves: Any) -> list[jax.Array]:
            outputs = both(*leaves[:-2])
            weights, data = (jnp.split(leaf, ends[:-1]) for leaf in leaves[-2:])
            rows = zip(outputs[first:], weights, data, strict=True)
            return [*outputs[:first], *(-jnp.sum(w * (eta - t) ** 2) / 2 for eta, w, t in rows)]

        per_row = jax.ShapeDtypeStruct((self.rows,), np.float64)
        labels = [*self.labels, *(f"the predictor of {label}" for label in self.linked)]
        return jax.make_jaxpr(terms)(*self._like, per_row, per_row), labels

    def zero_data(self, weight: float) -> list[np.ndarray]:
        return [np.full(self.rows, weight), np.zeros(self.rows)]

    @cached_property
    @jax.core.eval_context()  # constants are computed, even if this is first asked for in a trace
    def blocks(self) -> list[RowBlock]:
        blocks: list[RowBlock] = []
        ends = np.cumsum(self._counts).tolist()
        for label, site, end in zip(self.linked, self._nodes[1], ends, strict=True):
            kernel, start = self._families[label].kernel, end - site.eta.size
            known = kernel == LOGISTIC and site.a.known and site.b.known
            if known and np.isin(site.a.value + site.b.value, (0, 1)).all():
                kernel = BERNOULLI
            if blocks and blocks[-1].kernel == kernel:
                start = blocks.pop().span.start
            blocks.append(RowBlock(kernel, slice(start, end)))
        return blocks

    def eta(self, x: Leaves, y: Leaves) -> jax.Array:
        return jnp.concatenate(self._eta(*x, *y))

    def likelihood(self, y: Leaves) -> KernelLikelihood:
        a, b, constants = self._coefficients(*y)
        a, b, constant = jnp.concatenate(a), jnp.concatenate(b), jnp.stack(constants).sum()
        return KernelLikelihood(self.blocks, a, b, constant)

    def log_joint(self, x: Leaves, y: Leaves) -> jax.Array:
        likelihood = self.likelihood(y)
        rows, _ = likelihood.log_prob(self.eta(x, y))
        return jnp.stack([*self._gaussian_terms(*x, *y), rows.sum(), likelihood.constant]).sum()

    def check_support(self) -> None:
        for label, site in zip(self.linked, self._nodes[1], strict=True):
            if not site.valid.known or site.valid.value.all():
                continue
            bad = np.argwhere(~np.atleast_1d(site.valid.value))
            value = np.atleast_1d(site.value.value)[tuple(bad[0])]
            cure = "Drop or mask a missing response." if np.isnan(value) else "Correct or mask it."
            raise ValueError(
                f"A response of {label} must be {self._families[label].support}, and "
                f"{len(bad):,} of {site.valid.size:,} are not. The first is {value:g}, at "
                f"{bad[0].tolist()}. {cure}"
            )

    def check_agreement(self, x: Leaves, y: Leaves) -> None:
        """Compare each site with the user's own computation of it, at one point."""
        for label, found in zip(self.linked, jax.device_get(self._measure(*x, *y)), strict=True):
            values, eta, _, _, constant, own = found
            gap, far = (
                values.sum() + constant - own,
                np.abs(eta) > self._families[label].kernel.reach,
            )
            slack = 1e-5 * (np.abs(values).sum() + abs(constant) + len(values))
            if np.isfinite(own) and far.any() and gap < -max(slack, 1.0):
                warn(
                    f"Some responses of {label} are so unlikely that the model's own arithmetic "
                    "clips their probabilities. MarCo does not, so its draws follow the plain link "
                    "and may differ from another sampler's. Look for outliers in the predictors."
                )
            if np.isfinite(own) and not abs(gap) <= slack and not far.any():
                raise ValueError(
                    f"MarCo's log-likelihood for {label} differs from the model's own by "
                    f"{gap:.3g}. Look for a distribution whose density has been changed."
                )

    def offsets(self, y: Leaves) -> np.ndarray:
        """η at x = 0, on the host."""
        zeros = [np.zeros(shape) for shape in self.x_shapes.values()]
        return np.concatenate([site[1] for site in self._measure(*zeros, *y)])

    @cached_property
    def _measure(self) -> Callable[..., list]:
        """Each site's rows' values, and its first five fields. It is run a few times only."""
        kernels = [self._families[label].kernel for label in self.linked]
        run = program(self._nodes[0], [site[:5] for site in self._nodes[1]])

        def measure(*leaves: Any) -> list:
            pairs = zip(kernels, run(*leaves), strict=True)
            return [(kernel.terms(*site[:3]).value, *site) for kernel, site in pairs]

        return jit(measure, supported(UNOPTIMISED | QUICKER_CODEGEN))

    @cached_property
    def _nodes(self) -> tuple[list[Node], list[SiteRows]]:
        trace = _only(self._trace, jax.tree.leaves(self._sites))
        arguments = arguments_of(trace)
        nodes: Any = Interpreter().run(trace, arguments)
        return arguments, jax.tree.unflatten(jax.tree.structure(self._sites), nodes)

    @cached_property
    @jax.core.eval_context()
    def _gaussian_terms(self) -> Callable[..., list]:
        trace = self.gaussian
        arguments = arguments_of(trace)
        return program(arguments, Interpreter().run(trace, arguments))

    @cached_property
    @jax.core.eval_context()
    def _eta(self) -> Callable[..., list]:
        return program(self._nodes[0], [site.eta for site in self._nodes[1]])

    @cached_property
    @jax.core.eval_context()
    def _coefficients(self) -> Callable[..., list]:
        arguments, sites = self._nodes
        columns = [[getattr(site, name) for site in sites] for name in ("a", "b", "constant")]
        return program(arguments[len(self.x_shapes) :], columns)

    def _site(self, response: Response, outputs: Mapping[int, Followed], term: Any) -> SiteRows:
        value, weight = outputs[response.value], outputs[response.weight]
        given = {name: outputs[place] for name, place in response.parameters.items()}
        try:
            if value.has_x or weight.has_x:
                raise LinkError("has {x} in its responses, its mask or its weights")
            rows = FAMILIES[response.family](jnp.asarray(value.array).astype(float), given)
        except LinkError as error:
            cause = str(error).replace("{x}", "it" if len(self.sizes) == 1 else "them")
            reason = f"The model is not Gaussian in {listed(self.sizes)}: {response.label} {cause}."
            cure = "Such a site takes marginalised sites only through a log, logit or probit link."
            raise RefusalError(Refusal("no link", response.label, reason, cure)) from None
        self._families[response.label] = rows
        lead, power = int(rows.repeats > 1), jnp.asarray(weight.array).astype(float)
        shapes = [jnp.shape(part)[lead:] for part in (rows.eta, rows.a, rows.b)]
        shape = jnp.broadcast_shapes(*shapes, jnp.shape(rows.constant), power.shape)
        counted = jnp.broadcast_to(power != 0, shape)

        def flat(part: Any) -> jax.Array:
            whole = jnp.broadcast_to(part, (rows.repeats,) * lead + shape)
            return jnp.where(counted, whole, 0.0).ravel()

        constant = jnp.where(counted, jnp.where(rows.valid, power * rows.constant, -jnp.inf), 0.0)
        return SiteRows(
            flat(rows.eta),
            flat(power * rows.a),
            flat(power * rows.b),
            constant.sum(),
            term,
            rows.valid | ~counted,
            jnp.broadcast_to(value.array, shape),
        )


def _only(trace: Any, places: Sequence[int]) -> Any:
    """Without the work that these outputs do not need, even inside a loop."""
    jaxpr = trace.jaxpr.replace(outvars=[trace.jaxpr.outvars[place] for place in places])
    opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    opened = opened.replace(debug_info=jaxpr.debug_info.with_unknown_names())
    pruned, _ = partial_eval.dce_jaxpr(opened, True, instantiate=True)
    count = len(jaxpr.constvars)
    closed = pruned.replace(constvars=pruned.invars[:count], invars=pruned.invars[count:])
    return core.ClosedJaxpr(closed, trace.consts)
