"""`sample`: check the request, run a method, and hand back ArviZ's container."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from marco.core._arguments import whole
from marco.core._model import Model
from marco.core._variables import (
    BY_GROUPS,
    EXTRA_GROUPS,
    GROUPS_ERROR,
    Layout,
    in_group,
    named,
    nbytes,
    unflatten,
)
from marco.kernels import KERNELS
from marco.kernels._target import Settings
from marco.methods import METHODS
from marco.methods._job import Job, strategy_of
from marco.runtime._runtime import Runtime
from marco.runtime._storage import InMemory, OnDisk, Storage, check_memory
from marco.sampling._convergence import warn_if_inexact, warn_if_unconverged
from marco.sampling._coordinates import coordinates
from marco.sampling._driver import DEFAULTS, FinishedRun, drive
from marco.sampling._inspection import inspected
from marco.sampling._result import to_arviz
from marco.sampling._starts import starting_points

STATS_BYTES = 64  # a draw's sample statistics, rounded up


def sample(
    model: Model,
    seed: int = 0,
    *,
    method: str = "marco",
    kernel: str = "auto",
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    conditional: bool = True,
    store: str | os.PathLike[str] | None = None,
    batch_size: int | None = None,
    stepwise: bool = False,
    progress: bool | None = None,
    init: Any = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | str | None = None,
    log_likelihood: bool | Literal["groups"] = False,
    predictive: bool = False,
) -> Any:
    """Draw from the posterior of `model`, in 64-bit whatever JAX's setting is.

    Args:
        model: A `Model`, such as `from_numpyro`, `from_pymc` or `from_bambi` gives.
        seed: Fixes every draw.
        method: "marco" runs a chain on the hyperparameters, and draws the latent variables afresh
            at every step. "oneblock" draws them only when that chain moves. "joint" runs one
            chain on both.
        kernel: How the chain moves: "auto", "independence", "nuts", "mala", "rwm", or "delayed"
            for a model with a `log_surrogate`.
        chains: The number of independent chains.
        warmup: The most tuning steps per chain, which are not kept.
        draws: Kept draws per chain.
        conditional: False keeps only the hyperparameters, and what is computed from them alone.
        store: A new folder to write the draws to as they are made. The result then reads the
            latent variables from there, so they need not fit in memory.
        batch_size: How many draws of the latent variables to make at a time. By default it follows
            the device's memory. It changes the draws by rounding at most.
        stepwise: For "oneblock": propose latent variables at every step, one step after another,
            as the paper times it. The draws are the same; only the time differs.
        progress: Whether to show progress bars. By default only long runs do.
        init: Where the hyperparameters start, as a dict of some or all of their values as they
            stand in the result. It may also be a list with a dict for each chain, or a function
            from a JAX key to a dict.
        coords: The labels along each named axis.
        dims: The names of each variable's axes, or "plates" for the model's own names.
        log_likelihood: Add each observation's log-likelihood, as `arviz.loo` needs. "groups"
            adds each group's, with its own effects integrated out, to leave whole groups out.
        predictive: Add data simulated from each draw, as `posterior_predictive`.

    Returns:
        ArviZ's container, with the groups `posterior` and `sample_stats`, and `observed_data`
        and `constant_data` where the model has any. `posterior.attrs` has the route and the
        kernel that ran, the reasons for them, and the seconds of each phase.

    Warns:
        ConvergenceWarning: R-hat is above 1.01, the posterior seems improper, or the chains
            may have missed some of its mass.
    """
    _check_choice("method", method, METHODS)
    _check_choice("kernel", kernel, KERNELS)
    settings = Settings(
        seed=whole("seed", seed, 0),
        chains=whole("chains", chains, 1),
        warmup=whole("warmup", warmup, 0),
        draws=whole("draws", draws, 1),
    )
    if batch_size is not None:
        batch_size = whole("batch_size", batch_size, 1)
    if stepwise and method != "oneblock":
        raise ValueError('`stepwise` applies to method="oneblock" alone. Leave it out.')
    groups = _groups(model, conditional, log_likelihood, predictive)

    init = None if init is getattr(model, "init", None) else init
    if conditional and (method, kernel) == DEFAULTS:
        model = _preferred(model, init)
    runtime, joint = Runtime(progress), method == "joint"
    while True:
        with inspected(model, runtime, groups, joint) as layout:
            axes = coordinates(model, layout, dims, coords)
            starts = starting_points(model, layout.y, runtime, settings.seed, init)
            job = Job(
                model, layout, settings, runtime, starts, method, kernel, batch_size, stepwise
            )
            storage = _make_room(layout, settings, store)
            try:
                chores = storage.claim_pages() if isinstance(storage, InMemory) else ()
                with runtime.while_compiling(chores):
                    run = drive(job, storage)
                if isinstance(run, FinishedRun):
                    attrs = _attrs(job, run)
                    x = storage.finish(run.variables, attrs)
                    break
            except BaseException:
                storage.discard()
                raise
        storage.discard()
        model = run.model

    moved, report = named("y", unflatten(layout.y, run.y)), run.report
    warn_if_unconverged(moved, in_group("posterior", x), joint, report)
    found = {"posterior": in_group("posterior", run.variables | x)}
    found |= {group: extra for group in EXTRA_GROUPS if (extra := in_group(group, x))}
    found["sample_stats"] = run.stats | found.pop("sample_stats", {})
    if BY_GROUPS in groups:
        warn_if_inexact(found["sample_stats"][GROUPS_ERROR])
    if model._labels.observations is not None:
        found["observed_data"] = {n: a.copy() for n, a in model._labels.observations.data.items()}
    if model._labels.constants:
        found["constant_data"] = dict(model._labels.constants)
    return to_arviz(found, axes, attrs)


def _preferred(model: Model, init: Any) -> Model:
    """A start for the sites that the other model has in x is a request to sample them."""
    other = strategy_of(model).preferred if isinstance(model, Model) else None
    if other is None or init is None:
        return other or model
    starts = init if isinstance(init, list | tuple) else [init]
    moved = getattr(other.init, "on_host")(np.random.default_rng(0)).keys()  # noqa: B009
    return other if all(isinstance(s, Mapping) and moved & s.keys() for s in starts) else model


def _attrs(job: Job, run: FinishedRun) -> dict[str, Any]:
    return {
        "method": job.method,
        "kernel": run.report.kernel,
        "kernel_reason": run.report.reason,
        "device": job.runtime.device.device_kind,
        "seed": job.settings.seed,
        **job.model._labels.attrs,
        **run.report.attrs,
        **{f"{phase}_seconds": seconds for phase, seconds in job.runtime.seconds.items()},
    }


def _groups(
    model: Any, conditional: bool, log_likelihood: Any, predictive: bool
) -> tuple[str, ...]:
    """The groups of the result that need a draw of x."""
    by_groups = isinstance(log_likelihood, str)
    if by_groups and log_likelihood != "groups":
        raise ValueError(f'Unknown log_likelihood {log_likelihood!r}. Pass True or "groups".')
    if (
        (log_likelihood or predictive)
        and isinstance(model, Model)
        and not model._labels.observations
    ):
        raise ValueError(
            "`log_likelihood` and `predictive` need a model with observed sites, from "
            "NumPyro, PyMC or Bambi, and this one has none. Leave them out."
        )
    wanted = {
        "posterior": conditional,
        BY_GROUPS if by_groups else "log_likelihood": log_likelihood,
        "posterior_predictive": predictive,
    }
    return tuple(group for group, is_wanted in wanted.items() if is_wanted)


def _make_room(layout: Layout, settings: Settings, store: str | os.PathLike[str] | None) -> Storage:
    lead = (settings.chains, settings.draws)
    rows = settings.chains * settings.draws
    x_bytes = nbytes(layout.x_variables) if store is None else 0
    check_memory(rows * x_bytes, rows * (nbytes((layout.y, layout.y_variables)) + STATS_BYTES))
    if store is None:
        return InMemory(layout.x_variables, *lead)
    return OnDisk(Path(store), layout.x_variables, layout.y_variables, lead)


def _check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, choices))}.")
