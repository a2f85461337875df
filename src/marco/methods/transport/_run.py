"""`sample` for a model on the transport route."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np

from marco.core._keys import INDEX, Stream
from marco.core._model import PyTree
from marco.core._variables import size, unflatten
from marco.diagnostics import diagnose
from marco.kernels._on_host import HostTarget
from marco.kernels.independence._laplace import Mode
from marco.methods import _joint
from marco.methods._job import Job, Run, as_rows
from marco.methods._tails import endless_tails
from marco.methods.transport._chain import STATS, Chain, Tuning
from marco.methods.transport._laplace import Laplace
from marco.methods.transport._moves import Moves, Transport
from marco.methods.transport._warmup import first_tuning, warm_up
from marco.runtime._batching import Batched
from marco.runtime._storage import InMemory

_BLOCK_NUMBERS, _MOST_BLOCK = 2**20, 250  # x is held for this many draws at a time
_POOR_ESS = 0.05  # for each draw
_POOR_ACCEPTANCE = 0.3  # of z


def run(transport: Transport, job: Job, method: str) -> Run:
    if method == "joint":
        return _on_the_joint(job)
    _check_request(method, job.kernel)
    runtime, settings, dim = job.runtime, job.settings, size(job.layout.y)
    moves = Moves(transport, runtime, dim)
    read_x = _reader(job) if job.layout.x_variables else None
    job.y_reader()
    job.meanwhile()
    moves.wait()
    laplace = Laplace(moves, runtime)
    target = HostTarget(runtime, "the log density", laplace, dim, job.starts)
    with runtime.phase("warmup"), runtime.bar("warm-up", None) as bar:
        mode, *others = _find_modes(job, transport, moves, target)
        tuning = first_tuning(moves, runtime, mode, laplace.anchor)
        rngs = [
            np.random.default_rng([settings.seed, Stream.CHAIN, c]) for c in range(settings.chains)
        ]
        radius = 2.0 if mode.settled else 0.1  # wider than the posterior, for R-hat's sake
        chains = [Chain(moves, rng, mode.place(radius * rng.standard_normal(dim))) for rng in rngs]
        pilot = np.random.default_rng([settings.seed, Stream.PILOT])
        tuning = warm_up(chains, moves, runtime, tuning, settings.warmup, pilot, bar)
    runtime.finish_compiling()
    with runtime.phase("sampling"):
        y, stats = _draw(job, chains, tuning, read_x)
    with runtime.phase("conditional"):
        rows = as_rows(y)
        doubts = endless_tails(job.model, job.layout.y, target, mode.centre, rows) if dim else []
        if not doubts and job.model._readout.verify is not None:
            job.model._readout.verify(unflatten(job.layout.y, rows))
    reason = "x cannot be integrated out, so it moves through a Gaussian approximation"
    return Run(y, stats, "transport", reason, doubts + _doubts(y, stats, len(others)))


def _check_request(method: str, kernel: str) -> None:
    if method == "oneblock":
        raise ValueError(
            'method="oneblock" needs the marginal and independent draws of x, and this model has '
            "neither, as it takes the transport route. Leave `method` out."
        )
    if kernel not in ("auto", "independence"):
        raise ValueError(
            f"kernel={kernel!r} needs the marginal, and this model has none, as it takes the "
            'transport route. Leave `kernel` out, or use it with method="joint".'
        )


def _on_the_joint(job: Job) -> Run:
    def start(key: jax.Array, y: PyTree) -> PyTree:
        return unflatten(job.layout.x, 0.1 * jax.random.normal(key, (size(job.layout.x),)))

    origin = job.model._origin._replace(flat=None)  # there is no marginal to search for tails
    model = dataclasses.replace(job.model, sample_conditional=start, _origin=origin)
    return _joint.run(job._replace(model=model))


def _find_modes(job: Job, transport: Transport, moves: Moves, target: HostTarget) -> list[Mode]:
    start = job.starts(np.arange(1), 0)
    if not np.isfinite(value := target.values(start)[0]):
        _refuse_if_separated(transport, moves, start[0])
    modes = target.modes(job.settings) if target.dim else [Mode(start[0], value, np.eye(0), True)]
    y = modes[0].centre
    job.runtime.keep("checked", lambda: transport.check(moves.mode(moves.unseen(y), 0.1).x, y))
    return modes


def _refuse_if_separated(transport: Transport, moves: Moves, y: np.ndarray) -> None:
    """Newton's method then goes on rising by ever less, at a steady pace."""
    seen = moves.mode(moves.unseen(y), 0.0)
    _, onward = moves.newton(moves.unseen(y)._replace(anchor=seen.anchor))
    drift = np.abs(onward.x - seen.x)
    if np.isfinite(drift).all() and 0 < onward.height - seen.height < 10 * len(drift):
        raise ValueError(
            f"The posterior is improper: the likelihood never stops rising along "
            f"{transport.describe(int(drift.argmax()))}, as it does where a predictor separates "
            "the responses or a group's counts are all zero. Give it a proper prior."
        )


