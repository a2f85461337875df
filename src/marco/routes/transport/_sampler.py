"""The transport route's sampler."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from marco.core._arguments import listed
from marco.core._keys import Stream
from marco.core._model import Model
from marco.core._variables import as_rows, named, unflatten
from marco.diagnostics import diagnose
from marco.kernels._density import HostDensity
from marco.kernels._target import Draws, Target, thinned
from marco.kernels._trial import effective_share
from marco.kernels.modes._mode import Mode
from marco.kernels.modes._search import find_modes
from marco.methods._cheaper import SHORT_Y
from marco.methods._job import Job, Refit, Report, Sampler
from marco.methods._joint import JointSampler
from marco.routes.transport._chain import ChainTuning, Stretch, TransportChain
from marco.routes.transport._laplace import Laplace
from marco.routes.transport._map import TransportMap
from marco.routes.transport._other_modes import unvisited_mode
from marco.routes.transport._program import StepProgram
from marco.routes.transport._tails import unexplored_axes
from marco.routes.transport._warmup import first_tuning, warm_up

_BLOCK_NUMBERS, _MOST_BLOCK = 2**20, 250  # x is held for this many draws at a time
_POOR_ESS = 0.05  # for each draw
_POOR_ACCEPTANCE = 0.3  # of z
_FEW_STARTS = 8
_SEARCH = 100  # Newton steps for each pair of coordinates of y, beside a share of the run
_TRIAL_WINDOWS, _TRIAL_STEPS = 3, 300  # since the chains arrived; and at most, of each chain
_STEP_WORK = 1e7  # on the host
_SPARE_WORK = 2e12

Interweaving = Callable[[], Model] | None  # gives the model that does, unless this is that model


def sampler_for(
    transport: TransportMap, gradient: float, interweaving: Interweaving, job: Job
) -> Sampler:
    """`gradient` is the work of the joint density's."""
    if job.method == "joint":
        return JointSampler(job, from_starts=True)
    _check_request(job.method, job.kernel)
    return TransportSampler(transport, gradient, interweaving, job)


