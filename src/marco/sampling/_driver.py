"""The one driver. It runs any route's sampler, and owns storage, timing, progress and checks."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from marco.core._variables import as_rows, nbytes, unflatten, y_variables
from marco.kernels._target import Draws
from marco.methods import METHODS
from marco.methods._cheaper import CheaperSampler
from marco.methods._conditional import conditional_of
from marco.methods._job import Batches, Derived, Job, Refit, Report, Sampler
from marco.methods._oneblock import draw_stepwise
from marco.runtime._batching import Batched
from marco.runtime._chains import in_blocks
from marco.runtime._storage import Storage
from marco.sampling._coverage import unvisited_mass
from marco.sampling._result import load_arviz
from marco.sampling._tails import endless_tails

DEFAULTS = ("marco", "auto")  # the method and the kernel that leave the choice to us
BLOCK_BYTES = 2**26  # of the x that a sampler's steps come with


class FinishedRun(NamedTuple):
    """Arrays are [chain, draw, ...]. x is in the storage."""

    y: np.ndarray  # flat
    variables: dict[str, np.ndarray]  # those of the result that depend on y alone
    stats: dict[str, np.ndarray]
    report: Report


def drive(job: Job, storage: Storage) -> FinishedRun | Refit:
    """The main thread never waits for more than a block, so Ctrl-C gets through."""
    runtime = job.runtime
    sampler = _sampler_for(job)
    read_y = _y_reader(job)
    load_arviz()  # while the first programs compile
    with runtime.phase("warmup"), runtime.counting("warm-up"):
        sampler.warm_up()
    runtime.finish_compiling()
    with runtime.phase("sampling"):
        y, stats, has_x = _advance(job, sampler, storage)
    report = _checked(job, sampler.report(y, stats), y, stats)
    if isinstance(report, Refit):
        return report
    if job.layout.x_variables and not has_x:
        with runtime.phase("conditional"):
            _draw_x(job, y, storage, report.conditional)
    rows = read_y(as_rows(y))
    return FinishedRun(
        y, {n: a.reshape(y.shape[:2] + a.shape[1:]) for n, a in rows.items()}, stats, report
    )


def _sampler_for(job: Job) -> Sampler:
    own, costs = job.strategy.sampler or METHODS[job.method], job.strategy.costs
    is_open = (job.method, job.kernel) == DEFAULTS
    return CheaperSampler(job, costs, own) if costs and is_open else own(job)


def _y_reader(job: Job) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    def read(flat: np.ndarray) -> dict[str, np.ndarray]:
        return y_variables(job.model, unflatten(job.layout.y, flat))

    if job.model._readout.marginal is None:
        return read
    return Batched(job.runtime, read, job.flat_y, total=job.total, key="read y")


def _advance(
    job: Job, sampler: Sampler, storage: Storage
) -> tuple[np.ndarray, dict[str, np.ndarray], bool]:
    """y, the statistics, and whether x came with them."""
    lead = chains, draws = job.settings.chains, job.settings.draws
    y, most = np.empty((*lead, job.dim)), draws
    stats: dict[str, np.ndarray] = {}
    reader: Batches | None = None

    def store_x(reader: Batches, block: list[Draws], done: int, task: tuple[int, int]) -> None:
        chain, start = task
        (ys, _, xs), part = block[chain], slice(start, start + reader.rows)
        assert xs is not None
        steps = done + np.arange(len(ys))[part]
        variables = reader.make(np.full_like(steps, chain), steps, ys[part], xs[part])
        storage.write(chain * draws + steps[0], variables)

    def take(done: int, steps: int) -> int:
        nonlocal most, reader
        block = sampler.advance(min(steps, most))
        steps = len(block[0].y)
        for chain, found in enumerate(block):
            y[chain, done : done + steps] = found.y
            for name, values in found.stats.items():
                if name not in stats:
                    stats[name] = np.empty(lead, values.dtype)
                stats[name][chain, done : done + steps] = values
        if block[0].x is not None:
            most = max(BLOCK_BYTES // max(chains * nbytes(block[0].x[:1]), 1), 1)
        if block[0].x is not None and job.layout.x_variables:
            reader = reader or _ready(job, job.x_reader())
            tasks = [(c, start) for c in range(chains) for start in range(0, steps, reader.rows)]
            job.runtime.map(partial(store_x, reader, block, done), tasks)
        bar.update(chains * steps)
        return steps

    with job.runtime.bar("sampling", job.total) as bar:
        in_blocks(draws, take)
    return y, stats, reader is not None


def _checked(
    job: Job, report: Report, y: np.ndarray, stats: dict[str, np.ndarray]
) -> Report | Refit:
    """With the warnings that every route gets."""
    rows, target, warnings = as_rows(y), report.marginal, []
    if target is not None and job.dim:
        is_exact = report.approximate_mode is None
        best = rows[stats["lp"].argmax()] if is_exact else report.approximate_mode
        assert best is not None
        # Draws that ran off to the ends of the floats would only fail for a misleading reason.
        if improper := endless_tails(job, target.density, best, rows):
            return report._replace(warnings=improper + report.warnings)
        if is_exact and not report.warnings:
            warnings = unvisited_mass(job, target, y)
    with job.runtime.phase("conditional"):
        refit = job.strategy.check(rows) or report.refit
    if refit is not None:
        functions = job.model.log_marginal, job.model.sample_conditional
        if all(isinstance(function, Derived) for function in functions):
            return refit
        warnings.append(
            f"{refit.reason} MarCo cannot sample again, as the model's functions have "
            "been replaced. Sample the model as it was built."
        )
    return report._replace(warnings=report.warnings + warnings)


def _draw_x(job: Job, y: np.ndarray, storage: Storage, own: Batches | None) -> None:
    """MarCo draws a fresh x at every step, and one-block only where y has moved."""
    fresh = np.ones(y.shape[:2], bool)
    if job.method == "oneblock" and job.dim:
        fresh[:, 1:] = (y[:, 1:] != y[:, :-1]).any(axis=2)
    rows, y_rows = np.flatnonzero(fresh), as_rows(y)
    repeats = np.diff(rows, append=fresh.size)

    def store(row: int, x: dict[str, np.ndarray]) -> None:
        storage.write(row, x)
        bar.update(len(next(iter(x.values()))))

    def draw_batch(start: int) -> None:
        here = rows[(batch := slice(start, start + conditional.rows))]
        x = conditional.make(*np.divmod(here, job.settings.draws), y_rows[here])
        source = np.repeat(np.arange(len(here)), repeats[batch])
        if len(source) == len(here):
            return store(here[0], x)
        # In pieces, since a stuck chain repeats one x without bound.
        for first in range(0, len(source), conditional.rows):
            piece = source[first : first + conditional.rows]
            store(here[0] + first, {name: x[name][piece] for name in x})

    with job.runtime.bar("drawing the latent variables", job.total) as bar:
        if job.stepwise:
            return draw_stepwise(job, y, fresh, store)
        conditional = _ready(job, own or conditional_of(job))
        job.runtime.map(draw_batch, range(0, len(rows), conditional.rows))


def _ready(job: Job, batches: Batches) -> Batches:
    """Only the main thread may wait for the compiler, as that stops the clock."""
    job.runtime.finish_compiling()
    return batches