def _reader(job: Job) -> Batched:
    def read(seed: Any, chain: Any, step: Any, x: Any, y: Any) -> dict[str, Any]:
        values = unflatten(job.layout.x, x), unflatten(job.layout.y, y)
        return job.read_x((seed, chain, step), *values)

    flat_x = jax.ShapeDtypeStruct((size(job.layout.x),), np.float64)
    key, total = ("transported x", job.layout.groups), job.settings.chains * job.settings.draws
    return Batched(job.runtime, read, *[INDEX] * 3, flat_x, job.flat_y, total=total, key=key)


def _draw(
    job: Job, chains: list[Chain], tuning: Tuning, read_x: Batched | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    count, draws = len(chains), job.settings.draws
    y = np.empty((count, draws, *job.flat_y.shape))
    stats = InMemory(
        {n: jax.ShapeDtypeStruct((), dtype) for n, dtype in STATS.items()}, count, draws
    )
    length = int(np.clip(_BLOCK_NUMBERS // size(job.model._origin.x_like), 1, _MOST_BLOCK))

    def advance(first: int, number: int) -> None:
        window = chains[number].advance(tuning, min(length, draws - first))
        steps = first + np.arange(len(window.y))
        y[number, steps] = window.y
        stats.write(number * draws + first, window.stats)
        if read_x is not None and window.x is not None:
            for start in range(0, len(steps), read_x.rows):
                part = slice(start, start + read_x.rows)
                place = (np.full_like(steps[part], value) for value in (job.settings.seed, number))
                found = read_x.block(*place, steps[part], window.x[part], window.y[part])
                job.storage.write(number * draws + first + start, found)
        bar.update(len(steps))

    with job.runtime.bar("sampling", count * draws) as bar:
        for first in range(0, draws, length):
            job.runtime.map(partial(advance, first), range(count))
    return y, stats.arrays()


def _doubts(y: np.ndarray, stats: dict[str, np.ndarray], other_modes: int) -> list[str]:
    if other_modes:
        return [
            f"The posterior seems to have at least {other_modes + 1} modes, and the chains were "
            "tuned to one, so their weights in the draws mean nothing. Sample each mode apart, "
            "with `init`, or remove the symmetry that causes them."
        ]
    share = diagnose(y).ess_bulk.min() / y[..., 0].size if y.size else 1.0
    z_acceptance = stats["x_acceptance_rate"].mean(axis=1).min()
    if not (share < _POOR_ESS or z_acceptance < _POOR_ACCEPTANCE):
        return []
    return [
        f"The Gaussian approximation is too poor for the chains to mix well: y has {share:.3f} "
        f"effective draws for each draw, and a chain accepts {z_acceptance:.2f} of its moves of x. "
        "That comes of large effects with few data each, or of a long y. If the effects fall into "
        "independent groups of up to three, name only their sites in `marginalize`. Otherwise "
        'raise `draws`, or try method="joint" on a non-centred form of the model.'
    ]
