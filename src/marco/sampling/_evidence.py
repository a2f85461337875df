"""`evidence`: the integral of the exact marginal over y, by importance sampling."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from marco.core._arguments import listed
from marco.core._keys import Stream
from marco.core._model import Model
from marco.core._variables import Layout, flatten_on_host, named, size
from marco.core._warnings import ConvergenceWarning, warn
from marco.kernels._target import Settings, Target
from marco.kernels.independence import _proposal
from marco.kernels.independence._pilot import MOST_DIMENSIONS, ProposalFit, fit_proposal
from marco.kernels.independence._weights import STICKY_WEIGHT, weigh
from marco.kernels.modes._mode import Mode, nearest
from marco.methods._job import Derived, Job
from marco.runtime._runtime import Runtime
from marco.sampling._inspection import inspected
from marco.sampling._result import variables_of
from marco.sampling._starts import starting_points, to_flat
from marco.sampling._tails import endless_tails

FEWEST_POINTS = 4000
CHECKED_DRAWS, LIKELY_AMONG = 2000, 100  # of the result's
WARMUP = 1000
FEWEST_EFFECTIVE = 100
NOTABLE_SHARE = 0.01  # of the evidence. A smaller doubt is only added to its error.


class Evidence(NamedTuple):
    log_evidence: float  # log p(data)
    mcse: float  # its Monte Carlo standard error


def evidence(model: Model, result: Any, normalized: bool = False) -> Evidence:
    """The log evidence, or marginal likelihood, of a model.

    The latent variables are integrated out exactly, and the hyperparameters by importance
    sampling. The difference between two models' values is the log Bayes factor.

    Args:
        model: The posterior.
        result: What `marco.sample` gave for it. Its draws show where the mass is, and set the seed
            and the number of points, which is at least 4,000.
        normalized: Your word that the density keeps every constant. It is needed where MarCo
            cannot know: for `Model`, for `from_joint`, and for a model with a factor.

    Returns:
        A pair of `log_evidence`, which is log p(data), and `mcse`, its Monte Carlo standard error.

    Raises:
        ValueError: If a prior or the posterior is improper, the model takes the transport or the
            iterative route, or `normalized` is needed.

    Warns:
        ConvergenceWarning: The weights are too uneven for the error to be believed, the search
            may have missed a mode, or it found one that `result` lacks.
    """
    runtime = Runtime(None)
    with inspected(model, runtime, ()) as layout:
        jax.eval_shape(model.log_marginal, layout.y)  # a route that has none says so first
        _check_normalised(model, normalized)
        posterior = _posterior(result, layout)
        dim, sizes = size(layout.y), (posterior.sizes["chain"], posterior.sizes["draw"])
        if dim > MOST_DIMENSIONS:
            raise ValueError(
                f"`evidence` takes at most {MOST_DIMENSIONS} hyperparameters, and this model has "
                f"{dim:,}. Marginalise more sites, or compare models by `arviz.loo`."
            )
        if not dim:
            exact = runtime.compile(model.log_marginal, layout.y, key="evidence")
            y = jax.tree.map(lambda leaf: np.zeros(leaf.shape), layout.y)
            return Evidence(float(exact(y)), 0.0)
        settings = Settings(int(posterior.attrs.get("seed", 0)), sizes[0], WARMUP, sizes[1])
        rng = np.random.default_rng([settings.seed, Stream.EVIDENCE])
        draws = rng.permutation(_flat_draws(model, layout, runtime, result))[:CHECKED_DRAWS]
        # The search has its own starts and random numbers, or it could only repeat the result's.
        fresh = settings._replace(seed=int(rng.integers(2**62)))
        own = starting_points(model, layout.y, runtime, fresh.seed, None)

        def starts(chains: np.ndarray, attempt: int) -> np.ndarray:
            from_draws = (chains[:, None] + attempt) % 2 == 0
            return np.where(from_draws, rng.choice(draws, len(chains)), own(chains, attempt))

        job = Job(model, layout, settings, runtime, starts)
        target = Target(job.marginal(), runtime, starts, job.prior())
        best = draws[target.values(draws[:LIKELY_AMONG]).argmax()]
        if improper := endless_tails(job, target.density, best, draws):
            raise ValueError(f"There is no evidence to compute. {improper[0]}")
        with runtime.counting("evidence"):
            count = max(job.total, FEWEST_POINTS)
            return integrate(target, fit_proposal(target, fresh), count, rng, draws)


def integrate(
    target: Target, fit: ProposalFit, count: int, rng: np.random.Generator, draws: np.ndarray
) -> Evidence:
    """From `count` points of the proposal. The posterior's `draws` check what those reach."""
    frame, values, z = fit.modes[0], target.values(draws), _proposal.draw(fit.proposal, rng, count)
    log_weights = target.values(frame.place(z)) - _proposal.log_density(fit.proposal, z)
    log_mean = logsumexp(log_weights) - np.log(count)
    weights = np.exp(log_weights - log_mean)
    mcse = weights.std(ddof=1) / np.sqrt(count)

    # The weights cannot show mass that the proposal never reaches. The pilot and the chains can.
    at_draws = values - _proposal.log_density(fit.proposal, frame.whiten(draws)) - log_mean
    unseen = np.mean(at_draws > np.log(max(weights.max(), STICKY_WEIGHT)))
    seen = weigh(log_weights)
    missed = max(unseen, fit.weights.sticky_mass - seen.sticky_mass)
    mcse = np.hypot(mcse, missed)
    # Pareto k describes the largest weights however little they hold.
    doubtful = max(missed, seen.sticky_mass * seen.heavy_tailed)
    if doubtful > NOTABLE_SHARE or not mcse**2 < 1 / FEWEST_EFFECTIVE:
        warn(
            f"The importance weights are unreliable ({seen._replace(sticky_mass=doubtful)}), so "
            "the evidence may be off by more than `mcse`. Sample more `draws`, or marginalise or "
            "reparametrise until the hyperparameters' posterior is nearer to a Gaussian.",
            ConvergenceWarning,
        )
    elif fit.warnings:
        warn(f"The evidence may be too low. {' '.join(fit.warnings)}", ConvergenceWarning)
    elif (unvisited := _in_unvisited_modes(fit.modes, draws, frame.place(z), weights)) > 0.05:
        warn(
            f"{unvisited:.0%} of this evidence comes from modes that the draws in `result` never "
            "visited, so they are wrong. Sample again, with the default `kernel` and `init`.",
            ConvergenceWarning,
        )
    return Evidence(float(log_mean + np.linalg.slogdet(frame.factor)[1]), float(mcse))