class TransportSampler:
    def __init__(
        self, transport: TransportMap, gradient: float, interweaving: Interweaving, job: Job
    ) -> None:
        self._transport, self._gradient, self._interweaving = transport, gradient, interweaving
        self._job, self._left = job, job.settings.draws
        self._extremes: list[np.ndarray] = []  # the least and the greatest of x
        self._program = StepProgram(transport, job.runtime, job.dim, job.total)
        self._laplace = Laplace(self._program)
        density = HostDensity("the log density", job.dim, self._laplace)
        self._target = Target(density, job.runtime, job.starts, job.prior())
        if job.layout.x_variables:
            job.x_reader()

    def trial(self) -> tuple[float, float]:
        """(a step's work, effective draws for each), by the first windows of the warm-up."""
        job, steps, step = self._job, 0, (0.0, 1.0)
        self._program.wait()
        if not np.isfinite(self._target.values(job.starts(np.arange(_FEW_STARTS), 0))).any():
            return 0.0, 0.0
        for tuning, windows, settled in self._windows:
            self._tuning = tuning
            steps += len(windows[0].y)
            y, x = (np.stack([getattr(one, name) for one in windows]) for name in "yx")
            leapfrogs = np.mean([one.stats["n_steps"] for one in windows])
            costs = self._tuning.expansions.steps, float(leapfrogs), self._gradient
            step = _step_work(self._transport, *costs), effective_share(y, x)
            if settled >= _TRIAL_WINDOWS or steps >= _TRIAL_STEPS:
                break
        return step

    def warm_up(self) -> None:
        for tuning, _, _ in self._windows:
            self._tuning = tuning

    @cached_property
    def _windows(self) -> Iterator[tuple[ChainTuning, list[Stretch], int]]:
        program, settings, runtime = self._program, self._job.settings, self._job.runtime
        program.wait()
        pilot = np.random.default_rng([settings.seed, Stream.PILOT])
        with runtime.counting("warm-up: searching for the mode"):
            self._modes, self._warnings = self._find_modes(pilot)
            mode = self._modes[0]
            self._tuning = first_tuning(program, mode, self._laplace, self._interweaving is None)
        radius = 2.0 if mode.settled else 0.1  # wider than the posterior, for R-hat's sake
        self._chains = []
        for chain in range(settings.chains):
            rng = np.random.default_rng([settings.seed, Stream.CHAIN, chain])
            start = mode.place(radius * rng.standard_normal(self._job.dim))
            self._chains.append(TransportChain(program, rng, start))
        return warm_up(self._chains, program, self._tuning, settings.warmup, pilot)

    def advance(self, steps: int) -> list[Draws]:
        """A stretch's length changes its random numbers, so it cannot follow `steps`."""
        length = np.clip(_BLOCK_NUMBERS // self._transport.derivation.size, 1, _MOST_BLOCK)
        steps = int(min(length, self._left))
        self._left -= steps
        steps *= self._steps_a_draw
        found = self._job.runtime.map(lambda c: c.advance(self._tuning, steps), self._chains)
        if not self._transport.split.log_concave:
            self._extremes += [end(one.x, axis=0) for one in found for end in (np.min, np.max)]
            self._extremes = [np.min(self._extremes, axis=0), np.max(self._extremes, axis=0)]
        return [thinned(Draws(one.y, one.stats, one.x), self._steps_a_draw) for one in found]

    @cached_property
    def _steps_a_draw(self) -> int:
        """Two, where that costs less than compiling and warm-up have."""
        work = _step_work(self._transport, self._tuning.expansions.steps, 2, self._gradient)
        return 2 if self._job.dim and work * self._job.total < _SPARE_WORK else 1

    def report(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> Report:
        reason = "the latent variables cannot be integrated out, so an approximation guides them"
        reason += ", two steps to a draw" * (self._steps_a_draw == 2)
        if self._tuning.interweaves:
            reason += ", with non-centred moves too, as a first run left a tail unexplored"
        # Where rows are not concave, Laplace's values are noisy, and show modes among the draws.
        low, high = y.min(axis=(0, 1)), y.max(axis=(0, 1))
        others = sum(((m.centre < low) | (m.centre > high)).any() for m in self._modes[1:])
        others = int(others) if self._program.adapts else len(self._modes) - 1
        searched = self._warnings if others or not self._program.adapts else []
        warnings, refit = _mixing_warnings(y, stats, others) or searched, None
        if not others and (tail := self._unexplored(as_rows(y))):
            if self._interweaving is None:
                warnings = [tail, *warnings]
            else:
                refit = Refit(self._interweaving(), tail)
        warnings = self._other_mode(np.median(as_rows(y), axis=0)) + warnings
        mode = self._modes[0].centre
        return Report("transport", reason, warnings, {}, self._target, mode, "", refit, True)

    def _other_mode(self, y: np.ndarray) -> list[str]:
        if not self._extremes:
            return []
        expansions, (low, high) = self._tuning.expansions, self._extremes
        about = expansions.at(self._program, expansions.frame.whiten(y))
        if (element := unvisited_mode(self._transport, self._program, about, (low, high))) is None:
            return []
        return [
            f"The posterior of {self._transport.derivation.describe(element)} has a second mode "
            "that no chain visited, whatever R-hat says, and other elements may too. Remove the "
            "symmetry that causes it, with a constraint or a prior, or model it as a mixture."
        ]

    def _unexplored(self, draws: np.ndarray) -> str:
        """The warning, if there is such a tail."""
        job, seed = self._job, [self._job.settings.seed, Stream.PILOT, 1]
        axes = unexplored_axes(self._program, self._tuning, draws, seed) if job.dim else []
        places = named("y", unflatten(job.layout.y, np.arange(job.dim)))
        if not (names := [name for name in places if np.isin(places[name], axes).any()]):
            return ""
        return (
            f"The chains can hardly move in a tail of {listed(names)}, so it may hold mass that "
            "the draws lack, whatever R-hat says. That happens where the data only bound the "
            "effects and their scale has a heavy-tailed prior. A half-normal prior avoids it."
        )

    def _find_modes(self, rng: np.random.Generator) -> tuple[list[Mode], list[str]]:
        job, transport, program = self._job, self._transport, self._program
        start = job.starts(np.arange(1), 0)
        value = self._target.values(start)[0]
        if not np.isfinite(value) and (job.model._labels.flat or transport.split.log_concave):
            _refuse_if_separated(transport, program, start[0])
        found: tuple[list[Mode], list[str]] = [Mode(start[0], value, np.eye(0), True)], []
        if job.dim:
            self._laplace.budget = (
                _SEARCH * job.dim**2 + job.total / 4 if program.adapts else np.inf
            )
            # As for a short run, where each value takes many steps.
            settings = job.settings._replace(draws=1) if program.adapts else job.settings
            found = find_modes(self._target, settings, rng)
            self._laplace.budget = np.inf

        def check(y: np.ndarray = found[0][0].centre) -> None:
            x = transport.derivation.unpack(program.mode(program.from_guess(y), 0.1).x)
            transport.split.check_agreement(x, transport.y_leaves(y))

        job.runtime.keep("checked", check)
        return found


def predicted_work(transport: TransportMap, dim: int, gradient: float) -> float:
    """For each effective draw. Proposals for a long y are seldom accepted."""
    return _step_work(transport, 0, 3, gradient) / (0.4 * min(1, SHORT_Y / max(dim, 1)) ** 4)


def _step_work(transport: TransportMap, newton: int, leapfrogs: float, gradient: float) -> float:
    factorisation = transport.derivation.solver.work
    moves = (1.5 + newton) * (factorisation + (transport.split.work + 1) * gradient)
    return moves + leapfrogs * (gradient + factorisation / 10) + _STEP_WORK


def _check_request(method: str, kernel: str) -> None:
    if method == "oneblock":
        raise ValueError(
            'method="oneblock" needs the marginal and independent draws of the latent variables, '
            "and this model has neither, as it takes the transport route. Leave `method` out."
        )
    if kernel not in ("auto", "independence"):
        raise ValueError(
            f"kernel={kernel!r} needs the marginal, and this model has none, as it takes the "
            'transport route. Leave `kernel` out, or use it with method="joint".'
        )


def _refuse_if_separated(transport: TransportMap, program: StepProgram, y: np.ndarray) -> None:
    """Newton's method then goes on rising by ever less, at a steady pace."""
    last = program.mode(program.from_guess(y), 0.0)
    _, onward = program.newton(program.from_guess(y)._replace(eta=last.eta))
    drift = np.abs(onward.x - last.x)
    if np.isfinite(drift).all() and 0 < onward.log_weight - last.log_weight < 10 * len(drift):
        raise ValueError(
            f"The posterior is improper: the likelihood never stops rising along "
            f"{transport.derivation.describe(int(drift.argmax()))}, as it does where a predictor "
            "separates the responses or a group's counts are all zero. Give it a proper prior."
        )


def _mixing_warnings(y: np.ndarray, stats: dict[str, np.ndarray], other_modes: int) -> list[str]:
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
        "The Gaussian approximation is too poor for the chains to mix well. The hyperparameters' "
        f"effective sample size is {share:.1%} of the draws, and a chain accepts "
        f"{z_acceptance:.0%} of its moves of the latent variables. The usual causes are large "
        "effects with few data each, and many hyperparameters. If the effects fall into "
        "independent groups of up to three, name only their sites in `marginalize`. Otherwise "
        'raise `draws`, or try method="joint" on a non-centred form of the model.'
    ]
