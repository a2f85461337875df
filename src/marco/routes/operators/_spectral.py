"""The spectral route: the marginal is a sum over eigenvalues, and draws are matrix products."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._keys import Stream
from marco.core._model import Model
from marco.core._variables import flatten_on_host, unflatten
from marco.core._warnings import ConvergenceWarning, warn
from marco.kernels import _tabulated
from marco.kernels._tabulated import Tabulated
from marco.kernels._target import Draws
from marco.kernels.independence._acceptance import decide
from marco.methods._job import Batches, Job, Report, Sampler
from marco.methods._marginal import MarginalSampler
from marco.routes.operators._precisions import Precisions
from marco.routes.operators._shared import DOUBTFUL_ERROR, OperatorRequest, build_model
from marco.runtime._host import on_host
from marco.runtime._precision import density_in_double, in_double
from marco.runtime._random import normal
from marco.solvers.operators._problem import Problem
from marco.solvers.operators._solver import LOOSEST, ROUNDING_CURE
from marco.solvers.operators._spectrum import Spectrum

# Of ‖E‖²(1 + λ misfit)/α. Leaving E out changes the log marginal by at most half of that, and
# the conditional mean by at most its root, in sds.
TRUNCATION = 1e-3
BLOCK_NUMBERS, MOST_ROWS = 2**21, 128  # of x at a time, on each thread
RARE, LOW = 1e-9, 1e-3  # quantiles of α: the lowest that a run might visit, and that it will


def log_ratio_density(spectrum: Spectrum, precisions: Precisions, t: np.ndarray) -> np.ndarray:
    def block(t: np.ndarray) -> np.ndarray:
        ratio = np.exp(t)
        found = precisions.log_density(t, spectrum.misfit(ratio))
        return found - spectrum.log_determinant(ratio) / 2

    return np.concatenate([block(part) for part in np.array_split(t, -(-len(t) // MOST_ROWS))])


def tabulate(spectrum: Spectrum, precisions: Precisions) -> Tabulated:
    density = partial(log_ratio_density, spectrum, precisions)
    return _tabulated.tabulate(lambda t: density(t)[None], precisions.nodes)


def likely(spectrum: Spectrum, precisions: Precisions, level: float) -> tuple[Any, Any]:
    """A quantile of log α, and λ's mean there."""
    t = np.array(precisions.guess[1] - precisions.guess[0])
    if precisions.inferred:
        t = tabulate(spectrum, precisions).quantile(np.array([[level]]))[0, 0]
    return t, precisions.noise_given(t, spectrum.misfit(np.exp(t)))


def truncation(spectrum: Spectrum, noise: Any, t: Any) -> Any:
    return spectrum.left_out * (1 + noise * spectrum.misfit(np.exp(t))) / np.exp(t)


def excess(spectrum: Spectrum, precisions: Precisions) -> float:
    """How many times too much is left out, for the lowest α that a run might visit."""
    t, noise = likely(spectrum, precisions, RARE)
    return float(4 * truncation(spectrum, noise, t) / TRUNCATION)


def measured_error(request: OperatorRequest, spectrum: Spectrum) -> float:
    """In posterior sds, at a low α, where rounding counts most."""
    with np.errstate(all="ignore"):
        t, noise = likely(spectrum, request.precisions, LOW)
        return spectrum.error(request.problem, noise, np.exp(t))