def _in_unvisited_modes(
    modes: list[Mode], draws: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> float:
    return np.mean(weights * ~np.isin(nearest(modes, points), nearest(modes, draws)))


def _check_normalised(model: Model, normalized: bool) -> None:
    labels = model._labels
    if labels.improper:
        raise ValueError(
            f"The prior of {listed(labels.improper)} is improper, so the evidence is not defined. "
            "Give it a proper prior, or compare models by `arviz.loo`."
        )
    replaced = not isinstance(model.log_marginal, Derived)
    reason = labels.unnormalised or "its `log_marginal` was replaced" * replaced
    if reason and not normalized:
        raise ValueError(
            f"MarCo cannot know that this model's density is normalised, as {reason}. If every "
            "prior is proper and every constant is kept, say so with `normalized=True`."
        )


def _posterior(result: Any, layout: Layout) -> Any:
    if not hasattr(result, "posterior"):
        raise TypeError(f"`result` is a {type(result).__name__}. Pass what `marco.sample` gave.")
    found = variables_of(result, "posterior")
    for name, like in layout.y_variables.items():
        if name not in found or found[name].shape[2:] != like.shape:
            raise ValueError(
                f"`result` has no `{name}` of shape {like.shape}, so it is another model's. Pass "
                "what `marco.sample` gave for this one."
            )
    return result.posterior


def _flat_draws(model: Model, layout: Layout, runtime: Runtime, result: Any) -> np.ndarray:
    count = result.posterior.sizes["chain"] * result.posterior.sizes["draw"]
    sites = variables_of(result, "posterior")
    if model._readout.recover:
        sites = model._readout.recover(sites)
    if missing := [name for name in named("y", layout.y) if name not in sites]:
        raise ValueError(f"`result` lacks {listed(missing)}. Sample with `conditional=True`.")
    found = {name: np.asarray(sites[name]) for name in named("y", layout.y)}
    rows = {n: y.reshape(count, *y.shape[2:]).astype(float) for n, y in found.items()}
    if model._readout.unconstrain is None:
        return flatten_on_host(list(rows.values()), (count,))
    flat = to_flat(model, layout.y, runtime, rows, np.zeros((count, size(layout.y))))
    return flat[np.isfinite(flat).all(axis=1)]  # a draw may have been rounded to its support's edge
