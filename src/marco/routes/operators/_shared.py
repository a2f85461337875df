"""What the routes share: the `Model` around a sampler, and the draws of a chain of solves."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from marco.core._model import Axes, DerivedInit, Labels, Model, Readout
from marco.core._variables import flatten_on_host, unflatten
from marco.kernels._density import TracedDensity
from marco.kernels._target import Draws
from marco.methods._job import Batches, Derived, Job, Report, Sampler, Strategy
from marco.routes.operators._precisions import NAMES, Gamma, Precisions
from marco.solvers.operators._problem import Problem
from marco.solvers.operators._solver import IterativeSolver, Solution

DOUBTFUL_ERROR = 0.01  # of a solve or a decomposition, in posterior sds
START_SCORES = np.linspace(-1.5, 1.5, 31)  # starts are spread evenly over these


class OperatorRequest(NamedTuple):
    """A checked request."""

    problem: Problem  # at the parameters' medians, if there are any
    precisions: Precisions
    mismatch: float  # of the adjoint
    double: bool  # the operator computes in double precision
    parameters: Mapping[str, Any] = {}  # name -> frozen SciPy distribution


def build_model(
    request: OperatorRequest,
    centre: tuple[float, float],
    sampler: Callable[[Job], Sampler],
    route: str,
    attrs: dict[str, Any],
    functions: tuple[Callable[..., Any], Callable[..., Any]] | None = None,
    verify: Callable[[dict[str, np.ndarray]], None] = lambda y: None,
    conditional: Callable[[Job], Batches] | None = None,
) -> Model:
    """y holds the logarithms of the inferred precisions, and the parameters as they are.

    Args:
        request: The request.
        centre: Of the starts of log λ and log δ.
        sampler: The route's own.
        route: Its line in the summary.
        attrs: For the result.
        functions: `log_marginal` and `sample_conditional`, if the route has them.
        verify: Gets every kept y.
        conditional: Draws x, unless it comes with the sampler's steps.
    """
    problem, precisions = request.problem, request.precisions
    tables = {name: prior.ppf(ndtr(START_SCORES)) for name, prior in request.parameters.items()}
    tables |= {
        n: c + START_SCORES for n, c in zip(NAMES, centre, strict=True) if n in precisions.inferred
    }

    def spread(scores: Any, xp: Any) -> dict[str, Any]:
        pairs = zip(tables.items(), scores, strict=True)
        return {name: xp.interp(score, START_SCORES, table) for (name, table), score in pairs}

    def init(key: jax.Array) -> dict[str, Any]:
        return spread(jax.random.uniform(key, (len(tables),), float, -1.5, 1.5), jnp)

    def through(function: Callable[[Any], Any], y: dict[str, Any]) -> dict[str, Any]:
        return {name: function(value) if name in NAMES else value for name, value in y.items()}

    def check(draws: np.ndarray) -> None:
        y = unflatten(dict.fromkeys(tables, np.zeros(())), draws)
        verify(y)
        precisions.warn_if_sensitive(y)

    hyperpriors = {name: _in_words(prior) for name, prior in precisions.hyperpriors.items()}
    hyperpriors |= {name: f"{prior.dist.name} prior" for name, prior in request.parameters.items()}
    flat = problem.prior.null.shape[1]
    lines = [
        "MarCo model, from an operator",
        f"  data: {problem.rows:,} of {len(problem.data.observed):,} are observed",
        f"  x: shape {problem.prior.shape}, {problem.prior.name} prior"
        + f", flat on a null space of dimension {flat}" * bool(flat),
        *(f"  {name}: {words}" for name, words in hyperpriors.items()),
        f"  adjoint: matches to {request.mismatch:.1g}",
        f"  route: {route}",
    ]
    by_default = any(prior.by_default for prior in precisions.inferred.values())
    labels = Labels(
        "\n".join(lines),
        {**attrs, "adjoint_mismatch": request.mismatch}
        | {f"{n}_law": hyperpriors[n] for n in NAMES},
        Axes({"x": ()}),
        flat=(),
        improper=("x",) * bool(flat),
        unnormalised="its default priors were scaled to the data" * by_default,
    )
    density = partial(TracedDensity, by_differences=True)
    x_like = jax.ShapeDtypeStruct(problem.prior.shape, np.float64)
    strategy = Strategy(density, check, sampler, conditional, x_like=x_like)
    log_marginal, sample_conditional = functions or (_no_marginal, _no_conditional)
    return Model(
        Derived(log_marginal, strategy),
        Derived(sample_conditional, strategy),
        DerivedInit(init, lambda rng: spread(rng.uniform(-1.5, 1.5, len(tables)), np)),
        _readout=Readout(
            (lambda y: through(jnp.exp, y)) if tables else None,
            unconstrain=lambda values, y: y | through(jnp.log, values),
        ),
        _labels=labels,
    )


def _no_marginal(y: Any) -> NoReturn:
    raise ValueError(
        "This model has no `log_marginal`, and so no evidence: the iterative route never "
        'computes a determinant. Pass route="spectral", where the operator has no parameters.'
    )


def _no_conditional(key: Any, y: Any) -> NoReturn:
    raise ValueError(
        "This model has no `sample_conditional`: the iterative route draws x within its own "
        "chain. Use `marco.sample`, with the precisions fixed for draws at one value of them."
    )


def _in_words(prior: float | Gamma) -> str:
    if not isinstance(prior, Gamma):
        return f"fixed at {prior:.6g}"
    return (
        f"gamma(shape {prior.shape:.6g}, rate {prior.rate:.6g})"
        + ", the default" * prior.by_default
    )


def first_y(job: Job) -> dict[str, np.ndarray]:
    return unflatten(job.layout.y, job.starts(np.arange(job.settings.chains), 0))


def refuse_other_ways(job: Job) -> None:
    for name, value, usual in (("method", job.method, "marco"), ("kernel", job.kernel, "auto")):
        if value != usual:
            raise ValueError(
                f'{name}="{value}" needs the marginal density, and the iterative route has none: '
                f"it runs a chain of its own. Leave `{name}` out, or build the model with "
                'route="spectral".'
            )


def one_step(y: dict, x: np.ndarray, solves: list[Solution], **stats: Any) -> list[Draws]:
    """Of chains that advance side by side, a column of x each."""
    chains = x.shape[1]
    stats["solve_error"] = np.max([solve.error for solve in solves], axis=0)
    stats["solve_steps"] = np.int64(sum(solve.steps for solve in solves))
    columns = {name: np.broadcast_to(value, chains)[:, None] for name, value in stats.items()}
    flat = flatten_on_host(y, (chains, 1))
    return [
        Draws(flat[chain], {name: s[chain] for name, s in columns.items()}, x[None, :, chain])
        for chain in range(chains)
    ]


def report_solves(
    kernel: str, reason: str, stats: dict, solver: IterativeSolver, warmup: int
) -> Report:
    worst, warnings = stats["solve_error"].max(), []
    if worst > DOUBTFUL_ERROR:
        warnings.append(
            f"Some solves stopped short, with an error of up to {worst:.2g} posterior sds. "
            "Rounding in the operator is the usual cause: compute it in float64."
        )
    attrs = {"preconditioner": solver.name, "solves": solver.solves, "warmup_steps": warmup}
    return Report(kernel, reason, warnings, attrs)
