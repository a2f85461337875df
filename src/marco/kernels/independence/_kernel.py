"""Independence Metropolis–Hastings: accept z* ~ q with probability min(1, w(z*) / w(z)), w = p/q.

No proposal depends on the state, so the density is evaluated in parallel batches, and only the
comparison of weights is serial. The chain is exact for any q; a poor q only makes it slow.
"""

from typing import Any

import jax
import numpy as np

from marco.core._keys import Stream
from marco.kernels._target import ASKED_FOR, METROPOLIS_STATS, Settings, Target, Tuned
from marco.kernels.independence import _proposal
from marco.kernels.independence._pilot import MOST_DIMENSIONS, Fit, fit_proposal
from marco.kernels.independence._relay import relay
from marco.kernels.independence._weights import weigh
from marco.runtime._chains import Emit

SEGMENT_NUMBERS = 2**20  # coordinates of proposals in memory at a time
ALARMING_MASS = 0.01
ALARMING_ACCEPTANCE = 0.05


def warm_up(target: Target, settings: Settings) -> Tuned:
    if target.dim > MOST_DIMENSIONS:
        raise ValueError(
            f'kernel="independence" takes at most {MOST_DIMENSIONS} dimensions, and '
            f'`{target.name}` has {target.dim}. Use kernel="nuts".'
        )
    fit = fit_proposal(target, settings)
    return from_fit(target, settings, fit, f"{ASKED_FOR} ({fit.evidence})")


def _held(current: np.ndarray, proposed: np.ndarray, log_uniform: np.ndarray) -> np.ndarray:
    """From log-weights [chain] and [step, chain]: the weight that each proposal is up against."""
    chains = zip(current.tolist(), proposed.T.tolist(), log_uniform.T.tolist(), strict=True)
    found = []
    for weight, offers, bars in chains:
        for offer, bar in zip(offers, bars, strict=True):
            found.append(weight)
            if bar < offer - weight:
                weight = offer
    return np.reshape(found, proposed.T.shape).T


def from_fit(target: Target, settings: Settings, fit: Fit, reason: str) -> Tuned:
    chains, draws, frame = settings.chains, settings.draws, fit.modes[0]
    segments = -(-draws * chains * target.dim // SEGMENT_NUMBERS)
    length = -(-draws // segments)
    seen: list[np.ndarray] = []

    def propose(rng: np.random.Generator, first: int, state: list, bar: Any) -> list[np.ndarray]:
        """Positions, log-densities, log-weights and log-uniforms, each [step, chain, ...]."""
        z = _proposal.draw(fit.proposal, rng, length * chains)
        positions = frame.place(z).reshape(length, chains, -1)
        log_proposal = _proposal.log_density(fit.proposal, z).reshape(length, chains)
        log_uniform = -rng.standard_exponential((length, chains))
        if target.rider is None:
            values = target.values(positions.reshape(z.shape), bar=bar).reshape(length, chains)
        else:
            proposals = positions, log_proposal, log_uniform
            start = state[0], state[2]
            values = relay(target.runtime, target.rider, first, start, proposals, bar)
        seen.append((values - log_proposal).ravel())
        return [positions, values, values - log_proposal, log_uniform]

    def draw(emit: Emit) -> None:
        rng = np.random.default_rng([settings.seed, Stream.CHAIN])
        weights = fit.start_values - _proposal.log_density(fit.proposal, fit.starts)
        state = [frame.place(fit.starts), fit.start_values, weights]
        with target.runtime.bar("sampling", -(-draws // length) * length * chains) as bar:
            for first in range(0, draws, length):
                *proposed, log_uniform = propose(rng, first, state, bar)
                log_ratio = proposed[2] - _held(state[2], proposed[2], log_uniform)
                accepted, rate = log_uniform < log_ratio, np.exp(np.minimum(log_ratio, 0))
                # Row 0 is the state that the segment began with.
                held = np.maximum.accumulate(accepted * np.arange(1, length + 1)[:, None])
                path = [
                    np.concatenate([old[None], new])[held, np.arange(chains)]
                    for old, new in zip(state, proposed, strict=True)
                ]
                state = [x[-1] for x in path]
                records = path[0], {"acceptance_rate": rate, "accepted": accepted, "lp": path[1]}
                for chain in range(chains):
                    kept = (slice(draws - first), chain)
                    emit(chain, first, jax.tree.map(lambda x, kept=kept: x[kept], records))

    def review(y: np.ndarray, stats: dict[str, np.ndarray]) -> list[str]:
        doubts = []
        run = weigh(np.concatenate(seen))
        run = run._replace(sticky_mass=max(run.sticky_mass, fit.evidence.sticky_mass))
        if run.sticky_mass > ALARMING_MASS or run.acceptance < ALARMING_ACCEPTANCE:
            doubts.append(
                f"The independence proposal covers the posterior poorly ({run}), so a tail may be "
                'missing even if R-hat is fine. Use kernel="nuts".'
            )
        if len(fit.modes) > 1 and min(mode.finds for mode in fit.modes) == 1:
            doubts.append(
                f"The posterior has at least {len(fit.modes)} modes. All of those are sampled, "
                "but a single start found one of them, so there may be more. Spread the starts "
                "wider, with `sample(..., init=...)`, and raise `chains`."
            )
        return doubts

    return Tuned("independence", reason, METROPOLIS_STATS, draw, review)