def spectral_model(
    request: OperatorRequest, spectrum: Spectrum, low_rank: bool, error: float
) -> Model:
    problem, precisions = request.problem, request.precisions
    t, noise = likely(spectrum, precisions, 0.5)
    precisions.check_computable(t, spectrum.misfit(np.exp(t)))
    inaccuracy = (
        f"The decomposition is off by {error:.2g} posterior sds, and {LOOSEST} is the most that is "
        f"used. {ROUNDING_CURE}"
    )
    if not error <= LOOSEST:
        raise ValueError(inaccuracy)
    constant = np.log(problem.data.scales).sum() - problem.count / 2 * np.log(2 * np.pi)
    shape, size = problem.prior.shape, len(problem.prior.null)

    @density_in_double
    def log_marginal(y: dict[str, Any]) -> jax.Array:
        noise, prior = map(jnp.asarray, precisions.logarithms(y))
        ratio = jnp.exp(prior - noise)
        twice = problem.count * noise - jnp.exp(noise) * spectrum.misfit(ratio)
        twice -= spectrum.log_determinant(ratio, jnp)
        log_prior = sum(
            prior.of_logarithm(y[name], jnp) for name, prior in precisions.inferred.items()
        )
        return constant + twice / 2 + log_prior

    def draw_one(normals: np.ndarray, y: dict[str, Any]) -> np.ndarray:
        return _draw(problem, spectrum, precisions, y, normals[None])[0]

    conditional = in_double(on_host(draw_one, jax.ShapeDtypeStruct(shape, np.float64)))

    def sample_conditional(key: jax.Array, y: dict[str, Any]) -> jax.Array:
        return conditional(normal(key, size), y)

    def verify(y: dict[str, np.ndarray]) -> None:
        noise, prior = np.broadcast_arrays(*precisions.logarithms(y))
        if error > DOUBTFUL_ERROR:
            warn(inaccuracy, ConvergenceWarning)
        if low_rank and truncation(spectrum, np.exp(noise), prior - noise).max() > TRUNCATION:
            warn(
                f"Some draws lie where rank {len(spectrum.values)} is too low for the operator. "
                'Raise `warmup`, or pass route="iterative".',
                ConvergenceWarning,
            )

    solver = "low rank" if low_rank else "whole"
    attrs = {"route": "spectral", "solver": solver, "rank": len(spectrum.values)}
    attrs["decomposition_error"] = error
    route = f"spectral, from {'a randomised' if low_rank else 'the whole'} decomposition"
    route += f" of rank {len(spectrum.values):,}"
    if low_rank:
        attrs["truncation_bound"] = bound = float(truncation(spectrum, noise, t)) / 2
        route += f". What it leaves out moves the log marginal by under {bound:.1g}"
    sampler = partial(_sampler, spectrum, precisions)
    conditional_for = partial(_conditional, problem, spectrum, precisions)
    centre, functions = (np.log(noise), np.log(noise) + t), (log_marginal, sample_conditional)
    return build_model(request, centre, sampler, route, attrs, functions, verify, conditional_for)


def _draw(
    problem: Problem, spectrum: Spectrum, precisions: Precisions, y: dict, normals: np.ndarray
) -> np.ndarray:
    noise, prior = (np.broadcast_to(value, len(normals)) for value in precisions.logarithms(y))
    x = spectrum.draw(problem, np.exp(noise), np.exp(prior - noise), normals)
    return x.reshape(-1, *problem.prior.shape)


def _sampler(spectrum: Spectrum, precisions: Precisions, job: Job) -> Sampler:
    if job.stepwise:
        raise ValueError("The spectral route draws x in batches alone. Leave `stepwise` out.")
    if job.kernel == "auto" and precisions.inferred:
        return TabulatedSampler(spectrum, precisions, job)
    return MarginalSampler(job)


class TabulatedSampler:
    """Independence Metropolis–Hastings on log α. It starts from a proposal: nothing is tuned."""

    def __init__(self, spectrum: Spectrum, precisions: Precisions, job: Job) -> None:
        self._spectrum, self._precisions, self._settings = spectrum, precisions, job.settings

    def warm_up(self) -> None:
        self._table = tabulate(self._spectrum, self._precisions)

    def advance(self, steps: int) -> list[Draws]:
        """The whole run at once, which takes milliseconds."""
        spectrum, precisions, table = self._spectrum, self._precisions, self._table
        seed, chains, _, draws = self._settings
        rng = np.random.default_rng([seed, Stream.CHAIN])
        (proposals,) = table.quantile(rng.random((1, (draws + 1) * chains)))
        values = log_ratio_density(spectrum, precisions, proposals)
        weights = (values - table.log_density(proposals[None])[0]).reshape(-1, chains)
        decisions = decide(weights[0], weights[1:], -rng.standard_exponential((draws, chains)))
        numbers = np.arange(len(proposals)).reshape(-1, chains)
        kept = decisions.path(numbers[0], numbers[1:]).T
        t = proposals[kept]
        parts = np.array_split(np.exp(t).ravel(), -(-t.size // MOST_ROWS))
        misfit = np.concatenate([spectrum.misfit(part) for part in parts]).reshape(t.shape)
        y = flatten_on_host(precisions.as_y(precisions.noise_given(t, misfit, rng), t), t.shape)
        stats = {"acceptance_rate": decisions.rate.T, "accepted": decisions.accepted.T}
        stats["lp"] = values[kept]
        return [Draws(y[c], {name: s[c] for name, s in stats.items()}) for c in range(chains)]

    def report(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> Report:
        return Report("independence", "the marginal of the precisions' ratio is tabulated", [])


def _conditional(problem: Problem, spectrum: Spectrum, precisions: Precisions, job: Job) -> Batches:
    size, seed = int(np.prod(job.layout.x.shape)), job.settings.seed

    def make(chains: np.ndarray, steps: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
        normals = np.empty((len(y), size))
        for row, chain, step in zip(normals, chains, steps, strict=True):
            np.random.default_rng([seed, Stream.CONDITIONAL, chain, step]).standard_normal(out=row)
        return {"x": _draw(problem, spectrum, precisions, unflatten(job.layout.y, y), normals)}

    return Batches(job.batch_size or int(np.clip(BLOCK_NUMBERS // size, 1, MOST_ROWS)), make)
