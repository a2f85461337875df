"""What the routes share: the `Model` around a sampler, and the record of a chain of solves."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from marco.core._model import Axes, Lacking, Model, Origin, Readout
from marco.core._variables import flatten_on_host, unflatten
from marco.methods._job import Job, Run, as_rows
from marco.routes.operators._precisions import NAMES, Gamma, Precisions
from marco.solvers.operators._problem import Problem
from marco.solvers.operators._solver import Solution, Solver

DOUBTFUL_ERROR = 0.01  # of a solve, in posterior sds
START_SCORES = np.linspace(-1.5, 1.5, 31)  # starts are spread evenly over these


class Setting(NamedTuple):
    """A checked request."""

    problem: Problem  # at the parameters' medians, if there are any
    precisions: Precisions
    mismatch: float  # of the adjoint
    parameters: Mapping[str, Any] = {}  # name -> frozen SciPy distribution


def build_model(
    setting: Setting,
    centre: tuple[float, float],
    sampler: Callable[[Job, str], Run],
    route: str,
    attrs: dict[str, Any],
    functions: tuple[Callable[..., Any], Callable[..., Any]] | None = None,
    verify: Callable[[dict[str, np.ndarray]], None] = lambda y: None,
) -> Model:
    """y holds the logarithms of the inferred precisions, and the parameters as they are.

    Args:
        setting: The request.
        centre: Of the starts of log λ and log δ.
        sampler: The route's own.
        route: Its line in the summary.
        attrs: For the result.
        functions: `log_marginal` and `sample_conditional`, if the route has them.
        verify: Gets every kept y.
    """
    problem, precisions = setting.problem, setting.precisions
    tables = {name: law.ppf(ndtr(START_SCORES)) for name, law in setting.parameters.items()}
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

    def check(y: dict[str, np.ndarray]) -> None:
        verify(y)
        precisions.warn_if_sensitive(y)

    log_marginal, sample_conditional = functions or (
        Lacking(
            "This model has no `log_marginal`, and so no evidence: the iterative route never "
            'computes a determinant. Pass route="spectral", where the operator has no parameters.'
        ),
        Lacking(
            "This model has no `sample_conditional`: the iterative route draws x within its own "
            "chain. Use `marco.sample`, with the precisions fixed for draws at one value of them."
        ),
    )
    laws = {name: _in_words(law) for name, law in precisions.laws.items()}
    laws |= {name: f"{law.dist.name} prior" for name, law in setting.parameters.items()}
    flat = problem.prior.null.shape[1]
    lines = [
        "MarCo model, from an operator",
        f"  data: {problem.rows:,} of {len(problem.data.observed):,} are observed",
        f"  x: shape {problem.prior.shape}, {problem.prior.name} prior"
        + f", flat on a null space of dimension {flat}" * bool(flat),
        *(f"  {name}: {words}" for name, words in laws.items()),
        f"  adjoint: matches to {setting.mismatch:.1g}",
        f"  route: {route}",
    ]
    by_default = any(law.by_default for law in precisions.inferred.values())
    origin = Origin(
        "\n".join(lines),
        {**attrs, "adjoint_mismatch": setting.mismatch} | {f"{n}_law": laws[n] for n in NAMES},
        Axes({"x": ()}),
        flat=(),
        improper=("x",) * bool(flat),
        unnormalised="its default priors were scaled to the data" * by_default,
        sampler=sampler,
        x_like=jax.ShapeDtypeStruct(problem.prior.shape, np.float64),
        log_marginal=log_marginal,
        sample_conditional=sample_conditional,
        init=init,
        start=lambda rng: spread(rng.uniform(-1.5, 1.5, len(tables)), np),
        unconstrain=lambda values, y: y | through(jnp.log, values),
        by_differences=True,
    )
    no_joint = Lacking(
        'A model from an operator has no `log_joint`, which method="joint" needs: JAX cannot '
        "differentiate most operators, and x is drawn exactly anyway. Leave `method` out."
    )
    readout = Readout((lambda y: through(jnp.exp, y)) if tables else None, None, check)
    return Model(log_marginal, sample_conditional, init, no_joint, _readout=readout, _origin=origin)


def _in_words(law: float | Gamma) -> str:
    if not isinstance(law, Gamma):
        return f"fixed at {law:.6g}"
    return f"gamma(shape {law.shape:.6g}, rate {law.rate:.6g})" + ", the default" * law.by_default


def first_y(job: Job) -> dict[str, np.ndarray]:
    return unflatten(job.layout.y, job.starts(np.arange(job.settings.chains), 0))


def verified(job: Job, y: dict[str, np.ndarray]) -> np.ndarray:
    """Flat y, from variables [chain, draw]."""
    flat = flatten_on_host(y, (job.settings.chains, job.settings.draws))
    assert job.model._readout.verify is not None
    job.model._readout.verify(unflatten(job.layout.y, as_rows(flat)))
    return flat


def refuse_other_ways(job: Job, method: str) -> None:
    for name, value, usual in (("method", method, "marco"), ("kernel", job.kernel, "auto")):
        if value != usual:
            raise ValueError(
                f'{name}="{value}" needs the marginal density, and the iterative route has none: '
                f"it runs a chain of its own. Leave `{name}` out, or build the model with "
                'route="spectral".'
            )


class Record:
    """The draws of chains that advance side by side. x goes straight to the storage."""

    def __init__(self, job: Job) -> None:
        self._job, self._shape = job, (job.settings.chains, job.settings.draws)
        self._y: dict[str, np.ndarray] = {}
        self._stats: dict[str, np.ndarray] = {}

    def add(self, step: int, y: dict, x: np.ndarray, solves: list[Solution], **stats: Any) -> None:
        stats["solve_error"] = np.max([solve.error for solve in solves], axis=0)
        stats["solve_steps"] = np.int64(sum(solve.steps for solve in solves))
        for kept, new in ((self._y, y), (self._stats, stats)):
            for name, value in new.items():
                if name not in kept:
                    kept[name] = np.empty(self._shape, value.dtype)
                kept[name][:, step] = value
        for chain in range(self._shape[0] if self._job.layout.x_variables else 0):
            draw = x[:, chain].reshape(1, *self._job.layout.x.shape)
            self._job.storage.write(chain * self._shape[1] + step, {"x": draw})

    def finish(self, kernel: str, reason: str, solver: Solver, warmup: int) -> Run:
        worst, doubts = self._stats["solve_error"].max(), []
        if worst > DOUBTFUL_ERROR:
            doubts.append(
                f"Some solves stopped short, with an error of up to {worst:.2g} posterior sds. "
                "Rounding in the operator is the usual cause: compute it in float64."
            )
        attrs = {
            "preconditioner": solver.name,
            "solves": solver.solves,
            "warmup_steps": warmup,
        }
        return Run(verified(self._job, self._y), self._stats, kernel, reason, doubts, attrs)
