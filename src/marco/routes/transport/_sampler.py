"""The transport route's sampler."""

import jax
import numpy as np

from marco.core._keys import Stream
from marco.core._model import PyTree
from marco.core._variables import size, unflatten
from marco.diagnostics import diagnose
from marco.kernels._density import HostDensity
from marco.kernels._target import Draws, Target
from marco.kernels.modes._mode import Mode
from marco.kernels.modes._search import find_modes
from marco.methods._job import Job, Report, Sampler
from marco.methods._joint import JointSampler
from marco.routes.transport._chain import Chain
from marco.routes.transport._laplace import Laplace
from marco.routes.transport._moves import Moves, Transport
from marco.routes.transport._warmup import first_tuning, warm_up

_BLOCK_NUMBERS, _MOST_BLOCK = 2**20, 250  # x is held for this many draws at a time
_POOR_ESS = 0.05  # for each draw
_POOR_ACCEPTANCE = 0.3  # of z


def sampler_for(transport: Transport, job: Job) -> Sampler:
    def start_x(key: jax.Array, y: PyTree) -> PyTree:
        return unflatten(job.layout.x, 0.1 * jax.random.normal(key, (size(job.layout.x),)))

    if job.method == "joint":
        return JointSampler(job, start_x)
    _check_request(job.method, job.kernel)
    return TransportSampler(transport, job)


class TransportSampler:
    def __init__(self, transport: Transport, job: Job) -> None:
        self._transport, self._job, self._left = transport, job, job.settings.draws
        self._moves = Moves(transport, job.runtime, job.dim)
        self._laplace = Laplace(self._moves, job.runtime)
        density = HostDensity("the log density", job.dim, self._laplace)
        self._target = Target(density, job.runtime, job.starts, job.prior())
        if job.layout.x_variables:
            job.x_reader()

    def warm_up(self) -> None:
        moves, runtime, settings = self._moves, self._job.runtime, self._job.settings
        moves.wait()
        pilot = np.random.default_rng([settings.seed, Stream.PILOT])
        self._modes, self._warnings = self._find_modes(pilot)
        mode = self._modes[0]
        tuning = first_tuning(moves, runtime, mode, self._laplace.anchor)
        radius = 2.0 if mode.settled else 0.1  # wider than the posterior, for R-hat's sake
        self._chains = []
        for chain in range(settings.chains):
            rng = np.random.default_rng([settings.seed, Stream.CHAIN, chain])
            start = mode.place(radius * rng.standard_normal(self._job.dim))
            self._chains.append(Chain(moves, rng, start))
        self._tuning = warm_up(self._chains, moves, runtime, tuning, settings.warmup, pilot)

    def advance(self, steps: int) -> list[Draws]:
        """A window's length changes its random numbers, so it cannot follow `steps`."""
        length = np.clip(_BLOCK_NUMBERS // self._transport.x_size, 1, _MOST_BLOCK)
        steps = int(min(length, self._left))
        self._left -= steps
        windows = self._job.runtime.map(lambda c: c.advance(self._tuning, steps), self._chains)
        return [Draws(window.y, window.stats, window.x) for window in windows]

    def report(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> Report:
        reason = "x cannot be integrated out, so it moves through a Gaussian approximation"
        warnings = _doubts(y, stats, len(self._modes) - 1) or self._warnings
        return Report("transport", reason, warnings, {}, self._target, self._modes[0].centre)

    def _find_modes(self, rng: np.random.Generator) -> tuple[list[Mode], list[str]]:
        job, transport, moves = self._job, self._transport, self._moves
        start = job.starts(np.arange(1), 0)
        if not np.isfinite(value := self._target.values(start)[0]):
            _refuse_if_separated(transport, moves, start[0])
        found: tuple[list[Mode], list[str]] = [Mode(start[0], value, np.eye(0), True)], []
        if job.dim:
            found = find_modes(self._target, job.settings, rng)
        y = found[0][0].centre
        job.runtime.keep("checked", lambda: transport.check(moves.mode(moves.unseen(y), 0.1).x, y))
        return found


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
