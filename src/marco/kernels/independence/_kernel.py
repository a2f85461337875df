"""Independence Metropolis–Hastings: accept z* ~ q with probability min(1, w(z*) / w(z)), w = p/q.

No proposal depends on the state, so the density is evaluated in parallel batches, and only the
comparison of weights is serial. The chain is exact for any q; a poor q only makes it slow.
"""

import numpy as np

from marco.core._keys import Stream
from marco.kernels._target import ASKED_FOR, Draws, Settings, Target, Tuned, thinned
from marco.kernels.independence import _proposal
from marco.kernels.independence._acceptance import decide
from marco.kernels.independence._pilot import MOST_DIMENSIONS, ProposalFit, fit_proposal
from marco.kernels.independence._prefetching import Prefetching
from marco.kernels.independence._weights import weigh

SEGMENT_NUMBERS = 2**20  # coordinates of proposals in memory at a time
TASKS_A_CORE = 4  # at least, in a block of steps
ALARMING_MASS = 0.01
ALARMING_ACCEPTANCE = 0.05


def warm_up(target: Target, settings: Settings) -> Tuned:
    if target.dim > MOST_DIMENSIONS:
        raise ValueError(
            f'kernel="independence" takes at most {MOST_DIMENSIONS} dimensions, and '
            f'`{target.density.name}` has {target.dim}. Use kernel="nuts".'
        )
    fit = fit_proposal(target, settings)
    return from_fit(target, settings, fit, f"{ASKED_FOR} ({fit.weights})")


def from_fit(
    target: Target, settings: Settings, fit: ProposalFit, reason: str, steps_a_draw: int = 1
) -> Tuned:
    chains = IndependenceChains(target, settings, fit, steps_a_draw=steps_a_draw)
    reason += f", and each draw is {steps_a_draw} steps on" * (steps_a_draw > 1)
    return Tuned("independence", reason, chains.advance, chains.review)


class IndependenceChains:
    """Proposals are drawn a segment at a time, so the draws do not depend on the blocks."""

    def __init__(
        self,
        target: Target,
        settings: Settings,
        fit: ProposalFit,
        numbers: int = SEGMENT_NUMBERS,
        steps_a_draw: int = 1,
    ) -> None:
        self._longest = max(numbers // (settings.chains * target.dim * steps_a_draw), 1)
        self._steps_a_draw = steps_a_draw
        self._target, self._fit, self._chains = target, fit, settings.chains
        self._rng, self._left = np.random.default_rng([settings.seed, Stream.CHAIN]), settings.draws
        positions = fit.modes[0].place(fit.starts)
        weights = fit.start_values - _proposal.log_density(fit.proposal, fit.starts)
        self._state = [positions, fit.start_values, weights]
        self._segment = [np.zeros(0)]
        self._seen: list[np.ndarray] = []
        source = target.factorisations
        self._prefetching = source and Prefetching(target.runtime, source, positions, weights)

    def advance(self, steps: int) -> list[Draws]:
        if not len(self._segment[0]):
            self._segment = self._propose()
        steps = max(steps, TASKS_A_CORE * self._target.runtime.workers // self._chains)
        steps *= self._steps_a_draw
        positions, log_proposal, log_uniform = (part[:steps] for part in self._segment)
        self._segment = [part[steps:] for part in self._segment]
        if self._prefetching:
            values, x = self._prefetching.advance(positions, log_proposal, log_uniform)
        else:
            points, x = positions.reshape(log_uniform.size, -1), []
            values = self._target.values(points).reshape(log_uniform.shape)
        self._seen.append(weights := values - log_proposal)
        decisions = decide(self._state[2], weights, log_uniform)
        path = list(map(decisions.path, self._state, (positions, values, weights)))
        self._state = [part[-1] for part in path]
        stats = {"acceptance_rate": decisions.rate, "accepted": decisions.accepted, "lp": path[1]}
        found = (
            Draws(path[0][:, i], {name: s[:, i] for name, s in stats.items()}, x[i] if x else None)
            for i in range(self._chains)
        )
        return [thinned(draws, self._steps_a_draw) for draws in found]

    def _propose(self) -> list[np.ndarray]:
        """Positions, their log densities under q, and log uniforms, each [step, chain, ...]."""
        fit, chains = self._fit, self._chains
        steps = min(self._longest, self._left)
        self._left -= steps
        steps *= self._steps_a_draw
        z = _proposal.draw(fit.proposal, self._rng, steps * chains)
        return [
            fit.modes[0].place(z).reshape(steps, chains, -1),
            _proposal.log_density(fit.proposal, z).reshape(steps, chains),
            -self._rng.standard_exponential((steps, chains)),
        ]

    def review(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> list[str]:
        run = weigh(np.concatenate(self._seen).ravel())
        run = run._replace(sticky_mass=max(run.sticky_mass, self._fit.weights.sticky_mass))
        if run.sticky_mass <= ALARMING_MASS and run.acceptance >= ALARMING_ACCEPTANCE:
            return self._fit.warnings
        poor = (
            f"The independence proposal covers the posterior poorly ({run}), so a tail may be "
            'missing even if R-hat is fine. Use kernel="nuts".'
        )
        return [poor, *self._fit.warnings]
